"""A first state from a window of frames in motion, and from a map answer if there is one."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ..._base import NS_PER_S, Array
from ...estimation import converge, weights_of_minima
from ...geometry import (
    CLOCK,
    MOUNT_TURN,
    Observations,
    Rig,
    invert,
    join_observations,
    level_anchor,
    make_transform,
)
from ...messages import MapAnswer
from ..filter import ACCEL_BIAS, GYRO_BIAS, INERTIAL_SIZE, VELOCITY, Filter, MapView, Sensors
from ..measurements import Window, pixel_motion
from .first_guess import CLOCK_REACH_NS, other_lens, states_in_motion
from .fit import INFLATION, START_SIGMAS, SpeedPrior, StartupFit, StartupProblem, Trial

SHORT_SPAN_NS = int(0.9 * NS_PER_S)
_CLEAR_SOUND_SHARE = 2 / 3
_OUTLIER_MISFIT = 2.0
_LENS_SWEEP_RAD = 0.02  # tracks that move less stay where the lens errs alike
_UNEXPLAINED = 0.87  # of the cost; freeing a right calibration leaves over 0.9 on real clips
_CONVERGED_CHI2, _FIRST_STEPS, _MOST_STEPS = 0.1, 3, 15
_MAX_TILT_SIGMA = math.radians(2.5)
_MAX_MEAN_ACCELERATION = 3.0  # more is likelier gravity, seen through a wrong mount
_MAX_SPEED_SIGMA, _MAX_RELATIVE_SPEED_SIGMA = 0.08, 0.15
# Between a room and a road, and its sigma in the logarithm.
_USUAL_DEPTH, _USUAL_DEPTH_SIGMA = 15.0, 1.0
_LEAST_PARALLAX = 0.1  # over the window; with less, waiting costs little


def _converged(fit: StartupFit, steps: int = _MOST_STEPS) -> StartupFit:
    return converge(fit, steps, _CONVERGED_CHI2)[0]


def _mean_speed(fit: StartupFit) -> float:
    path = np.linalg.norm(np.diff(fit.clones.poses[:, :3, 3], axis=0), axis=1).sum()
    return path * NS_PER_S / (fit.clones.stamps_ns[-1] - fit.clones.stamps_ns[0])


@dataclass(frozen=True, eq=False)
class Solution:
    """The best minimum, and the filter that has had its update there."""

    fit: StartupFit
    filter: Filter
    rivals_sigma: float  # of the speed, from the other minima that are still alive

    @property
    def _span_s(self) -> float:
        return (self.fit.clones.stamps_ns[-1] - self.fit.clones.stamps_ns[0]) / NS_PER_S

    @property
    def _speed_sigma(self) -> float:
        variance = np.linalg.eigvalsh(self.filter.inertial_covariance[VELOCITY, VELOCITY])[-1]
        return math.sqrt(variance + self.rivals_sigma**2)

    @property
    def is_plausible(self) -> bool:
        motion, covariance = self.filter.motion, self.filter.inertial_covariance
        change = np.linalg.norm(motion.velocity - self.fit.trial.state.velocity)
        late_ns = self.filter.time_offset_ns - self.fit.problem.sensors.time_offset_ns
        return bool(
            np.linalg.eigvalsh(covariance[:2, :2])[-1] < _MAX_TILT_SIGMA**2
            and abs(late_ns) < CLOCK_REACH_NS
            and change < _MAX_MEAN_ACCELERATION * self._span_s
            and (np.abs(motion.gyro_bias) < 2.5 * START_SIGMAS[GYRO_BIAS]).all()
            and (np.abs(motion.accel_bias) < 5 * START_SIGMAS[ACCEL_BIAS]).all()
        )

    def knows_speed(self, has_scale: bool) -> bool:
        """One camera without a map must know it relatively: too small a scale looks precise."""
        relative = _MAX_RELATIVE_SPEED_SIGMA * _mean_speed(self.fit)
        return self._speed_sigma < max(relative, _MAX_SPEED_SIGMA * has_scale)

    def likely_speed(self) -> tuple[float, float] | None:
        """A speed and its sigma as a share, from the IMU and from how far things usually are.

        None unless the camera clearly travels.
        """
        fit, speed = self.fit, _mean_speed(self.fit)
        first = math.hypot(*fit.trial.state.velocity)
        nearness = float(np.median(fit.update.rows.points[fit.misfits < 1, 2]))
        if not min(speed, first) * self._span_s * nearness > _LEAST_PARALLAX:
            return None
        gained = max(self._speed_sigma**-2 - START_SIGMAS[VELOCITY][0] ** -2, 0.0)
        information = gained * speed**2 / INFLATION + _USUAL_DEPTH_SIGMA**-2
        factor = (_USUAL_DEPTH * nearness) ** (_USUAL_DEPTH_SIGMA**-2 / information)
        return float(first * factor), information**-0.5


class WindowSolver:
    def __init__(self, sensors: Sensors, window: Window, answer: MapAnswer | None) -> None:
        self._sensors, self._window, self._answer = sensors, window, answer
        self._stamps_ns = [frame.stamp_ns for frame in window.frames]
        self._is_short = self._stamps_ns[-1] - self._stamps_ns[0] < SHORT_SPAN_NS
        self._clone = self._stamps_ns.index(answer.stamp_ns) if answer else 0
        rows = window.rows_not_of(answer.points.track_ids) if answer else None
        self._free_tracks = functools.lru_cache(2)(
            lambda *cameras: window.free_observations(Rig(cameras), rows)
        )

    def solve(self) -> Solution | None:
        """Fit the window, and free any group of the calibration that proves wrong in it."""
        sensors = self._sensors
        # Over a short span, turning passes for travel, and half of the tracks fit the wrong one.
        least_sound_share = _CLEAR_SOUND_SHARE if self._is_short else 1 - _CLEAR_SOUND_SHARE
        problem = self._problem(sensors, sensors.released)
        if not (minima := self._minima(problem)):
            return None
        if mended := self._with_wrong_groups_free(minima[0], least_sound_share):
            minima = [mended]
        if minima[0].sound_share < least_sound_share:
            return None
        filter_ = self._updated_filter(minima[0])
        # An update that leaves the fit far behind has not converged.
        is_settled = not filter_.calibration.has_moved_far
        return Solution(minima[0], filter_, _rivals_sigma(minima)) if is_settled else None

    def at_speed(self, solution: Solution, speed: float) -> Solution:
        """The solution at another scale, with that speed as a prior."""
        problem, trial = solution.fit.problem, solution.fit.trial
        velocity = speed * trial.state.velocity / np.linalg.norm(trial.state.velocity)
        problem = replace(problem, speed=SpeedPrior(velocity, _MAX_RELATIVE_SPEED_SIGMA * speed))
        fit = _converged(problem.at(trial._replace(state=replace(trial.state, velocity=velocity))))
        return Solution(fit, self._updated_filter(fit), 0.0)

    def _problem(self, sensors: Sensors, free: set[str]) -> StartupProblem:
        return StartupProblem(sensors, self._stamps_ns, self._observations, free)

    def _minima(self, problem: StartupProblem, changes: Array | None = None) -> list[StartupFit]:
        """The minima below the two likeliest first guesses, the best first."""
        calibration = problem.calibration
        changes = calibration.no_changes() if changes is None else changes
        sensors = problem.sensors.with_rig(calibration.changed(changes))
        trials = (Trial(state, changes) for state in states_in_motion(sensors, self._window.frames))
        fits = [problem.at(self._placed(problem, trial)) for trial in trials]
        fits = [_converged(fit, _FIRST_STEPS) for fit in sorted(fits, key=lambda f: f.cost)[:2]]
        fits.sort(key=lambda fit: fit.cost)
        return [*map(_converged, fits[:1]), *fits[1:]]

    def _with_wrong_groups_free(self, stated: StartupFit, least_share: float) -> StartupFit | None:
        """The fit with all groups free shows which are wrong. None if it shows no more of them."""
        sensors, calibration = self._sensors, stated.problem.calibration
        is_sound = stated.sound_share > _CLEAR_SOUND_SHARE
        if is_sound and self._is_one_view():
            return None  # a free lens would only take up the error between two cameras
        lenses = {each.name for each in calibration.lenses}
        gross = {MOUNT_TURN, *lenses} - sensors.released
        wide = self._problem(sensors.doubting(gross), {p.name for p in calibration.parameters})
        fit = wide.at(stated.trial)
        information, gradient = fit.equations
        gain = gradient @ np.linalg.solve(information, gradient)
        # By chance, freeing a value gains at most 1 on average.
        if gain < len(stated.trial.changes) and is_sound:
            return None
        fit = _converged(fit)
        if fit.sound_share <= _CLEAR_SOUND_SHARE:
            guess = wide.calibration.no_changes([*map(other_lens, sensors.rig.cameras)])
            fit = min([fit, *self._minima(wide, guess)], key=lambda fit: fit.cost)
        if fit.sound_share <= least_share:
            return None
        wrong = self._updated_filter(fit).calibration.released_names
        # Until the turning has changed, a clock that is far off passes for a turned mount.
        may_be_clock = CLOCK in wrong - sensors.released or not is_sound
        if self._is_short and MOUNT_TURN in wrong & gross and may_be_clock:
            return None
        mended = stated if wrong == sensors.released else self._with_only(wrong, gross, fit)
        # A lens can bend the window while it is too near its tolerance for clear odds.
        if fit.cost < _UNEXPLAINED * mended.cost and not lenses <= wrong:
            with_lenses = self._with_only(wrong | lenses, gross, fit)
            # In the first second, a turned mount passes for a wrong lens.
            with_mount = self._with_only(wrong | {MOUNT_TURN}, gross, fit)
            if with_lenses.cost < min(_UNEXPLAINED * mended.cost, with_mount.cost):
                mended = with_lenses
        return mended if mended.cost < stated.cost and mended.sound_share > least_share else None

    def _is_one_view(self) -> bool:
        motion = pixel_motion(self._window.frames[0], self._window.frames[-1])
        least_px = _LENS_SWEEP_RAD * self._sensors.rig.lead.focal_px
        return self._answer is None and len(motion) > 0 and float(np.median(motion)) < least_px

    def _with_only(self, free: set[str], gross: set[str], wide: StartupFit) -> StartupFit:
        """The wide fit again, with all groups but these held."""
        sensors = self._sensors.doubting(gross & free).releasing(free)
        return _converged(self._problem(sensors, free).at(wide.trial))

    def _placed(self, problem: StartupProblem, trial: Trial) -> Trial:
        """The trial with the tilt that the answer implies, and the anchor that goes with it."""
        if self._answer is None:
            return trial
        rig, state = problem.calibration.changed(trial.changes), trial.state
        T_map_imu = self._answer.T_map_camera @ invert(rig.lead.T_imu_camera)
        T_world_imu = problem.roll_out(state, rig)[0].poses[self._clone]
        R_world_map = level_anchor(T_world_imu, T_map_imu)[:3, :3]
        tilt = make_transform(R_world_map @ T_map_imu[:3, :3] @ T_world_imu[:3, :3].T, np.zeros(3))
        state = replace(state, T_world_imu=tilt @ state.T_world_imu)
        T_world_imu = problem.roll_out(state, rig)[0].poses[self._clone]
        return Trial(state, trial.changes, level_anchor(T_world_imu, T_map_imu))

    def _observations(self, rig: Rig, T_world_map: Array | None, poses: Array) -> Observations:
        free, answer, clone = self._free_tracks(*rig.cameras), self._answer, self._clone
        if answer is None or T_world_map is None:
            return free
        matched, _ = self._window.matched_observations(
            rig, answer, clone, T_world_map, poses[clone]
        )
        return join_observations(free, matched)

    def _updated_filter(self, fit: StartupFit) -> Filter:
        """A filter that has run through the frames, and had its update linearized at the fit."""
        problem, trial, view = fit.problem, fit.trial, None
        inertial = slice(INERTIAL_SIZE)
        filter_ = Filter(
            problem.sensors, trial.state, np.linalg.inv(problem.prior[inertial, inertial])
        )
        filter_.state.mean[filter_.state.slice(filter_.inertial)] = -fit.prior_error[inertial]
        filter_.calibration.start_beyond(trial.changes)
        for stamp_ns in self._stamps_ns:
            filter_.propagate(stamp_ns)
            filter_.clone_pose(stamp_ns)
        weights = fit.weights * (fit.misfits < _OUTLIER_MISFIT)
        information, gradient = filter_.linearize(fit.observations).information(weights)
        if self._answer is not None and trial.T_world_map is not None:
            filter_.set_anchor(trial.T_world_map, 0)
            view = MapView(self._clone, information[:6, :6], np.nan_to_num(self._answer.map_sigma))
        filter_.update_views(information, gradient, view)
        return filter_


def _rivals_sigma(minima: list[StartupFit]) -> float:
    """How far the minima's speeds lie from the best one's, by their probabilities."""
    gaps = np.array([[_mean_speed(fit) - _mean_speed(minima[0])] for fit in minima])
    log_odds = np.array([-0.5 * fit.cost for fit in minima])
    weights = weights_of_minima(log_odds, gaps, np.eye(1) / _MAX_SPEED_SIGMA**2)
    return math.sqrt(weights @ gaps[:, 0] ** 2)
