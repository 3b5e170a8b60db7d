"""Finds a clock offset or a mount that is too far off for the filter to mend.

It needs no filter. It runs until one has started, and again if that one does not fit the images.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from ..._base import NS_PER_S, Array
from ...geometry import (
    CLOCK,
    MOUNT_PLACE,
    MOUNT_TURN,
    FramePair,
    chi2_limit,
    fit_unknowns,
    invert,
    log_rotation,
    make_transform,
    nearest_rotation,
)
from ...messages import Tracks
from ..filter import LINEAR_OFFSET_S, LINEAR_TURN, WIDEST_TURN, Sensors
from .first_guess import GYRO_BIAS_SIGMA, felt_pair
from .turns import MAX_OFFSET_S, Turn, TurnFit, TurnProblem, make_turn

INVERTED = (
    "the camera-IMU transform is inverted: its inverse fits the images, and is used. "
    "Swap T_cam_imu and T_imu_cam in the calibration"
)
IN_DEGREES = "the gyroscope turns far faster than the images; its unit must be rad/s, not deg/s"
MISFIT = (
    "the gyroscope does not turn as the images do, at any mount and any clock offset up to "
    f"{MAX_OFFSET_S} s; check the IMU's axes and both clocks"
)
_STEP_NS = int(0.095 * NS_PER_S)
_MARGIN_NS = int(MAX_OFFSET_S * NS_PER_S)
_LONGEST_SPAN = 4  # in steps
_MIN_MOTION_PX, _MAX_MOTION_RAD = 1.5, 0.25
_FIRST_TURNS, _MOST_TURNS = 6, 50
_FALSE_CORRECTION = 1e-4
_NO_MOUNT_TURN = math.radians(20)  # a stated mount this far off says little of the translation
_UNKNOWN_PLACE_SIGMA = 0.1
_MAX_UNEXPLAINED, _FAILS_PX = 0.7, 0.7
_CLEARLY_BETTER = 0.75  # a ratio of misses
_CHECKED_SPANS = 10
_DEGREES_RATIO = 12.0


def _miss_px(pair: FramePair, unknowns: Array) -> float:
    return float(np.median(np.abs(pair.epipolar_fit(unknowns)[1]))) * pair.focal_px


def _seen_rotation(pair: FramePair, R_felt: Array) -> tuple[Array, Array]:
    """The rotation that the images show. A flat wall fits two, so the gyroscope's is preferred."""
    R = nearest_rotation(pair.before.T @ pair.after)
    misses = ((pair.before - pair.after @ R.T) ** 2).sum(axis=1)
    R_pure = nearest_rotation(pair.before.T / (misses + np.median(misses) + 1e-18) @ pair.after)
    fits = []
    for pair.R, handicap in ((R_felt, 1.0), (R_pure, 1 / _CLEARLY_BETTER)):
        unknowns, information = fit_unknowns([pair], 0.1)
        fits.append((handicap * _miss_px(pair, unknowns), pair.rotation(unknowns), information))
    return min(fits, key=lambda fit: fit[0])[1:]


def _angle(R_first: Array, R_second: Array) -> float:
    return float(np.linalg.norm(log_rotation(R_first @ R_second.T)))


class Alignment:
    """`fit` is the latest estimate, with its offset counted from the stated one."""

    def __init__(self, sensors: Sensors) -> None:
        self._sensors = sensors
        self._stated_ns = round(sensors.stated.time_offset_s * NS_PER_S)
        self._frames: deque[Tracks] = deque()  # waiting for the IMU to pass the largest offset
        self._earlier: deque[Tracks] = deque(maxlen=_LONGEST_SPAN)
        self._turns: deque[Turn] = deque(maxlen=_MOST_TURNS)
        self._spans: deque[tuple[Tracks, Tracks]] = deque(maxlen=_CHECKED_SPANS)
        self._count, self._due = 0, _FIRST_TURNS
        self.fit: TurnFit | None = None
        self.problem = ""

    @property
    def is_sharp(self) -> bool:
        """Whether any error too large for the filter would have shown."""
        limits = [*[LINEAR_TURN] * 3, LINEAR_OFFSET_S]
        return bool(self.fit and (3 * self.fit.covariance.diagonal() ** 0.5 < limits).all())

    @property
    def verdict(self) -> str:
        if (fit := self.fit) is None:
            return "too little motion to check"
        turn = _angle(fit.R_imu_camera, self._sensors.stated.lead.T_imu_camera[:3, :3])
        is_off = self._sensors.released & {CLOCK, MOUNT_TURN}
        turn_sigma = math.sqrt(np.linalg.eigvalsh(fit.covariance[:3, :3])[-1])
        return (
            f"{'it or the clock is off' if is_off else 'fits the motion'}: "
            f"{math.degrees(turn):.1f} ± {math.degrees(turn_sigma):.1f}° and "
            f"{1e3 * fit.offset_s:.0f} ± {1e3 * math.sqrt(fit.covariance[3, 3]):.0f} ms from the "
            "stated values"
        )

    def forget_frames(self) -> None:
        self._frames.clear()
        self._earlier.clear()
        self._spans.clear()

    def observe(self, tracks: Tracks) -> bool:
        """True if the sensors' calibration has been corrected."""
        frames, imu = self._frames, self._sensors.imu
        newest = frames or self._earlier
        if not newest or tracks.stamp_ns - newest[-1].stamp_ns >= _STEP_NS:
            frames.append(tracks)
        reached_ns = (imu.last_stamp_ns or 0) - self._stated_ns - _MARGIN_NS
        while frames and frames[0].stamp_ns <= reached_ns:
            second = frames.popleft()
            # The longest span that works: a turn grows with it, and its error does not.
            for first in self._earlier:
                if self._add_turn(first, second):
                    break
            self._earlier.append(second)
        if self._count < self._due:
            return False
        self._due = self._count + min(self._count // 4 + 1, _MOST_TURNS // 4)
        return self._judge()

    def _add_turn(self, first: Tracks, second: Tracks) -> bool:
        sensors, camera = self._sensors, self._sensors.rig.lead
        start_ns, span_ns = first.stamp_ns + self._stated_ns, second.stamp_ns - first.stamp_ns
        if start_ns - _MARGIN_NS // 2 < (sensors.imu.first_stamp_ns or 0) or span_ns > 6 * _STEP_NS:
            return False
        pair = felt_pair(sensors, first, second)
        if not pair.has_enough_tracks or pair.motion_px < _MIN_MOTION_PX:
            return False
        if pair.motion_px > _MAX_MOTION_RAD * camera.focal_px and first is not self._earlier[-1]:
            return False
        (R, information), axes = _seen_rotation(pair, pair.R), camera.T_imu_camera[:3, :3]
        samples = sensors.imu.between(
            start_ns - 2 * _MARGIN_NS, start_ns + span_ns + 2 * _MARGIN_NS
        )
        span_s = (2 * _MARGIN_NS + np.array([0, span_ns])) / NS_PER_S
        self._turns.append(
            make_turn(axes.T @ R @ axes, axes.T @ information @ axes, span_s, samples)
        )
        self._spans.append((first, second))
        self._count += 1
        return True

    def _judge(self) -> bool:
        sensors, R = self._sensors, self._sensors.rig.lead.T_imu_camera[:3, :3]
        offset_s = sensors.rig.time_offset_s - sensors.stated.time_offset_s
        problem = TurnProblem(list(self._turns), R, MOUNT_PLACE in sensors.released)
        best, *others = problem.solve(offset_s)
        if best.unexplained > _MAX_UNEXPLAINED and self._epipolar_miss_px(sensors) > _FAILS_PX:
            is_fast = problem.rate_ratio > _DEGREES_RATIO
            if is_fast or self._count >= 3 * _FIRST_TURNS:
                self.problem = IN_DEGREES if is_fast else MISFIT
            return False
        self.problem = INVERTED if self.problem == INVERTED else ""
        rivals = (fit for fit in others if fit.cost < best.cost + chi2_limit(4, _FALSE_CORRECTION))
        if any(self._differences(best, fit.R_imu_camera, fit.offset_s) for fit in rivals):
            return False
        if not (wrong := self._differences(best, R, offset_s)):
            self.fit = best
            return False
        corrected, problem_found = self._corrected(best, wrong)
        if self._epipolar_miss_px(corrected) > _CLEARLY_BETTER * self._epipolar_miss_px(sensors):
            return False
        vars(sensors).update(vars(corrected))
        self.fit, self.problem = best, problem_found
        return True

    def _epipolar_miss_px(self, sensors: Sensors) -> float:
        """How far the latest tracks miss under the gyroscope's rotations, which are unambiguous."""
        pairs = [felt_pair(sensors, *span) for span in self._spans]
        bias = fit_unknowns(pairs, GYRO_BIAS_SIGMA)[0]
        return float(np.mean([_miss_px(pair, bias) for pair in pairs]))

    @staticmethod
    def _differences(fit: TurnFit, R: Array, offset_s: float) -> set[str]:
        """The groups in which the fit is clearly elsewhere, and too far for the filter."""
        turn, late_s = log_rotation(fit.R_imu_camera @ R.T), fit.offset_s - offset_s
        turn_chi2 = turn @ np.linalg.solve(fit.covariance[:3, :3], turn)
        is_turned = turn_chi2 > chi2_limit(3, _FALSE_CORRECTION)
        is_late = late_s**2 > fit.covariance[3, 3] * chi2_limit(1, _FALSE_CORRECTION)
        return {
            *[MOUNT_TURN] * bool(is_turned and np.linalg.norm(turn) > LINEAR_TURN),
            *[CLOCK] * bool(is_late and abs(late_s) > LINEAR_OFFSET_S),
        }

    def _corrected(self, fit: TurnFit, wrong: set[str]) -> tuple[Sensors, str]:
        """A copy of the sensors with the fit's values, and the mistake behind them, if known."""
        sensors, R, problem = self._sensors.releasing(wrong), fit.R_imu_camera, ""
        rig, stated = sensors.rig, sensors.stated.lead.T_imu_camera
        place = stated[:3, 3]
        if CLOCK in sensors.released:
            rig = replace(rig, time_offset_s=sensors.stated.time_offset_s + fit.offset_s)
        if _angle(R, stated[:3, :3]) > _NO_MOUNT_TURN:
            if _angle(R, stated[:3, :3].T) < _NO_MOUNT_TURN / 2:
                place, problem = invert(stated)[:3, 3], INVERTED
            else:
                sensors.mount_place_sigma = _UNKNOWN_PLACE_SIGMA + float(np.linalg.norm(place))
                sensors.released.add(MOUNT_PLACE)
        if MOUNT_TURN in sensors.released:
            variances, axes = np.linalg.eigh(fit.covariance[:3, :3])
            sensors.turn_covariance = axes * np.minimum(variances, WIDEST_TURN**2) @ axes.T
            rig = rig.remounted(make_transform(R, place))
        sensors.rig = rig
        return sensors, problem
