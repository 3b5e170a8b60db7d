"""TF and the calibration, after the streams."""

import math
from collections.abc import Iterator

import numpy as np

from ...errors import InputError
from ...features import check_image_sizes
from ...formats.calibration import RigAssembly, UnmountedRig, camera_info_topic, matrix_of
from ...formats.recordings import image_from_message, is_side_by_side
from ...fusion import unlikely_units
from ...geometry import Rig
from ...messages import Frame
from ..findings import Finding, failed, passed, warned
from .streams import check_streams
from .survey import Survey

_STEEPEST_FLOOR_DEG = 20.0
_STILL_M = 0.1


def _mount(survey: Survey) -> Iterator[Finding]:
    config, imu = survey.config, survey.heard("imu_topic")
    if imu is None or (frame := imu.first.header.frame_id.lstrip("/")) in ("", config.base_frame):
        return
    if (T_base_imu := survey.tree.look_up(config.base_frame, frame)) is None:
        frames = {*survey.parents}.union(*survey.parents.values())
        is_robot = config.base_frame in frames or config.wheel_topic or config.odom_tf == "external"
        yield (failed if is_robot else warned)(
            "mount",
            f"no TF from {config.base_frame} to the IMU's frame '{frame}'",
            "add the camera to the URDF, or set base_frame"
            + ("" if survey.is_live else "; record /tf_static"),
        )
        return
    up = T_base_imu[:3, :3] @ (survey.heard("accel_topic") or imu).force_sum
    tilt = math.degrees(math.atan2(math.hypot(*up[:2]), up[2]))
    place = ", ".join(f"{value:.2f}" for value in T_base_imu[:3, 3])
    if tilt > _STEEPEST_FLOOR_DEG:
        text = f"by TF and the accelerometer, {config.base_frame} is tilted by {tilt:.0f}°"
        yield failed("mount", text, "correct the camera's rotation in the URDF")
    else:
        yield passed(
            "mount", f"the IMU is at ({place}) on {config.base_frame}, level to {tilt:.1f}°"
        )


def _chain(survey: Survey) -> Iterator[Finding]:
    config, look_up = survey.config, survey.tree.look_up
    for child, parents in survey.parents.items():
        if len(parents) > 1:
            text = f"{child} has several parents: {', '.join(sorted(parents))}"
            yield failed("TF", text, "publish odometry to the topmost of the robot's frames alone")
    odometry = f"{config.odom_frame} -> {config.base_frame}"
    if look_up(config.odom_frame, config.base_frame) is not None:
        yield passed("TF", odometry)
    elif config.odom_tf == "external":
        remedy = "start the base's driver" if survey.is_live else "record /tf"
        yield failed("TF", f"no {odometry}", f"{remedy}, or set odom_frame")
    in_map = f"{config.map_frame} -> {config.base_frame}"
    if look_up(config.map_frame, config.base_frame) is not None:
        yield passed("TF", in_map + ("" if survey.is_live else ", for `vil map build --poses tf`"))
    elif config.odom_tf == "external" and not survey.is_live:
        text = f"no {in_map}, so a map from this bag would not share the robot's frame"
        yield warned("TF", text, "record it while the SLAM or AMCL runs")


def _wheels(survey: Survey) -> Iterator[Finding]:
    if wheels := survey.heard("wheel_topic"):
        start, end = (matrix_of(each.pose.pose)[:3, 3] for each in (wheels.first, wheels.last))
        if not wheels.has_twist and math.dist(start, end) > _STILL_M:
            text = f"the pose on {survey.sensors['wheel_topic']} moves, but its twist stays zero"
            yield failed(
                "wheel_topic", text, "have the driver fill the twist, or unset wheel_topic"
            )


def _assembled(survey: Survey, known: UnmountedRig) -> Rig:
    cameras = [survey.sensors[s] for s in ("image_topic", "right_image_topic") if survey.heard(s)]
    assembly = RigAssembly(known, cameras, survey.sensors["imu_topic"])
    assembly.imu_frame = survey.streams[survey.sensors["imu_topic"]].first.header.frame_id
    for index, topic in enumerate(assembly.image_topics):
        assembly.camera_frames[index] = survey.streams[topic].first.header.frame_id
        info = survey.streams.get(camera_info_topic(topic))
        if assembly.needs_camera_info and info:
            assembly.add_camera_info(index, info.first)
    return assembly.rig(survey.tree.look_up)


def _calibration(survey: Survey, known: Rig | UnmountedRig) -> Iterator[Finding]:
    images = survey.heard("image_topic")
    if images is None or survey.heard("imu_topic") is None:
        return
    try:
        rig = known if isinstance(known, Rig) else _assembled(survey, known)
    except InputError as error:
        verb = "publish" if survey.is_live else "record"
        yield failed("calibration", str(error), f"{verb} it, or give a whole calibration as calib")
        return
    try:
        image = image_from_message(images.first, survey.sensors["image_topic"])
        if not is_side_by_side(image, rig):
            check_image_sizes(Frame(0, image), rig)
    except InputError as error:
        text, _, remedy = str(error).partition("; ")
        yield failed("calibration", text, remedy)
        return
    if problem := unlikely_units(rig):
        text, _, remedy = problem.partition("; ")
        yield failed("calibration", text, remedy)
        return
    first, last = rig.lead, rig.cameras[-1]
    text = f"{first.width}x{first.height}, f = {first.focal_px:.0f} px"
    baseline = np.linalg.norm((first.T_imu_camera - last.T_imu_camera)[:3, 3])
    yield passed("calibration", text + (f", baseline {baseline:.3f} m" if baseline else ", mono"))


def check_robot(survey: Survey, calibration: Rig | UnmountedRig) -> Iterator[Finding]:
    yield from check_streams(survey)
    yield from _chain(survey)
    yield from _mount(survey)
    yield from _wheels(survey)
    yield from _calibration(survey, calibration)
