"""`vil live`, `vil play` and `vil wait`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import MapError, VilError
from .options import Calibration, ConfigFile, InitialPose, MapOption, Overrides, RecordingPath
from .terminal import show_progress

if TYPE_CHECKING:
    from ..maps import Map


def _check_layers(map_: "Map") -> None:
    """The server passes over a damaged tile, which is no use in a layer that has no other."""
    for layer in map_.layers:
        names = map_.tile_names(layer)
        for name in names:
            try:
                map_.tile(layer, name)
                break
            except MapError:
                if name == names[-1]:
                    raise


def live(
    calib: Calibration = None,
    map_path: MapOption = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
    initial_pose: InitialPose = None,
    pose_file: Annotated[
        Path | None, typer.Option(help="Keep the last pose in this file, and start from it.")
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Only check the libraries, files and settings.")
    ] = False,
) -> None:
    """Run the four nodes without ros2 launch, until Ctrl-C."""
    from ..formats import parse_pose, read_config
    from ..formats.calibration import read_calibration_parts
    from ..maps import Map
    from ..nodes import NODE_CLASSES, import_rclpy, import_stages, run_nodes

    # Checked here, so that a mistake is reported once and not by every node.
    import_rclpy()
    settings = read_config(config, overrides or ())
    read_calibration_parts(calib, topics=settings.camera_topics)
    parameters = settings.model_dump(exclude_defaults=True)
    parameters |= {"calib": str(calib or ""), "map": ""}
    if map_path:
        _check_layers(opened := Map(map_path))
        parameters["map"] = str(opened.path)
    if initial_pose is not None:
        parse_pose(initial_pose, "--initial-pose")
        parameters["initial_pose"] = initial_pose
    if pose_file is not None:
        parameters["pose_file"] = str(pose_file)
    if check:
        import_stages()
        return
    raise typer.Exit(
        run_nodes(list(NODE_CLASSES) if map_path else ["features", "fuser"], parameters)
    )


def play(
    recording: RecordingPath,
    speed: Annotated[float, typer.Option(min=0.01, help="1 is real time.")] = 1.0,
    wait: Annotated[float, typer.Option(min=0, help="Seconds to wait for a listener.")] = 10.0,
    calib: Calibration = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
    loop: Annotated[
        bool, typer.Option("--loop", help="Start again at the end, until Ctrl-C.")
    ] = False,
    stamp_now: Annotated[
        bool,
        typer.Option("--stamp-now", help="Stamp with this machine's clock, and publish no /clock."),
    ] = False,
) -> None:
    """Publish a recording on /cam0/image_raw, /cam1/image_raw and /imu0, with /clock."""
    from ..formats import open_recording, read_config
    from ..nodes import make_player, ros_context

    settings = read_config(config, overrides or ())
    opened = open_recording(recording, calib, settings)
    with ros_context():
        player = make_player(opened, settings)
        player.wait_for_listeners(wait)
        player.play(speed, show_progress, stamp_now)
        while loop:
            player.play(speed, show_progress, stamp_now)


def wait(
    timeout: Annotated[
        float | None, typer.Option(min=0, help="Give up after this many seconds.")
    ] = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
) -> None:
    """Return once TF has the robot in the map, so that Nav2 can start."""
    from ..formats import read_config
    from ..nodes import make_observer, ros_context

    settings = read_config(config, overrides or ())
    frames = settings.map_frame, settings.base_frame
    print("waiting for TF {} -> {}".format(*frames), flush=True)
    with ros_context():
        if not make_observer().await_transform(*frames, timeout):
            raise VilError("no TF {} -> {} yet; `vil doctor` says why".format(*frames))
        return
    raise KeyboardInterrupt  # the context took it, and what waits for us must not go ahead
