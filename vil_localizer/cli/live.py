"""`vil live`, `vil play` and `vil wait`."""

import gc
from pathlib import Path
from typing import Annotated

import typer

from ..errors import VilError
from .options import Calibration, ConfigFile, InitialPose, MapOption, Overrides, RecordingPath
from .terminal import show_progress

ROS_ARGS = "--ros-args"


def split_off_ros_arguments(words: list[str]) -> tuple[list[str], list[str]]:
    """Those of `vil`, and those that `vil live` hands to each node."""
    end = words.index(ROS_ARGS) if words[:1] == ["live"] and ROS_ARGS in words else len(words)
    return words[:end], words[end:]


def live(
    context: typer.Context,
    calib: Calibration = None,
    map_path: MapOption = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
    initial_pose: InitialPose = None,
    pose_file: Annotated[
        Path | None, typer.Option(help="Keep the last pose in this file, and start from it.")
    ] = None,
    remote_map: Annotated[
        bool, typer.Option("--remote-map", help="A map server runs elsewhere.")
    ] = False,
) -> None:
    """Run the four nodes until Ctrl-C. All from --ros-args on goes to each of them."""
    from ..nodes import import_rclpy, quick_start, run_nodes

    with quick_start():
        from ..formats import parse_pose, read_config
        from ..formats.calibration import read_calibration_parts
        from ..maps import Map

        # Checked here, so that a mistake is reported once and not by every node.
        import_rclpy()
        settings = read_config(config, overrides or ())
        read_calibration_parts(calib, topics=settings.camera_topics)
        parameters = settings.model_dump(exclude_defaults=True)
        parameters |= {"calib": str(calib or ""), "map": str(map_path or "")}
        names = ["features", "fuser"]
        if remote_map:
            names += ["pose_solver"]
        elif map_path:
            names += ["map_server", "pose_solver"]
            parameters["map"] = str(Map(map_path).path)
        if initial_pose is not None:
            parse_pose(initial_pose, "--initial-pose")
            parameters["initial_pose"] = initial_pose
        if pose_file is not None:
            parameters["pose_file"] = str(pose_file)
        raise typer.Exit(run_nodes(names, parameters, context.obj or ()))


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
        gc.freeze()  # or a full collection would hold up the images for several frames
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
