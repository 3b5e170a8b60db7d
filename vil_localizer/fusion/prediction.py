"""What the fuser tells the map server and the pose solver about a keyframe."""

import math
from dataclasses import replace

import numpy as np

from ..messages import LocalWindow, Prediction
from .filter import POSE_BLOCKS, Filter, Sensors
from .map_link import MapLink
from .measurements import LandmarkLog


def predict(
    stamp_ns: int, sensors: Sensors, filter_: Filter, link: MapLink, log: LandmarkLog | None
) -> Prediction:
    T_imu_camera = sensors.rig.cameras[0].T_imu_camera
    tilt_sigma_deg = math.degrees(math.sqrt(0.5 * filter_.P[:2, :2].trace()))
    prediction = Prediction(
        stamp_ns,
        gravity=-(filter_.state.T_world_imu @ T_imu_camera)[2, :3],
        gravity_sigma_deg=math.hypot(tilt_sigma_deg, sensors.config.map_tilt_sigma_deg),
    )
    if filter_.T_world_map is None:
        return prediction
    T_map_camera, covariance = filter_.map_pose(None, T_imu_camera)
    window = LocalWindow(
        filter_.T_world_map, stamp_ns - np.array(filter_.clone_stamps), filter_.clones
    )
    if log is not None:
        window = replace(
            window,
            covariance=filter_.P[POSE_BLOCKS, POSE_BLOCKS].flatten(),
            landmarks=log.offer(filter_.clones),
        )
    return replace(
        prediction,
        T_map_camera=T_map_camera,
        covariance=covariance,
        is_localized=link.is_localized,
        is_confirmed=link.is_confirmed,
        window=window,
        is_held_by_points=link.is_confirmed and link.had_enough_points,
    )
