"""What the fuser tells the map server and the pose solver about a keyframe."""

import math
from dataclasses import replace

import numpy as np

from ..geometry import Rig
from ..messages import LocalWindow, MapAnswer, Prediction
from .filter import Sensors
from .hint import PoseHint
from .measurements import Context, window_landmarks

_POINTS_A_LINE = 4  # with more, an answer's lines add little


def _with_calibration(stamp_ns: int, rig: Rig, sensors: Sensors) -> Prediction:
    """A prediction that has nothing but the cameras, and those only if they are not as stated."""
    if rig.cameras is sensors.stated.cameras:
        return Prediction(stamp_ns)
    intrinsics = np.array([camera.padded_intrinsics for camera in rig.cameras])
    mounts = np.array([camera.T_imu_camera for camera in rig.cameras])
    return Prediction(stamp_ns, intrinsics=intrinsics, mounts=mounts)


def predict_without_filter(stamp_ns: int, sensors: Sensors, hint: PoseHint | None) -> Prediction:
    prediction = _with_calibration(stamp_ns, sensors.rig, sensors)
    if hint is None:
        return prediction
    T_map_camera = hint.T_map_imu @ sensors.rig.lead.T_imu_camera
    return replace(prediction, T_map_camera=T_map_camera, covariance=hint.covariance_at(stamp_ns))


def predict(
    stamp_ns: int, context: Context, last_used: MapAnswer | None, with_landmarks: bool
) -> Prediction:
    filter_, config, status = context.filter, context.sensors.config, context.status
    T_imu_camera, clones = filter_.rig.lead.T_imu_camera, filter_.clones
    tilt_sigma_deg = math.degrees(math.sqrt(0.5 * filter_.tilt_variance))
    prediction = replace(
        _with_calibration(stamp_ns, filter_.rig, context.sensors),
        gravity=-(filter_.motion.T_world_imu @ T_imu_camera)[2, :3],
        gravity_sigma_deg=math.hypot(tilt_sigma_deg, config.map_tilt_sigma_deg),
    )
    rig, ages_ns = filter_.rig, stamp_ns - np.array(clones.stamps_ns)
    window = LocalWindow(ages_ns=ages_ns, poses=clones.poses, views=rig.camera_poses(clones.poses))
    if with_landmarks:
        seen = window_landmarks(context.window.frames, rig, clones.poses, config.pixel_sigma_px)
        window = replace(window, covariance=filter_.pose_covariance.ravel(), landmarks=seen)
    if filter_.anchor.value is None:
        return replace(prediction, window=window)
    T_map_camera, covariance = filter_.map_pose(of_camera=True, if_held=True)
    prediction = replace(
        prediction,
        T_map_camera=T_map_camera,
        covariance=covariance,
        is_localized=status.may_follow,
        window=replace(window, T_world_map=filter_.anchor.value),
    )
    if last_used is None or not status.may_follow or status.is_suspect:
        return prediction
    enough = max(2 * config.min_inliers, _POINTS_A_LINE * len(last_used.lines))
    return replace(prediction, is_confirmed=True, is_held_by_points=len(last_used.points) >= enough)
