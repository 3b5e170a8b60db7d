"""The running filter: one step for each frame."""

from collections import deque
from dataclasses import replace

import numpy as np

from .._base import NS_PER_S, Array
from ..messages import MapAnswer, Odometry, Prediction, Tracks
from .integrity import MONITORS
from .measurements import MEASUREMENTS, Context, MapUpdate, Measurement, RestUpdate, deserves_clone
from .odometry import SmoothOdometry
from .prediction import predict
from .step import Step

_HEALTH_TRACKS, _FIRST_VERDICT_TRACKS, _GOOD_SHARE_PASSING = 150, 30, 0.5


class Msckf:
    def __init__(self, context: Context, odometry: SmoothOdometry, scale_sigma: float) -> None:
        self.has_scale = scale_sigma == 0
        self._context, self._odometry, self.filter = context, odometry, context.filter
        self._rest = RestUpdate(context)
        self._measurements = [measurement(context) for measurement in MEASUREMENTS]
        self._monitors = [monitor() for monitor in MONITORS]
        self.map = next(each for each in self._measurements if isinstance(each, MapUpdate))
        self._stamp_ns = self.filter.clones.stamps_ns[-1]
        self._passed: deque[bool] = deque(maxlen=_HEALTH_TRACKS)
        self._suspect_queries = self._vain_queries = 0
        self._is_held = False
        self.map_pose: tuple[Array, Array] | None = None  # at the latest frame
        self.filter.propagate(self._stamp_ns)  # its first update may have moved the clock
        odometry.continue_from(self.filter.motion.T_world_imu, scale_sigma)

    def step(self, tracks: Tracks, still_for_ns: int, answers: list[MapAnswer]) -> Odometry:
        answers = answers if self.has_scale else []  # a later start takes them, and learns it
        step = Step(tracks, tracks.stamp_ns - self._stamp_ns, answers, still_for_ns)
        self.filter.propagate(tracks.stamp_ns)
        self._update(self._rest, step)
        self._clone_if_deserved(step)
        for measurement in self._measurements:
            self._update(measurement, step)
        self.map_pose = step.map_pose = self.map.pose()
        for monitor in self._monitors:
            for report in monitor.observe(step, self.filter):
                self._context.status.report(*report)
        self._slide_window()
        self._stamp_ns, self._is_held = tracks.stamp_ns, step.is_held
        self._passed.extend(step.tracks_passed)
        return self._odometry.advance(self.filter, step.elapsed_ns / NS_PER_S)

    def predict(self, stamp_ns: int, with_landmarks: bool) -> Prediction:
        status = self._context.status
        prediction = predict(stamp_ns, self._context, self.map.last_used, with_landmarks)
        self._suspect_queries = self._suspect_queries + 1 if status.is_suspect else 0
        is_vain = self._is_held and not status.trusts_anchor
        self._vain_queries = self._vain_queries + 1 if is_vain else 0
        # What hid a move from the filter may have hidden a tilt, and at rest nothing shows a wrong
        # sign of gravity. So some queries go without it.
        is_tilt_suspect = self._suspect_queries % 2 == 1 or self._vain_queries % 4 == 3
        return replace(prediction, gravity=np.full(3, np.nan)) if is_tilt_suspect else prediction

    @property
    def problem(self) -> str:
        return next(filter(None, self._context.problems.values()), "")

    @property
    def fits_images(self) -> bool | None:
        """Whether most recent tracks passed their gate; None until enough have ended."""
        count = len(self._passed)
        return (
            sum(self._passed) > _GOOD_SHARE_PASSING * count
            if count >= _FIRST_VERDICT_TRACKS
            else None
        )

    def _update(self, measurement: Measurement, step: Step) -> None:
        before = self.filter.motion
        measurement.update(step)
        if self.filter.motion is not before:
            smooth = self._odometry.absorb if measurement.is_global else self._odometry.defer
            smooth(before.T_world_imu, self.filter.motion.T_world_imu)

    def _clone_if_deserved(self, step: Step) -> None:
        tracks, window = step.tracks, self._context.window
        focal_px = self.filter.rig.lead.focal_px
        if step.is_held or step.elapsed_ns <= 0 or tracks.is_repeat:
            return
        if deserves_clone(tracks, window.frames[-1], focal_px):
            self.filter.clone_pose(tracks.stamp_ns)
            window.add(tracks)
            step.is_cloned = True

    def _slide_window(self) -> None:
        while len(self.filter.clones) >= self._context.sensors.config.window_size:
            self.filter.drop_oldest_clone()
            self._context.window.drop_oldest()
