"""`vil live` and `vil play`."""

from typing import Annotated

import typer

from .options import Calibration, ConfigFile, InitialPose, MapOption, Overrides, RecordingPath
from .terminal import show_progress


def live(
    calib: Calibration = None,
    map_path: MapOption = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
    initial_pose: InitialPose = None,
) -> None:
    """Run the four nodes without ros2 launch, until Ctrl-C."""
    from ..formats import parse_pose, read_config
    from ..formats.calibration import read_calibration_parts
    from ..maps import Map
    from ..nodes import NODE_CLASSES, import_rclpy, run_nodes

    # Checked here, so that a mistake is reported once and not by every node.
    import_rclpy()
    read_calibration_parts(calib)
    parameters = read_config(config, overrides or ()).model_dump(exclude_defaults=True)
    parameters |= {"calib": str(calib or ""), "map": str(Map(map_path).path) if map_path else ""}
    if initial_pose is not None:
        parse_pose(initial_pose, "--initial-pose")
        parameters["initial_pose"] = initial_pose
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
