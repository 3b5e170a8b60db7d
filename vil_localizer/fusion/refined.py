"""What the fuser has learned of the calibration, as values and in words."""

import copy
import math
from dataclasses import astuple, dataclass, replace

import numpy as np

from .._base import Array
from ..geometry import (
    CLOCK,
    MOUNT_PLACE,
    MOUNT_TURN,
    READOUT,
    SCALE,
    Rig,
    invert,
    lens_group,
    place_group,
    pose_error,
)
from .filter import Filter, Sensors

# No pose depends on a reported calibration, so less evidence is asked than while running.
_LOG_ODDS_TO_REPORT = math.log(10)
_SAME_TIME_S = 0.0015
_MOTION_FOR = {
    CLOCK: "turn back and forth briskly",
    READOUT: "turn back and forth briskly",
    MOUNT_TURN: "turn about all three axes",
    MOUNT_PLACE: "turn briskly about all three axes, near what the camera sees",
    SCALE: "tilt the rig far, about both level axes",
}
_MOTION_FOR_CAMERAS = "pan, tilt and roll, with near and far things in view"


@dataclass(frozen=True, eq=False)
class RefinedCalibration:
    """Groups of values that the motion has not contradicted are as stated.

    `sigmas` has an entry for each group: seconds, shares, metres and radians along the IMU's axes,
    and `Camera.intrinsics`. They include what a calibration from tracks cannot get right.
    """

    rig: Rig
    sigmas: dict[str, Array]
    corrected: list[str]
    missing_motion: dict[str, str]  # for the groups that are still about as uncertain as at first


def refined_calibration(filter_: Filter, sensors: Sensors) -> RefinedCalibration:
    calibration = copy.deepcopy(filter_.calibration)
    while calibration.release_one(_LOG_ODDS_TO_REPORT):
        pass
    parameters = calibration.parameters
    rig = calibration.rig_with({each: each.value for each in parameters})
    return RefinedCalibration(
        replace(rig, imu_noise=sensors.rig.imu_noise),
        {each.name: calibration.sigmas(each) for each in parameters},
        [each.name for each in calibration.released],
        {
            each.name: _MOTION_FOR.get(each.name, _MOTION_FOR_CAMERAS)
            for each in parameters
            if calibration.is_unseen(each)
        },
    )


def lens_error(stated: Rig, rig: Rig) -> float:
    """How far the stated lens puts things from where they are, as a share of the focal length."""
    camera, grid = rig.lead, np.mgrid[0.2:0.81:0.2, 0.2:0.81:0.2].reshape(2, -1).T
    pixels = grid * [camera.width, camera.height]
    misses = stated.lead.project(camera.to_bearings(pixels)) - pixels
    return float(np.linalg.norm(misses, axis=1).max()) / camera.focal_px


def as_rough_as_stated(stated: Rig, rig: Rig) -> set[str]:
    """The groups of the mount that are within the sigmas that it was given with."""
    errors = pose_error(rig.lead.T_imu_camera, stated.lead.T_imu_camera).reshape(2, 3)
    return {
        name
        for name, error in zip((MOUNT_PLACE, MOUNT_TURN), errors, strict=True)
        if name in stated.sigmas and (np.abs(error) <= 2 * np.array(stated.sigmas[name])).all()
    }


def corrections(stated: Rig, rig: Rig, groups: set[str]) -> dict[str, str]:
    """For each of these groups, and for the noise, what is used in place of the stated value."""
    lead, stated_lead = rig.lead.T_imu_camera, stated.lead.T_imu_camera
    mount = pose_error(lead, stated_lead)

    def listed(values: object) -> str:
        return " ".join(f"{value:.4g}" for value in np.ravel(np.array(values)))

    texts = {
        CLOCK: f"{1e3 * rig.time_offset_s:.0f} ms, not {1e3 * stated.time_offset_s:.0f} ms",
        READOUT: f"{1e3 * rig.readout_s:.0f} ms, not {1e3 * stated.readout_s:.0f} ms",
        SCALE: f"readings times {listed(rig.accelerometer_scale)}",
        MOUNT_PLACE: f"moved by {np.linalg.norm(mount[:3]):.3f} m",
        MOUNT_TURN: f"turned by {np.degrees(np.linalg.norm(mount[3:])):.1f}°",
    }
    for k, (camera, other) in enumerate(zip(rig.cameras, stated.cameras, strict=False)):
        texts[lens_group(k)] = f"{listed(camera.intrinsics)}, not {listed(other.intrinsics)}"
        if k:
            now, before = (
                invert(lead) @ camera.T_imu_camera,
                invert(stated_lead) @ other.T_imu_camera,
            )
            degrees = np.degrees(np.linalg.norm(pose_error(now, before)[3:]))
            texts[place_group(k)] = f"turned by {degrees:.2f}°"
    if abs(rig.time_offset_s - stated.time_offset_s) < _SAME_TIME_S:
        del texts[CLOCK]  # another fault released it, and it came back
    found = {name: text for name, text in texts.items() if name in groups}
    if rig.imu_noise != stated.imu_noise:
        used, given = (listed(astuple(each.imu_noise)) for each in (rig, stated))
        found["IMU noise"] = f"{used}, since the samples rule out {given}"
    return found
