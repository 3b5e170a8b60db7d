"""Notices an IMU axis that has stopped measuring.

Noise keeps a live axis from repeating itself for long. But a gyroscope with a dead band does, and
so it is blamed only once the images contradict it.
"""

import math
from collections import deque

import numpy as np

from ..._base import NS_PER_S, Array
from ...geometry import FramePair, chi2_limit, fit_unknowns
from ...messages import Tracks
from ..filter import Sensors

_FALSE_ALARM = 1e-9
_HISTORY_NS, _LEAST_SAMPLES = NS_PER_S // 2, 20
_NOISY_SHARE = 0.25  # of steps that reverse the one before; a smooth signal has hardly any
_CONTRADICTION_PX = 1.5
_KEPT_FRAMES = 20
_JUMP_SIGMAS = 5.0


def axis_names(axes: set[int]) -> str:
    """Such as "gyroscope's x, y and z axes"."""
    parts = []
    for first, sensor in ((0, "gyroscope"), (3, "accelerometer")):
        if letters := [letter for k, letter in enumerate("xyz", first) if k in axes]:
            listed = " and ".join(filter(None, (", ".join(letters[:-1]), letters[-1])))
            parts.append(f"{sensor}'s {listed} {'axes' if letters[1:] else 'axis'}")
    return " and ".join(parts)


def _has_frozen(readings: Array) -> bool:
    """Whether the readings end in a run of equal values that their noise all but rules out."""
    changes = np.flatnonzero(np.diff(readings))
    if len(changes) == 0 or changes[-1] < _LEAST_SAMPLES:
        return False
    steps, run = np.diff(readings[: changes[-1] + 1]), len(readings) - changes[-1] - 2
    repeat_chance = (np.count_nonzero(steps == 0) + 1) / (len(steps) + 2)
    is_noisy = (steps[1:] * steps[:-1] < 0).mean() > _NOISY_SHARE
    return bool(is_noisy and run * math.log(repeat_chance) < math.log(_FALSE_ALARM))


class StuckAxes:
    """`problem` names one until it moves again."""

    def __init__(self, sensors: Sensors) -> None:
        self._sensors, self.problem = sensors, ""
        self._frames: deque[Tracks] = deque(maxlen=_KEPT_FRAMES)
        self._frozen: dict[int, tuple[float, bool]] = {}  # its reading, and whether that was a jump
        self._blamed: set[int] = set()

    def observe(self, tracks: Tracks, offset_ns: int, gyro_bias: Array | None) -> None:
        if not tracks.is_repeat:
            self._frames.append(tracks)
        end_ns = tracks.stamp_ns + offset_ns
        if not self._frozen and not self._sensors.imu.repeats_itself():
            return
        samples = self._sensors.imu.between(end_ns - _HISTORY_NS, end_ns)
        for axis, readings in enumerate(samples[:, 1:].T):
            if axis in self._frozen and readings[-1] != self._frozen[axis][0]:
                del self._frozen[axis]
            elif axis not in self._frozen and _has_frozen(readings):
                before = readings[readings != readings[-1]][-_LEAST_SAMPLES:]
                is_jump = abs(readings[-1] - before.mean()) > _JUMP_SIGMAS * before.std()
                self._frozen[axis] = readings[-1], is_jump
            elif axis not in self._frozen and axis < 3 and np.ptp(readings) == 0:
                self._frozen[axis] = readings[-1], False  # perhaps since before the start
        self._blamed &= self._frozen.keys()
        if not self._blamed and self._frozen and not tracks.is_repeat:
            self._blamed = self._contradicted(samples, offset_ns, gyro_bias)
        names = axis_names(self._blamed)
        self.problem = names and f"the {names} stopped changing; check the IMU and its driver"

    def _contradicted(self, samples: Array, offset_ns: int, gyro_bias: Array | None) -> set[int]:
        """The frozen axes that the images contradict, over the frames since they all stopped."""
        axes, now = list(self._frozen), self._frames[-1]
        moving = np.flatnonzero((samples[:, 1:][:, axes] != samples[-1, 1:][axes]).any(axis=1))
        frozen_ns = round(NS_PER_S * (samples[-1, 0] - samples[moving.max(initial=0), 0]))
        earlier = [f for f in self._frames if f.stamp_ns <= now.stamp_ns - frozen_ns]
        first, camera = (
            (earlier or self._frames)[-1 if earlier else 0],
            self._sensors.rig.lead,
        )
        pair = FramePair(camera, *first.common_pixels(now))
        if not pair.has_enough_tracks:
            return {axis for axis in axes if axis >= 3}
        is_moving = pair.motion_px > _CONTRADICTION_PX
        blamed = {axis for axis in axes if axis >= 3 and (is_moving or self._frozen[axis][1])}
        span_ns = first.stamp_ns + offset_ns, now.stamp_ns + offset_ns
        # Without a filter, the bias is not known, and a frozen axis may read just that.
        bias = np.zeros(3) if gyro_bias is None else gyro_bias
        pair.R = self._sensors.turn(*span_ns, bias).state.T_world_imu[:3, :3]
        turn, information = fit_unknowns([pair], 0.1)
        sigmas = np.sqrt(np.linalg.inv(information + np.eye(3)).diagonal())
        limits = np.maximum(
            _CONTRADICTION_PX / camera.focal_px, 0.3 * sigmas * math.sqrt(chi2_limit(1, 1e-4))
        )
        return blamed | {axis for axis in axes if axis < 3 and abs(turn[axis]) > limits[axis]}
