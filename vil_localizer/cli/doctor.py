"""`vil doctor`."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..doctor import Finding, Level, check_install, failed, passed
from ..errors import MissingDependencyError, VilError
from .options import Calibration, ConfigFile, Overrides

if TYPE_CHECKING:
    from ..config import Config


def _of_error(subject: str, error: object) -> Finding:
    text, _, remedy = str(error).partition("; ")
    return failed(subject, text, remedy)


def _map(path: Path) -> Iterator[Finding]:
    from ..maps import Map

    try:
        opened = Map(path)
        opened.verify()
        yield passed("map", f"{path}: {', '.join(opened.layers)}")
    except VilError as error:
        yield _of_error("map", error)


def _recording(path: Path, calib: Path | None, settings: "Config") -> Iterator[Finding]:
    from ..doctor.robot import check_robot, survey_bag
    from ..evaluation import inspect_recording
    from ..formats import open_recording
    from ..formats.calibration import read_calibration_file

    stated, fault, findings = read_calibration_file(calib), None, []
    try:
        recording = open_recording(path, calib, settings)
        chosen = {k: v for k, v in recording.sources() if k in type(settings).model_fields}
        settings = settings.model_copy(update=chosen)
        if not recording.has_imu:
            findings.append(failed("imu_topic", "there is no IMU", "record one"))
    except VilError as error:
        fault = _of_error("recording", error)
    if (survey := survey_bag(path, settings)) is not None:
        findings += check_robot(survey, stated.rig(settings.camera_topics))
    yield from findings
    if any(finding.level is Level.FAIL for finding in findings):
        return  # the rest would say the same in other words
    if fault:
        yield fault
        return
    for name, text in inspect_recording(recording, settings):
        if name in ("problem", "calibration"):
            yield _of_error("recording", text)
        elif name == "camera-IMU rotation" and "is off" in text:
            yield Finding(Level.WARN, "motion", text, "run `vil calibrate`")
        elif name == "camera-IMU rotation":
            yield passed("motion", f"camera-IMU rotation: {text}")
        elif survey is None and name in ("images", "IMU"):
            yield passed(name, text)


def _graph(calib: Path | None, settings: "Config | None", seconds: float) -> Iterator[Finding]:
    """With no settings given, those of the running fuser serve."""
    from ..config import make_config
    from ..doctor.robot import check_robot
    from ..formats.calibration import read_calibration_parts
    from ..nodes import make_observer, ros_context

    with ros_context():
        observer = make_observer()
        if not (names := observer.other_nodes()):
            remedy = "to check the robot too, start it; mind ROS_DOMAIN_ID"
            yield Finding(Level.FAIL if settings else Level.OK, "graph", "no node runs", remedy)
            return
        fusers = [name for name in names if name.endswith(("/fuser", "/vil_fuser"))]
        running = observer.parameters_of(fusers[0]) if fusers and not settings else {}
        if (in_use := running.pop("calib", "")) and not calib:
            calib = Path(in_use)
        namespace = fusers[0].rpartition("/")[0] if fusers else ""
        settings = settings or make_config(running)
        survey = observer.survey(settings, namespace, seconds)
        try:
            parts = read_calibration_parts(calib, topics=settings.camera_topics)
        except VilError as error:
            raise VilError(f"{error}; give the calibration's path from here with --calib") from None
        yield from check_robot(survey, parts)
        yield from observer.check_nodes(names)


def _shown(title: str, findings: Iterable[Finding]) -> Counter[Level]:
    print(title, flush=True)
    counts: Counter[Level] = Counter()
    for finding in findings:
        counts[finding.level] += 1
        print(f"  {finding.level.value:4}  {finding.subject:17}  {finding.text}")
        if finding.remedy:
            print(f"{'':25}-> {finding.remedy}")
        sys.stdout.flush()
    return counts


def doctor(
    recording: Annotated[
        Path | None, typer.Argument(help="A bag or a EuRoC folder. Without it, the live graph.")
    ] = None,
    map_path: Annotated[Path | None, typer.Option("--map", help="A map to check too.")] = None,
    calib: Calibration = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
    seconds: Annotated[float, typer.Option(min=1, help="How long to listen to the graph.")] = 4.0,
    install: Annotated[bool, typer.Option(help="Check the install first.")] = True,
) -> None:
    """Check the install, and a recording or the live graph. Exits with 1 if a check fails."""
    counts: Counter[Level] = Counter()
    if install:
        counts += _shown("Install (and compiling, if that is still to do)", check_install())
    try:
        from ..formats import read_config

        settings = read_config(config, overrides or ())
        if map_path:
            counts += _shown("Map", _map(map_path))
        if recording:
            counts += _shown("Recording", _recording(recording, calib, settings))
        else:
            given = settings if config or overrides else None
            counts += _shown("Live graph", _graph(calib, given, seconds))
    except (ImportError, MissingDependencyError) as error:
        if not install:
            raise
        print(f"  not checked: {error}")  # the install's findings have the remedy
    print(f"{counts[Level.FAIL]} failed, {counts[Level.WARN]} to look at, {counts[Level.OK]} ok")
    raise typer.Exit(1 if counts[Level.FAIL] else 0)
