"""Noticing that the robot stands still, and holding it there."""

import math

import numpy as np

from ..._arrays import rows_in
from ..._types import NS_PER_S, Array
from ...geometry import pose_error, twist_to_pose_error
from ...messages import Tracks
from ..filter import VELOCITY, Filter

_STILL_PX = 0.7
_STILL_NS = int(0.4 * NS_PER_S)
_REFERENCE_LIFE_NS = 10 * NS_PER_S  # in a minute, noise alone makes tracks wander that far
_MIN_TRACKS = 15
_HOLD_SIGMAS = np.array([0.003] * 3 + [math.radians(0.1)] * 3 + [0.015] * 3)
_MAX_CHI2 = 30.0  # for nine degrees of freedom


def pixel_motion(before: Tracks, after: Tracks) -> Array:
    """How far each track that both frames have has moved."""
    old = rows_in(before.ids, after.ids)
    return np.hypot(*(after.pixels[old >= 0] - before.pixels[old[old >= 0]]).T)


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
        is_still = len(motion) >= _MIN_TRACKS and (motion < _STILL_PX).mean() > 0.7
        if self._reference is None or not is_still:
            self._reference, self._since_ns = tracks, tracks.stamp_ns
        elif tracks.stamp_ns - self._reference.stamp_ns > _REFERENCE_LIFE_NS:
            self._reference = tracks
        self.still_for_ns = tracks.stamp_ns - self._since_ns


def hold_still(filter_: Filter) -> bool:
    """Measure zero velocity, and no motion since the newest clone. False if the IMU disagrees."""
    T_now, newest = filter_.state.T_world_imu, len(filter_.clones) - 1
    H = np.zeros((9, len(filter_.P)))
    H[:6] = twist_to_pose_error(T_now[:3, 3]) @ (
        filter_.pose_jacobian() - filter_.pose_jacobian(newest)
    )
    H[6:, VELOCITY] = np.eye(3)
    residual = np.concatenate([pose_error(filter_.clones[newest], T_now), -filter_.state.velocity])
    return filter_.update(H / _HOLD_SIGMAS[:, None], residual / _HOLD_SIGMAS, _MAX_CHI2)
