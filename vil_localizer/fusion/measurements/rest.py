"""Noticing how far the images have moved, and holding the robot still while they do not."""

import math

import numpy as np

from ..._base import NS_PER_S, Array
from ...geometry import chi2_limit, pose_error, twist_to_pose_error
from ...messages import Tracks
from ..filter import INERTIAL_SIZE, VELOCITY, Filter
from ..step import Step
from .measurement import Context

_CLONE_INTERVAL_NS, _CLONE_MOTION_RAD = int(0.145 * NS_PER_S), 0.06
_STILL_PX = 0.7
_STILL_NS = int(0.4 * NS_PER_S)
_REFERENCE_LIFE_NS = 10 * NS_PER_S  # in a minute, noise alone makes tracks wander that far
_MIN_TRACKS = 15
_HOLD_SIGMAS = np.array([0.003] * 3 + [math.radians(0.1)] * 3 + [0.015] * 3)
_REST_REFUSED_BY_CHANCE = 0.0005


def pixel_motion(before: Tracks, after: Tracks) -> Array:
    """How far each track that both frames have has moved."""
    return np.hypot(*np.subtract(*before.common_pixels(after)).T)


def deserves_clone(
    tracks: Tracks, previous: Tracks | None, focal_px: float, interval_ns: int = _CLONE_INTERVAL_NS
) -> bool:
    """Frames close in time and view add cost, and little else: their tracking errors are alike."""
    if previous is None or tracks.is_keyframe or tracks.stamp_ns - previous.stamp_ns >= interval_ns:
        return True
    motion = pixel_motion(previous, tracks)
    return len(motion) == 0 or motion.mean() > _CLONE_MOTION_RAD * focal_px


class RestDetector:
    """Compares with a frame from seconds ago, so that a slow creep shows too."""

    def __init__(self) -> None:
        self._reference: Tracks | None = None
        self.still_for_ns = self._since_ns = 0

    @property
    def is_at_rest(self) -> bool:
        return self.still_for_ns >= _STILL_NS

    def observe(self, tracks: Tracks) -> None:
        motion = pixel_motion(self._reference or tracks, tracks)
        is_still = len(motion) >= _MIN_TRACKS and np.count_nonzero(motion < _STILL_PX) > 0.7 * len(
            motion
        )
        if self._reference is None or not is_still:
            self._reference, self._since_ns = tracks, tracks.stamp_ns
        elif tracks.stamp_ns - self._reference.stamp_ns > _REFERENCE_LIFE_NS:
            self._reference = tracks
        self.still_for_ns = tracks.stamp_ns - self._since_ns


def _hold_still(filter_: Filter) -> bool:
    """Measure zero velocity, and no motion since the newest clone. False if the IMU disagrees."""
    motion, newest = filter_.motion, len(filter_.clones) - 1
    since = filter_.pose_jacobian() - filter_.pose_jacobian(newest)
    H = np.vstack(
        [
            twist_to_pose_error(motion.T_world_imu[:3, 3]) @ since,
            filter_.state.jacobian({filter_.inertial: np.eye(INERTIAL_SIZE)[VELOCITY]}),
        ]
    )
    residual = np.append(pose_error(filter_.clones.poses[-1], motion.T_world_imu), -motion.velocity)
    limit = chi2_limit(len(H), _REST_REFUSED_BY_CHANCE)
    return filter_.state.update(H / _HOLD_SIGMAS[:, None], residual / _HOLD_SIGMAS, limit)


class RestUpdate:
    """The zero-velocity update. It comes before cloning, since a frame at rest needs no clone."""

    is_global = False

    def __init__(self, context: Context) -> None:
        self._filter, self._counts = context.filter, context.counts

    def update(self, step: Step) -> None:
        since_ns = step.tracks.stamp_ns - self._filter.clones.stamps_ns[-1]
        if step.still_for_ns >= _STILL_NS and 0 < since_ns <= step.still_for_ns:
            step.is_held = _hold_still(self._filter)
            step.is_rest_refused = not step.is_held
            self._counts["frames at rest"] += step.is_held
