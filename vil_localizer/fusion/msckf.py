"""The running filter: one step for each frame."""

import math
from collections import Counter, deque
from dataclasses import replace

import numpy as np

from .._types import NS_PER_S, Array
from .._view_breaks import ViewBreaks
from ..geometry import PointUpdate, track_weights
from ..messages import MapAnswer, Odometry, Prediction, Tracks
from .filter import POSE_BLOCKS, VELOCITY, Sensors
from .map_link import MapLink
from .measurements import RestDetector, hold_still, pixel_motion
from .odometry import SmoothOdometry
from .prediction import predict
from .startup import Start

_CLONE_INTERVAL_NS = int(0.145 * NS_PER_S)
_CLONE_MOTION_RAD = 0.06
_LEAST_TRACK_TURNOVER = 0.7  # the share of tracks used in the time of one window
_STEREO_PAIR_WEIGHT = 6.0
_MAX_SPEED_SIGMA = 1.0
_HEALTH_TRACKS, _RECENT_TRACKS, _PASSING_BY_CHANCE = 300, 16, 2
_FIRST_VERDICT_TRACKS = 50
_MIN_SHARE_PASSING, _GOOD_SHARE_PASSING = 0.3, 0.7
_BRIEF_REFUSED_REST_NS, _MAX_REFUSED_REST_NS = NS_PER_S // 5, 2 * NS_PER_S
_REMEMBERED_REST_KEYFRAMES = 20


def deserves_clone(
    tracks: Tracks, previous: Tracks | None, focal_px: float, interval_ns: int = _CLONE_INTERVAL_NS
) -> bool:
    """Frames close in time and view add cost, and little else: their tracking errors are alike."""
    if previous is None or tracks.is_keyframe or tracks.stamp_ns - previous.stamp_ns >= interval_ns:
        return True
    motion = pixel_motion(previous, tracks)
    return len(motion) == 0 or motion.mean() > _CLONE_MOTION_RAD * focal_px


class Msckf:
    def __init__(
        self, sensors: Sensors, start: Start, odometry: SmoothOdometry, counts: Counter[str]
    ) -> None:
        self._sensors, self._odometry, self._counts = sensors, odometry, counts
        self.filter, self._window, self._log = start.filter, start.window, start.log
        self.map_link = MapLink(sensors, self.filter, self._window, counts)
        if start.answer is not None:
            ids = start.answer.points.landmark_ids
            self.map_link.budget.spend(ids, np.ones(len(ids)))
            self.map_link.adopt(start.answer)
        self._stamp_ns = self.filter.clone_stamps[-1]
        self._verdicts: deque[bool] = deque(maxlen=_HEALTH_TRACKS)
        self._recent_verdicts: deque[bool] = deque(maxlen=_RECENT_TRACKS)
        # A keyframe taken at rest has no clone of its own: (its stamp, its stand-in's).
        self._stand_ins: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED_REST_KEYFRAMES)
        self._rest_refused_ns = self._suspect_queries = self._vain_queries = 0
        self._is_held = False
        self._breaks = ViewBreaks()
        odometry.continue_from(self.filter.state.T_world_imu)

    def step(self, tracks: Tracks, rest: RestDetector, answers: list[MapAnswer]) -> Odometry:
        elapsed_ns, self._stamp_ns = tracks.stamp_ns - self._stamp_ns, tracks.stamp_ns
        self.filter.propagate(tracks.stamp_ns)
        self._breaks.observe(tracks.ids)
        self.map_link.doubt.is_blind = self._breaks.is_broken
        if self._breaks.is_new_view:
            self.map_link.note_break(tracks.stamp_ns)
        self._is_held = self._hold_if_at_rest(tracks, rest, elapsed_ns)
        is_cloned = not self._is_held and elapsed_ns > 0 and self._clone_if_deserved(tracks)
        self._update_from_map(answers)
        if is_cloned:
            self._update_from_tracks()
        if self._is_contradicted:
            self.map_link.note_break(tracks.stamp_ns)
        while len(self.filter.clones) >= self._sensors.config.window_size:
            self.filter.drop_oldest_clone()
            self._window.drop_oldest()
            self._log.drop_oldest()
        seconds = elapsed_ns / NS_PER_S
        self.map_link.advance(seconds * float(np.linalg.norm(self.filter.state.velocity)), seconds)
        return self._odometry.advance(self.filter, seconds)

    def predict(self, stamp_ns: int, with_landmarks: bool) -> Prediction:
        link, log = self.map_link, self._log if with_landmarks else None
        prediction = predict(stamp_ns, self._sensors, self.filter, link, log)
        self._suspect_queries = self._suspect_queries + 1 if link.is_suspect else 0
        self._vain_queries = self._vain_queries + 1 if self._is_held and not link.is_trusted else 0
        # What hid a move from the filter may have hidden a tilt, and at rest nothing shows a wrong
        # sign of gravity. So some queries go without it.
        is_tilt_doubted = self._suspect_queries % 2 == 1 or self._vain_queries % 4 == 3
        return replace(prediction, gravity=np.full(3, np.nan)) if is_tilt_doubted else prediction

    def map_pose(self, added_covariance: Array) -> tuple[Array, Array] | None:
        return None if self._is_contradicted else self.map_link.pose(added_covariance)

    @property
    def _is_contradicted(self) -> bool:
        """Images and IMU flatly disagree, so that the covariance means nothing."""
        recent = self._recent_verdicts
        are_tracks_failing = len(recent) == _RECENT_TRACKS and sum(recent) <= _PASSING_BY_CHANCE
        return are_tracks_failing or self._rest_refused_ns > _BRIEF_REFUSED_REST_NS

    @property
    def fits_images(self) -> bool:
        count = len(self._verdicts)
        return count >= _FIRST_VERDICT_TRACKS and sum(self._verdicts) > _GOOD_SHARE_PASSING * count

    def failure(self) -> str | None:
        """Why the filter can no longer be trusted, if so."""
        if not math.sqrt(abs(self.filter.P[VELOCITY, VELOCITY].trace())) < _MAX_SPEED_SIGMA:
            return "too long without usable images"
        if (
            len(self._verdicts) == _HEALTH_TRACKS
            and sum(self._verdicts) < _MIN_SHARE_PASSING * _HEALTH_TRACKS
        ):
            return "images and IMU disagree; check the camera-IMU calibration"
        if self.map_link.doubt.is_displaced:
            return "the map shows another place; the robot was moved, or the IMU failed"
        if self._rest_refused_ns > _MAX_REFUSED_REST_NS:
            return "the images stand still while the IMU moves"
        return None

    def _hold_if_at_rest(self, tracks: Tracks, rest: RestDetector, elapsed_ns: int) -> bool:
        newest_ns = self.filter.clone_stamps[-1]
        if not (rest.is_at_rest and 0 < tracks.stamp_ns - newest_ns <= rest.still_for_ns):
            self._rest_refused_ns = 0
            return False
        before = self.filter.state.T_world_imu
        if not hold_still(self.filter):
            self._rest_refused_ns += elapsed_ns
            return False
        self._odometry.defer(before, self.filter.state.T_world_imu)
        self._rest_refused_ns = 0
        self._recent_verdicts.clear()  # images and IMU agree, and no new tracks will say so
        self._counts["frames at rest"] += 1
        if tracks.is_keyframe:
            self._stand_ins.append((tracks.stamp_ns, newest_ns))
        return True

    def _clone_if_deserved(self, tracks: Tracks) -> bool:
        if not deserves_clone(
            tracks, self._window.frames[-1], self._sensors.rig.cameras[0].focal_px
        ):
            return False
        self.filter.clone_pose(tracks.stamp_ns)
        self._window.add(tracks)
        if len(tracks.stereo_pairs):
            self._log.add(
                self._window.stereo_observations(),
                np.full(len(tracks.stereo_pairs), _STEREO_PAIR_WEIGHT),
            )
        return True

    def _update_from_map(self, answers: list[MapAnswer]) -> None:
        for answer in answers:
            stamp_ns = dict(self._stand_ins).get(answer.stamp_ns, answer.stamp_ns)
            if stamp_ns not in self.filter.clone_stamps:
                self._counts["map answers too late"] += answer.has_pose
                continue
            before = self.filter.state.T_world_imu
            self.map_link.apply(answer, self.filter.clone_stamps.index(stamp_ns))
            self._odometry.absorb(before, self.filter.state.T_world_imu)

    def _update_from_tracks(self) -> None:
        filter_, size = self.filter, self._sensors.config.window_size
        at_least = int(_LEAST_TRACK_TURNOVER * len(self._window.frames[-1].ids) / size)
        observations = self._window.take_finished(len(filter_.clones) >= size, at_least)
        if len(observations.starts) == 1:
            return
        update = PointUpdate.linearize(observations, self._sensors.rig, filter_.clones)
        misfits = update.gated_misfits(filter_.P[POSE_BLOCKS, POSE_BLOCKS])
        passed = np.isfinite(misfits)
        self._verdicts.extend(passed.tolist())
        self._recent_verdicts.extend(passed.tolist())
        self._counts["tracks used"] += int(passed.sum())
        self._counts["tracks rejected"] += int((~passed).sum())
        before = filter_.state.T_world_imu
        filter_.update_poses(*update.information(track_weights(misfits)))
        self._log.add(observations, track_weights(misfits))
        self._odometry.defer(before, filter_.state.T_world_imu)
