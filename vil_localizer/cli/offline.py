"""`vil localize`, `vil calibrate`, `vil inspect` and `vil eval`."""

import enum
import json
import logging
from pathlib import Path
from typing import Annotated

import typer

from .._process import few_collections
from ..errors import InputError
from .options import (
    AsJson,
    Calibration,
    ConfigFile,
    InitialPose,
    MapOption,
    Output,
    Overrides,
    RecordingPath,
)
from .terminal import print_rows, show_progress


class Align(str, enum.Enum):
    NONE = "none"
    SE3 = "se3"
    SIM3 = "sim3"


@few_collections()
def localize(
    recording: RecordingPath,
    output: Output,
    map_path: MapOption = None,
    calib: Calibration = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
    initial_pose: InitialPose = None,
) -> None:
    """Localize a recording, and write its trajectory and a report."""
    from .. import evaluation
    from ..evaluation import summary_rows
    from ..formats import open_recording, parse_pose, read_config
    from ..maps import Map

    if initial_pose is not None and map_path is None:
        raise InputError("--initial-pose is a pose in a map; give --map too")
    settings = read_config(config, overrides or ())
    start = None if initial_pose is None else parse_pose(initial_pose, "--initial-pose")
    opened, map_ = open_recording(recording, calib, settings), Map(map_path) if map_path else None
    summary = evaluation.localize(opened, output, map_, settings, start, show_progress)
    print_rows([*summary_rows(summary), ("Report", output / "report.html")])


def calibrate(
    recording: RecordingPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="The Kalibr file to write.")],
    calib: Calibration = None,
    map_path: MapOption = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
) -> None:
    """Refine a calibration, or find a missing camera-IMU transform, and write a Kalibr file."""
    from .. import evaluation
    from ..formats import open_recording, read_config
    from ..maps import Map

    settings = read_config(config, overrides or ())
    opened = open_recording(recording, calib, settings, may_lack_mount=True)
    stated, map_ = opened.calibration(), Map(map_path) if map_path else None
    # The fuser's running remarks on the calibration are outdated by the table.
    remarks = logging.getLogger("vil_localizer.fusion.diagnosis")
    remarks.disabled = True
    try:
        learned = evaluation.calibrate(opened, output, map_, settings, show_progress)
    finally:
        remarks.disabled = False
    print_rows([*evaluation.calibration_rows(learned, stated), ("Wrote", output)])


def inspect(
    recording: Annotated[
        Path,
        typer.Argument(
            metavar="PATH", help="A recording, calibration, cloud, trajectory, table or image."
        ),
    ],
    calib: Calibration = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
) -> None:
    """Show how a file is understood. Of a recording, also check the timing and calibration."""
    from ..evaluation import inspect_recording
    from ..formats import describe_file, open_recording, read_config

    settings = read_config(config, overrides or ())
    facts = describe_file(recording, settings)
    print_rows(facts or inspect_recording(open_recording(recording, calib, settings), settings))


def evaluate(
    estimate: Annotated[Path, typer.Argument(help="A TUM, EuRoC or KITTI trajectory.")],
    reference: Annotated[Path, typer.Argument(help="The same, or a EuRoC folder.")],
    align: Annotated[
        Align, typer.Option(help="Fit the estimate to the reference first.")
    ] = Align.NONE,
    as_json: AsJson = False,
) -> None:
    """Measure a trajectory's absolute error, in metres."""
    from ..evaluation import compare
    from ..formats import read_trajectories

    summary = compare(*read_trajectories(estimate, reference), align.value).summary()
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        print_rows((k, f"{v:.6f}" if isinstance(v, float) else v) for k, v in summary.items())
