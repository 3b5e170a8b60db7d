"""Starts the filter: at rest, on wheels, in motion, or sooner from a map answer."""

import copy
import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ..._base import NS_PER_S, Array
from ...geometry import (
    Observations,
    Rig,
    chi2_limit,
    invert,
    join_observations,
    level_anchor,
    make_transform,
)
from ...messages import Evidence, MapAnswer, Tracks
from ..filter import (
    ACCEL_BIAS,
    GYRO_BIAS,
    INERTIAL_SIZE,
    VELOCITY,
    Filter,
    InertialState,
    MapView,
    Sensors,
)
from ..measurements import Window, one_match_a_track, pixel_motion
from .first_guess import other_lens, state_at_rest, states_in_motion
from .fit import (
    START_SIGMAS,
    WRONG_LENS_INFLATION,
    ObservationSource,
    StartupFit,
    StartupProblem,
    Trial,
    with_lens_change,
)
from .rolling import state_on_wheels

_MAX_SPAN_NS = int(2.5 * NS_PER_S)
_MIN_SPAN_NS = int(0.25 * NS_PER_S)
_MIN_MONO_SPAN_NS = int(0.9 * NS_PER_S)
_RETRY_NS = int(0.19 * NS_PER_S)
_MIN_POINTS = 25
_MIN_SOUND_SHARE, _CLEAR_SOUND_SHARE = 1 / 3, 2 / 3
_WRONG_LENS_COST = 0.87  # as a share; freeing a right lens leaves over 0.9 on real clips
_LENS_SWEEP_RAD = 0.02  # tracks that move less stay where the lens errs alike
_OUTLIER_MISFIT = 2.0
_START_INFLATION = 3.0  # on real clips, a first fit is this much more certain than it is right
_MAX_TILT_SIGMA = math.radians(2.5)
_MAX_MEAN_ACCELERATION = 3.0  # more is likelier gravity, seen through a wrong mount
_MAX_SPEED_SIGMA = 0.08
_MAX_RELATIVE_SPEED_SIGMA = 0.15
# Between a room and a road, and its sigma in the logarithm.
_USUAL_DEPTH, _USUAL_DEPTH_SIGMA = 15.0, 1.0
_LEAST_PARALLAX = 0.1  # over the window; with less, waiting costs little
_REST_GYRO_BIAS_SIGMA = 0.01
_REST_SPEED_SIGMA = 0.02
_MAX_REST_SWAY = math.radians(0.2)
_REST_TILT_SIGMA = math.radians(1.5)


@dataclass(frozen=True, eq=False)
class Start:
    filter: Filter
    window: Window
    answer: MapAnswer | None = None  # the one that placed the anchor
    scale_sigma: float = 0.0  # as a share, if the scale had to be assumed


class Initializer:
    def __init__(self, sensors: Sensors) -> None:
        self._sensors = sensors
        self._window = Window(len(sensors.rig.cameras), sensors.config.pixel_sigma_px)
        self._answer: MapAnswer | None = None
        self._tried_answer: MapAnswer | None = None
        self.retry()

    @property
    def newest_frame(self) -> Tracks | None:
        return self._window.frames[-1] if self._window.frames else None

    def add_frame(self, tracks: Tracks) -> None:
        self._window.add(tracks)
        while tracks.stamp_ns - self._window.frames[0].stamp_ns > _MAX_SPAN_NS:
            self._window.drop_oldest()

    def add_answer(self, answer: MapAnswer) -> None:
        """Keep it if it is strong enough to be believed alone."""
        is_strong = answer.evidence is Evidence.STRONG
        if is_strong and len(answer.points) >= self._sensors.config.min_inliers:
            self._answer = replace(answer, points=one_match_a_track(answer.points))

    def retry(self) -> None:
        """The calibration has changed, so earlier failures say nothing."""
        self._last_try_ns, self._pause_ns = 0, _RETRY_NS

    def drop_answer(self) -> None:
        self._answer = None

    def start_at_rest(self, tracks: Tracks, still_for_ns: int) -> Start | None:
        sensors = self._sensors
        end_ns = tracks.stamp_ns + sensors.time_offset_ns
        start_ns = end_ns - min(still_for_ns, _MAX_SPAN_NS)
        if not _feels_rest(sensors, sensors.imu.between(start_ns, end_ns)):
            return None
        sigmas = START_SIGMAS.copy()
        sigmas[:2], sigmas[VELOCITY] = _REST_TILT_SIGMA, _REST_SPEED_SIGMA
        sigmas[GYRO_BIAS] = _REST_GYRO_BIAS_SIGMA
        return self._start_from(state_at_rest(sensors, start_ns, end_ns), sigmas, tracks)

    def start_on_wheels(self, tracks: Tracks) -> Start | None:
        found = state_on_wheels(self._sensors, tracks.stamp_ns + self._sensors.time_offset_ns)
        return self._start_from(*found, tracks) if found else None

    def _start_from(self, state: InertialState, sigmas: Array, tracks: Tracks) -> Start:
        sensors = self._sensors
        filter_ = Filter(sensors, state, np.diag(sigmas**2))
        filter_.propagate(tracks.stamp_ns)
        filter_.clone_pose(tracks.stamp_ns)
        window = Window(len(sensors.rig.cameras), sensors.config.pixel_sigma_px)
        window.add(tracks)
        return Start(filter_, window)

    def start_in_motion(self, may_assume_scale: bool = True) -> Start | None:
        frames = self._window.frames
        stamps = [frame.stamp_ns for frame in frames]
        answer = self._answer if self._answer and self._answer.stamp_ns in stamps else None
        has_scale = answer is not None or bool(np.isfinite(frames[-1].right_pixels).any())
        if stamps[-1] - stamps[0] < (_MIN_SPAN_NS if has_scale else _MIN_MONO_SPAN_NS):
            return None
        is_new_answer, self._tried_answer = answer is not self._tried_answer, answer
        if abs(stamps[-1] - self._last_try_ns) < self._pause_ns and not (answer and is_new_answer):
            return None
        self._last_try_ns, sensors = stamps[-1], self._sensors
        if len(self._window.free_observations(sensors.rig).starts) <= _MIN_POINTS:
            return None
        problem = StartupProblem(sensors, stamps, self._observation_source(stamps, answer))
        fit = self._fit(problem, stamps, answer)
        # Over a short span, turning passes for travel, and half of the tracks fit the wrong one.
        is_short = stamps[-1] - stamps[0] < _MIN_MONO_SPAN_NS
        if fit is None or fit.sound_share < (_CLEAR_SOUND_SHARE if is_short else _MIN_SOUND_SHARE):
            self._pause_ns = min(2 * self._pause_ns, NS_PER_S)  # a fit that fails is the dearest
            return None
        self._pause_ns = _RETRY_NS if may_assume_scale else min(2 * self._pause_ns, NS_PER_S)
        filter_, scale_sigma = _replay(sensors, problem, fit, stamps, answer), 0.0
        if not _is_plausible(filter_, fit):
            return None
        if not _knows_speed(filter_, has_scale):
            is_full = stamps[-1] - stamps[0] > 0.9 * _MAX_SPAN_NS
            if (
                has_scale
                or not (may_assume_scale and is_full)
                or not (guess := _likely_speed(filter_, fit))
            ):
                return None
            speed, scale_sigma = guess
            fit = problem.with_speed(fit, speed, _MAX_RELATIVE_SPEED_SIGMA * speed)
            filter_ = _replay(sensors, problem, fit, stamps, answer)
        return Start(filter_, self._window.emptied(), answer, scale_sigma)

    def _fit(
        self, problem: StartupProblem, stamps: list[int], answer: MapAnswer | None
    ) -> StartupFit | None:
        if (stated := self._fit_from(problem, stamps, answer)) is None:
            return None
        if answer is None and stated.sound_share > _CLEAR_SOUND_SHARE and self._is_one_view():
            return stated  # a free lens would only take up the error between two cameras
        fit = _with_likelier_lens(problem, stated, stated.trial._replace(lens=np.zeros(6)))
        if fit.sound_share > _CLEAR_SOUND_SHARE:
            return fit
        other = self._fit_from(problem, stamps, answer, other_lens(self._sensors.rig.cameras[0]))
        return _with_likelier_lens(problem, stated, other.trial) if other else stated

    def _is_one_view(self) -> bool:
        motion = pixel_motion(self._window.frames[0], self._window.frames[-1])
        least_px = _LENS_SWEEP_RAD * self._sensors.rig.cameras[0].focal_px
        return len(motion) > 0 and float(np.median(motion)) < least_px

    def _fit_from(
        self,
        problem: StartupProblem,
        stamps: list[int],
        answer: MapAnswer | None,
        lens: Array | None = None,
    ) -> StartupFit | None:
        """From the likeliest of the first guesses. `lens` is added to the intrinsics."""
        sensors = copy.copy(self._sensors)
        sensors.rig = with_lens_change(sensors.rig, lens)
        trials = [
            self._placed(problem, state, stamps, answer) if answer else Trial(state)
            for state in states_in_motion(sensors, self._window.frames)
        ]
        if not trials:
            return None
        fits = [problem.evaluate(trial._replace(lens=lens)) for trial in trials]
        promising = sorted(fits, key=lambda fit: fit.cost)[:2]
        best = min((problem.improve(fit, 3) for fit in promising), key=lambda fit: fit.cost)
        if sensors.turn_covariance.any():
            best = problem.evaluate(best.trial._replace(turn=np.zeros(3)))
        return problem.improve(best, 15) if lens is None else best

    def _placed(
        self, problem: StartupProblem, state: InertialState, stamps: list[int], answer: MapAnswer
    ) -> Trial:
        """The state with the tilt that the answer implies, and the anchor that goes with it."""
        clone = stamps.index(answer.stamp_ns)
        T_map_imu = answer.T_map_camera @ invert(self._sensors.rig.cameras[0].T_imu_camera)
        T_world_imu = problem.roll_out(Trial(state))[0].poses[clone]
        R_world_map = level_anchor(T_world_imu, T_map_imu)[:3, :3]
        tilt = make_transform(R_world_map @ T_map_imu[:3, :3] @ T_world_imu[:3, :3].T, np.zeros(3))
        state = replace(state, T_world_imu=tilt @ state.T_world_imu)
        T_world_imu = problem.roll_out(Trial(state))[0].poses[clone]
        return Trial(state, level_anchor(T_world_imu, T_map_imu))

    def _observation_source(self, stamps: list[int], answer: MapAnswer | None) -> ObservationSource:
        window = self._window
        if answer is None:
            free = functools.cache(lambda *cameras: window.free_observations(Rig(cameras)))
            return lambda rig, T_world_map, poses: free(*rig.cameras)
        rows, clone = window.rows_not_of(answer.points.track_ids), stamps.index(answer.stamp_ns)
        free = functools.cache(lambda *cameras: window.free_observations(Rig(cameras), rows))

        def observations(rig: Rig, T_world_map: Array | None, poses: Array) -> Observations:
            assert T_world_map is not None
            matched, _ = window.matched_observations(rig, answer, clone, T_world_map, poses[clone])
            return join_observations(free(*rig.cameras), matched)

        return observations


def _with_likelier_lens(problem: StartupProblem, stated: StartupFit, start: Trial) -> StartupFit:
    """A wrong lens still fits most tracks, at a wrong speed. So a free one is always tried."""
    free = problem.improve(problem.evaluate(start), 3)
    if free.cost > math.sqrt(_WRONG_LENS_COST) * stated.cost:
        return stated
    free = problem.improve(free, 12)
    by_chance = _START_INFLATION * chi2_limit(6, 1e-3)
    is_better = free.cost < min(_WRONG_LENS_COST * stated.cost, stated.cost - by_chance)
    return free if is_better and free.sound_share > _CLEAR_SOUND_SHARE else stated


def _replay(
    sensors: Sensors,
    problem: StartupProblem,
    fit: StartupFit,
    stamps: list[int],
    answer: MapAnswer | None,
) -> Filter:
    """Run a filter from the fitted state, so that its covariance includes the IMU's noise."""
    sensors = copy.copy(sensors)
    sensors.rig = replace(sensors.rig, cameras=fit.trial.applied_to(sensors.rig).cameras)
    if fit.trial.lens is not None:
        sensors.lens_inflation = WRONG_LENS_INFLATION
    filter_ = Filter(sensors, fit.trial.state, problem.inertial_prior)
    filter_.state.mean[filter_.state.slice(filter_.inertial)] = -fit.prior_error[:INERTIAL_SIZE]
    filter_.calibration.clock.correct(fit.trial.timing[:1])
    # A free lens also takes up a turned mount, so the filter decides which of them is wrong.
    for lens in filter_.calibration.lenses if fit.trial.lens is not None else ():
        filter_.calibration.start_beyond(lens, np.asarray(fit.trial.lens)[: lens.size])
    for stamp_ns in stamps:
        filter_.propagate(stamp_ns)
        filter_.clone_pose(stamp_ns)
    if fit.trial.T_world_map is not None:
        filter_.set_anchor(fit.trial.T_world_map, 0)
    weights = fit.weights * (fit.misfits < _OUTLIER_MISFIT) / _START_INFLATION
    information, gradient = filter_.linearize(fit.observations).information(weights)
    view = None
    if answer is not None:
        view = MapView(
            stamps.index(answer.stamp_ns), information[:6, :6], np.nan_to_num(answer.map_sigma)
        )
    filter_.update_views(information, gradient, view)
    return filter_


def _feels_rest(sensors: Sensors, samples: Array) -> bool:
    """A frozen camera also stands still, but the gyroscope then turns as no bias would."""
    seconds, rates, force = samples[:, 0], samples[:, 1:4], samples[:, 4:].mean(axis=0)
    turns = np.cumsum((rates - rates.mean(axis=0))[1:] * np.diff(seconds)[:, None], axis=0)
    noise = sensors.rig.imu_noise.gyroscope_noise_density * math.sqrt(np.ptp(seconds))
    return bool(
        abs(np.linalg.norm(force) / sensors.config.gravity - 1) <= 0.1
        and np.abs(turns).max(initial=0) < _MAX_REST_SWAY + 4 * noise
    )


def _span_s(filter_: Filter) -> float:
    return (filter_.clones.stamps_ns[-1] - filter_.clones.stamps_ns[0]) / NS_PER_S


def _speed_and_sigma(filter_: Filter) -> tuple[float, float]:
    path = np.linalg.norm(np.diff(filter_.clones.poses[:, :3, 3], axis=0), axis=1).sum()
    variances = np.linalg.eigvalsh(filter_.inertial_covariance[VELOCITY, VELOCITY])
    return path / _span_s(filter_), math.sqrt(variances[-1])


def _is_plausible(filter_: Filter, fit: StartupFit) -> bool:
    tilt_sigma = math.sqrt(np.linalg.eigvalsh(filter_.inertial_covariance[:2, :2])[-1])
    change = np.linalg.norm(filter_.motion.velocity - fit.trial.state.velocity)
    return bool(
        tilt_sigma < _MAX_TILT_SIGMA
        and change < _MAX_MEAN_ACCELERATION * _span_s(filter_)
        and (np.abs(filter_.motion.gyro_bias) < 2.5 * START_SIGMAS[GYRO_BIAS]).all()
        and (np.abs(filter_.motion.accel_bias) < 5 * START_SIGMAS[ACCEL_BIAS]).all()
    )


def _knows_speed(filter_: Filter, has_scale: bool) -> bool:
    """One camera without a map must know it relatively: too small a scale looks precise."""
    speed, sigma = _speed_and_sigma(filter_)
    return sigma < max(_MAX_RELATIVE_SPEED_SIGMA * speed, _MAX_SPEED_SIGMA * has_scale)


def _likely_speed(filter_: Filter, fit: StartupFit) -> tuple[float, float] | None:
    """At the fit's first frame, from what little the IMU says and from how far things usually are.

    Also its sigma as a share. None unless the camera clearly travels.
    """
    (speed, sigma), first = _speed_and_sigma(filter_), math.hypot(*fit.trial.state.velocity)
    nearness = float(np.median(fit.update.rows.points[fit.misfits < 1, 2]))
    if not min(speed, first) * _span_s(filter_) * nearness > _LEAST_PARALLAX:
        return None
    measured = max(sigma**-2 - START_SIGMAS[VELOCITY][0] ** -2, 0.0) * speed**2 / _START_INFLATION
    information = measured + _USUAL_DEPTH_SIGMA**-2
    factor = (_USUAL_DEPTH * nearness) ** (_USUAL_DEPTH_SIGMA**-2 / information)
    return float(first * factor), information**-0.5
