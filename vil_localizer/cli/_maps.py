"""`vil map ...`"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ._options import AsJson, Calibration, ConfigFile, MapPath, Output, Overrides
from ._terminal import print_rows, show_progress

if TYPE_CHECKING:
    from ..config import Config
    from ..formats import Recording
    from ..geometry import Trajectory

app = typer.Typer(help="Build and examine maps.", no_args_is_help=True)


Poses = Annotated[
    list[Path] | None,
    typer.Option(
        help="The IMU's poses, as TUM or EuRoC; may be repeated. Default: the recordings' own."
    ),
]


def _open_posed(
    recordings: list[Path],
    poses: list[Path] | None,
    calib: Path | None,
    config: Path | None,
    overrides: list[str] | None,
) -> "tuple[list[Recording], Trajectory | None, Config]":
    from ..formats import open_recording, read_config, read_trajectory
    from ..geometry._trajectory import merged

    settings = read_config(config, overrides or ())
    trajectory = merged([read_trajectory(path) for path in poses]) if poses else None
    return [open_recording(path, calib, settings) for path in recordings], trajectory, settings


@app.command()
def build(
    recordings: Annotated[list[Path], typer.Argument(metavar="RECORDING...")],
    output: Output,
    poses: Poses = None,
    calib: Calibration = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
) -> None:
    """Build a point map from posed images."""
    from ..mapping import build_point_map

    opened, trajectory, settings = _open_posed(recordings, poses, calib, config, overrides)
    build_point_map(opened, output, trajectory, settings, show_progress)
    info(output)


@app.command()
def add_lines(
    path: MapPath,
    file: Annotated[Path, typer.Argument(help="Rows of x1 y1 z1 x2 y2 z2, or an OBJ file.")],
    sigma: Annotated[float, typer.Option(help="How far the lines may be off, in metres.")] = 0.015,
) -> None:
    """Set the map's 3D lines. A missing map is created."""
    from .. import mapping
    from ..formats import read_lines

    mapping.add_lines(path, read_lines(file), sigma)
    info(path)


@app.command()
def add_cloud(
    path: MapPath,
    file: Annotated[
        Path, typer.Argument(help="A PLY, PCD, LAS, LAZ or XYZ file, z-up, in metres.")
    ],
    extract_lines: Annotated[
        bool, typer.Option("--extract-lines", help="Also set the map's lines from it.")
    ] = False,
    voxel_size: Annotated[
        float | None,
        typer.Option(help="Metres. Default: 0.03, or more if the cloud is sparse or huge."),
    ] = None,
) -> None:
    """Set the map's LiDAR cloud. A missing map is created."""
    from .. import mapping
    from ..formats import read_cloud

    mapping.add_cloud(path, read_cloud(file), extract_lines, voxel_size, show_progress)
    info(path)


@app.command()
def filter_cloud(
    path: MapPath,
    recordings: Annotated[
        list[Path], typer.Argument(metavar="RECORDING...", help="Bags with scans and images.")
    ],
    lidar: Annotated[
        Path, typer.Option(help="T_lidar_imu as four rows: takes IMU coordinates to the scanner's.")
    ],
    poses: Poses = None,
    calib: Calibration = None,
    voxel_size: Annotated[float, typer.Option(min=0.01, help="Metres.")] = 0.2,
    config: ConfigFile = None,
    overrides: Overrides = None,
) -> None:
    """Set the map's cloud to what stays put across recordings and shows in their images."""
    from .. import mapping
    from ..formats import read_transform

    opened, trajectory, _ = _open_posed(recordings, poses, calib, config, overrides)
    mapping.filter_cloud(path, opened, read_transform(lidar), trajectory, voxel_size, show_progress)
    info(path)


@app.command()
def info(path: MapPath, as_json: AsJson = False) -> None:
    """Show a map's layers, extent and size."""
    from ..maps import Map

    summary = Map(path).summary()
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    rows = [("map", f"{path}, format {summary['format_version']}, {summary['bytes'] / 1e6:.1f} MB")]
    for name, layer in summary["layers"].items():
        corners = zip("xyz", layer["low"], layer["high"], strict=True)
        extent = ", ".join(f"{axis} {low:.1f} to {high:.1f}" for axis, low, high in corners)
        rows.append((name, f"{layer['count']:,} in {layer['tiles']} tile(s); {extent} m"))
    print_rows(rows)
