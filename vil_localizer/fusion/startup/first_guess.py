"""Rough inertial states from which to start the initializer's search."""

import numpy as np

from ..._base import NS_PER_S, Array
from ...geometry import Camera, FramePair, fit_unknowns, level_rotation, make_transform
from ...messages import Tracks
from ..filter import GYRO_BIAS, InertialState, Sensors

GYRO_BIAS_SIGMA = 0.1
CLOCK_REACH_NS = NS_PER_S // 10  # a fit moves the clock no further; `Alignment` finds more
_PAIR_STRIDE = 4
_SPEEDS = (0.15, 0.8, 5.0)
_USUAL_BARREL = np.array([0, 0, 0, 0, -0.25, 0.06])


def other_lens(camera: Camera) -> Array:
    """The change of the intrinsics that undoes the likeliest gross mistake: a distortion that is
    stated for rectified images, or none for raw ones.
    """
    bend = camera.padded_intrinsics * (np.arange(len(_USUAL_BARREL)) >= 4)
    is_straight = np.abs(bend).max() < np.abs(_USUAL_BARREL).max() / 2
    return (camera.model == "radtan") * (_USUAL_BARREL * is_straight - bend)


def felt_pair(sensors: Sensors, first: Tracks, second: Tracks) -> FramePair:
    """The two frames' tracks, with the gyroscope's rotation, and its bias as the unknowns."""
    pair = FramePair(sensors.rig.lead, *first.common_pixels(second))
    offset_ns = sensors.time_offset_ns
    step = sensors.turn(first.stamp_ns + offset_ns, second.stamp_ns + offset_ns, np.zeros(3))
    pair.R, pair.by_unknowns = step.state.T_world_imu[:3, :3], step.transition[:3, GYRO_BIAS]
    return pair


def states_in_motion(sensors: Sensors, frames: list[Tracks]) -> list[InertialState]:
    """States just before the first frame: level on average, and moving as the images say."""
    stride = min(_PAIR_STRIDE, len(frames) - 1)
    spans = zip(frames[::stride], frames[stride::stride], strict=False)
    pairs = [pair for a, b in spans if (pair := felt_pair(sensors, a, b)).has_enough_tracks]
    if not pairs:
        return []
    bias = fit_unknowns(pairs, GYRO_BIAS_SIGMA)[0]
    start_ns, end_ns = (frames[k].stamp_ns + sensors.time_offset_ns for k in (0, -1))
    start_ns -= CLOCK_REACH_NS
    fall = np.array([0, 0, sensors.config.gravity * (end_ns - start_ns) / NS_PER_S])
    R = level_rotation(sensors.turn(start_ns, end_ns, bias).state.velocity + fall)
    heading = R @ pairs[0].epipolar_fit(bias)[0]
    T = make_transform(R, np.zeros(3))
    return [InertialState(start_ns, T, speed * heading, bias, np.zeros(3)) for speed in _SPEEDS]
