"""The calibration as part of the state.

A stated value is either right, or off by an amount that a wide prior covers. The filter runs with
the wide prior, and holds each group at its stated value until the data favour releasing it. So an
exact calibration costs no accuracy, and the covariance still has all that the motion has not shown.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array, block_diagonal
from ...geometry import (
    CLOCK,
    MOUNT_PLACE,
    MOUNT_TURN,
    READOUT,
    SCALE,
    Camera,
    Rig,
    chi2_limit,
    generalized_eigh,
    lens_group,
    place_group,
    solve_lower_columns,
    with_error,
)
from .blocks import Vector
from .sensors import USUAL_TURN_SIGMA, Sensors
from .state import DivergedError, State

_LOG_ODDS_TO_RELEASE = math.log(1000)
# Within these of where a filter started, its early linearizations were sound.
LINEAR_OFFSET_S, LINEAR_TURN, _LINEAR_FOCAL_SHARE = 0.025, math.radians(3), 0.04
_DOUBT_INFLATION = 9.0  # on the variances of a value that may be of another camera or rig
_FALSE_MOVE = 0.05
_UNFOLDING_STEPS = np.arange(0, 0.3, 0.02)
_CLOCK_WALK = 3e-4  # seconds, in one second


@dataclass(eq=False)
class Parameter(Vector):
    name: str
    prior: Array  # the covariance of a value that is off
    tolerance: Array  # of the estimate of one that is right, from errors that tracks share
    hold: Array  # how far it gives while held; zero unless even good values are seldom exact


def _squared(*sigmas: float) -> Array:
    return np.diag(np.square(sigmas))


def _lens_covariance(camera: Camera, focal: float, centre: float, k1: float, k2: float) -> Array:
    """The intrinsics' covariance, from shares of the focal length and a usual lens's terms."""
    terms = (unit * sigma for unit, sigma in zip(camera.term_units, (k1, k2), strict=False))
    return _squared(*focal * camera.intrinsics[:2], *[centre * camera.focal_px] * 2, *terms)


def _lens_prior(camera: Camera, stated: Camera) -> Array:
    """The focal lengths err together. If the image was resized, so does the principal point."""
    intrinsics, index = camera.intrinsics, np.arange(len(camera.intrinsics))
    focal = 0.03 * intrinsics * (index < 2)
    zoom = math.log(stated.apparent_zoom) * intrinsics * (index < 4)
    own = _lens_covariance(camera, 0.004, 0.015, 0.05, 0.02)
    return own + np.outer(focal, focal) + np.outer(zoom, zoom)


def _lens(name: str, camera: Camera, stated: Camera) -> Parameter:
    tolerance = _lens_covariance(camera, 0.005, 0.005, 0.008, 0.008)
    return Parameter(
        camera.intrinsics, name, _lens_prior(camera, stated), tolerance, tolerance / 100
    )


def _covers(camera: Camera, intrinsics: Array) -> bool:
    return len(camera.with_intrinsics(intrinsics).view_bearings) >= len(camera.view_bearings)


def _parameter(name: str, value: object, *sigmas: ArrayLike) -> Parameter:
    """A parameter from the sigmas of its prior, its tolerance and its hold."""
    start, *rows = np.broadcast_arrays(np.array(value, float, ndmin=1), *sigmas)
    return Parameter(start.copy(), name, *(_squared(*row) for row in rows))


class _HeldGroups:
    """Weighs all held groups at once, since this follows every update."""

    def __init__(self, parameters: tuple[Parameter, ...]) -> None:
        self.parameters = parameters
        self._starts = np.cumsum([0, *(each.size for each in parameters[:-1])])
        self._tolerance = block_diagonal([each.tolerance for each in parameters])
        self._is_own = block_diagonal([np.ones_like(each.prior) for each in parameters])
        self._log_priors = [np.linalg.slogdet(p.prior + p.tolerance)[1] for p in parameters]

    def log_odds(self, offsets: Array, covariance: Array) -> Array:
        """The odds that each group is off while the others are right, from the free estimates."""
        information = np.linalg.inv(covariance + self._tolerance)
        root, pull = information * self._is_own, information @ offsets[:, None]
        try:
            root = np.linalg.cholesky(root)
        except np.linalg.LinAlgError:
            raise DivergedError from None
        solve_lower_columns(root, pull)
        terms = pull[:, 0] ** 2 - 2 * np.log(root.diagonal())
        return 0.5 * (np.add.reduceat(terms, self._starts) - self._log_priors)

    def is_observed(self, index: int, offsets: Array, covariance: Array) -> bool:
        """Whether the data have halved that group's variance along its offset.

        Where the motion shows nothing, errors of linearization still walk the estimate, slowly.
        """
        parameter, start = self.parameters[index], self._starts[index]
        own = slice(start, start + parameter.size)
        offset, information = offsets[own], np.linalg.inv(covariance)[own, own]
        of_prior = offset @ np.linalg.solve(parameter.prior, offset)
        return bool(offset @ information @ offset > 2 * of_prior)


class Calibration:
    """`rig` is the present estimate. The mount moves all cameras, pivoting about the lead one."""

    def __init__(self, state: State, sensors: Sensors) -> None:
        self._state, rig = state, sensors.rig
        self._start = self._rig = rig
        degree, lever = math.radians(1), np.linalg.norm(rig.lead.T_imu_camera[:3, 3])
        place_sigma = math.hypot(sensors.mount_place_sigma, 0.03 * lever)
        self.clock = _parameter(CLOCK, rig.time_offset_s, 0.05, 0.0015, 0.05)
        self.scale = _parameter(SCALE, rig.accelerometer_scale, 0.015, 0.004, 0.0)
        self.place = _parameter(MOUNT_PLACE, np.zeros(3), place_sigma, 0.015, 0.0)
        self.turn = _parameter(MOUNT_TURN, np.zeros(3), USUAL_TURN_SIGMA, 0.25 * degree, 0.0)
        self.turn.prior += sensors.turn_covariance
        self.readout = _parameter(READOUT, rig.readout_s, 0.02, 0.001, 0.0)
        self.lenses = [
            _lens(lens_group(k), camera, sensors.stated.cameras[k])
            for k, camera in enumerate(rig.cameras)
        ]
        sigmas = np.repeat([0.002, 0.3 * degree], 3)
        self.further = [
            _parameter(place_group(k), 0, sigmas, sigmas / 10, sigmas / 2)
            for k in range(1, len(rig.cameras))
        ]
        # What an observation depends on, in the order of `with_calibration`.
        self.of_views = [self.readout, self.place, self.turn, *self.lenses, *self.further]
        self.parameters = [self.clock, self.scale, *self.of_views]
        self._first = {each: each.value for each in self.parameters}
        self._linear_ranges = dict.fromkeys(self.lenses, _LINEAR_FOCAL_SHARE * rig.lead.focal_px)
        self._linear_ranges |= {self.clock: LINEAR_OFFSET_S, self.turn: LINEAR_TURN}
        self._stated = dict(self._first)
        for each in self.parameters:
            # Stated sigmas are void once their values are wrong or in doubt.
            if each.name in sensors.stated.sigmas.keys() - sensors.released - sensors.doubted:
                stated = _squared(*sensors.stated.sigmas[each.name][: each.size])
                if each is self.clock:  # drivers change it from one boot to the next
                    each.hold = np.maximum(stated, each.tolerance)
                else:
                    each.prior = stated
            each.prior = each.prior * (_DOUBT_INFLATION if each.name in sensors.doubted else 1)
            state.add(each, each.prior)
            if each.name not in sensors.released:
                state.hold(each, each.hold)
        self._values = self._joined_values()
        self._held: _HeldGroups | None = None

    @property
    def released(self) -> list[Parameter]:
        return [each for each in self.parameters if each not in self._state.held]

    @property
    def released_names(self) -> set[str]:
        return {each.name for each in self.released}

    @property
    def rig(self) -> Rig:
        """The estimated rig, but for the clock offset, which changes with every update."""
        if (values := self._joined_values()) != self._values:
            self._values = values
            self._rig = self.rig_with({each: each.value for each in self.parameters})
        return self._rig

    def rig_with(self, values: dict[Parameter, Array]) -> Rig:
        mounts = [camera.T_imu_camera for camera in self._start.cameras]
        mounts[1:] = map(with_error, mounts[1:], (values[each] for each in self.further))
        moved = with_error(mounts[0], np.append(values[self.place], values[self.turn]))
        cameras = tuple(
            replace(camera.with_intrinsics(values[lens]), T_imu_camera=T)
            for camera, lens, T in zip(self._start.cameras, self.lenses, mounts, strict=True)
        )
        return replace(
            self._start,
            cameras=cameras,
            time_offset_s=float(values[self.clock][0]),
            readout_s=float(values[self.readout][0]),
            accelerometer_scale=tuple(values[self.scale].tolist()),
        ).remounted(moved)

    @property
    def has_moved_far(self) -> bool:
        """Whether a value has clearly left the range in which the first updates were linear."""
        for each, limit in self._linear_ranges.items():
            moves = np.abs(each.value - self._first[each])[:4]
            if moves.max() > limit:
                variances = self._state.covariance(each).diagonal()[:4]
                if (moves**2 > np.maximum(limit**2, chi2_limit(1, _FALSE_MOVE) * variances)).any():
                    return True
        return False

    def are_in(self, names: Collection[str]) -> Array:
        """For each value of all groups, whether its group has one of these names."""
        return np.concatenate([[each.name in names] * each.size for each in self.parameters])

    def no_changes(self, but_of_lenses: Sequence[Array] = ()) -> Array:
        """A change for each value of all groups."""
        given = dict(zip(self.lenses, but_of_lenses, strict=False))
        return np.concatenate([given.get(p, np.zeros(p.size))[: p.size] for p in self.parameters])

    def changed(self, changes: Array) -> Rig:
        """The rig with these changes. Unchanged cameras stay the same objects, for caches."""
        parts = self._parts(changes)
        rig = self.rig_with({each: each.value + part for each, part in parts.items()})
        is_moved = any(parts[each].any() for each in self.of_views if each is not self.readout)
        return rig if is_moved else replace(rig, cameras=self._start.cameras)

    def unfolded(self, changes: Array, earlier: Array) -> Array:
        """Where a lens folds back, every miss is small in pixels, which would draw a fit there.

        Its highest term is raised until it covers the image again, as a real barrel lens's is.
        """
        parts, fallbacks = self._parts(changes), self._parts(earlier)
        for lens, camera in zip(self.lenses, self._start.cameras, strict=True):
            if parts[lens].any():
                highest = np.eye(lens.size)[-1] * camera.term_units[-1]
                raised = parts[lens] + _UNFOLDING_STEPS[:, None] * highest
                sound = (each for each in raised if _covers(camera, lens.value + each))
                parts[lens] = next(sound, fallbacks[lens])
        return np.concatenate([*parts.values()])

    def start_beyond(self, changes: Array) -> None:
        """Start from a fit's values, while the priors stay about the stated ones."""
        for each, change in self._parts(changes).items():
            each.value = self._first[each] = each.value + change
            self._state.mean[self._state.slice(each)] = -change
            if each in self._state.held:
                self._state.hold(each, each.hold, change)

    def _parts(self, changes: Array) -> dict[Parameter, Array]:
        ends = np.cumsum([each.size for each in self.parameters[:-1]])
        return dict(zip(self.parameters, np.split(changes, ends), strict=True))

    def hand_over(self, sensors: Sensors) -> None:
        """Make the released groups' estimates what the next filter starts from."""
        sensors.rig = self.rig_with(self._stated | {each: each.value for each in self.released})
        sensors.released = sensors.released | self.released_names

    def wander(self, seconds: float) -> None:
        """Clocks drift, and automatic exposure moves the middle of an image's time."""
        self._state.add_noise(self.clock, np.array([[_CLOCK_WALK**2 * seconds]]))

    def free_value(self, parameter: Parameter) -> Array:
        """The estimate if no stated value is believed."""
        return parameter.value + self._state.mean[self._state.slice(parameter)]

    def sigmas(self, parameter: Parameter) -> Array:
        covariance = self._state.spread(self._state.jacobian({parameter: np.eye(parameter.size)}))
        return np.sqrt((covariance + parameter.tolerance).diagonal())

    def bias_spread(self, J: Array) -> Array:
        """What the errors that all tracks share add to J times the state, through the estimates."""
        spread = np.zeros((len(J), len(J)))
        for each in self.released:
            cross = self._state.P[self._state.slice(each)] @ J.T
            gain = np.linalg.solve(self._state.covariance(each), cross)
            spread += gain.T @ each.tolerance @ gain
        return spread

    def is_unseen(self, parameter: Parameter) -> bool:
        """Whether the data have failed to halve its sigma, along any direction."""
        return bool(
            generalized_eigh(self._state.covariance(parameter), parameter.prior)[0][-1] > 0.25
        )

    def release_one(self, least_log_odds: float = _LOG_ODDS_TO_RELEASE) -> bool:
        """Release the group with the best odds of being off while the others are right, if clear.

        The odds are the ratio of the prior's density at the stated value to the posterior's.
        """
        held = tuple(each for each in self.parameters if each in self._state.held)
        if not held:
            return False
        if self._held is None or self._held.parameters != held:
            self._held = _HeldGroups(held)
        offsets = np.concatenate([each.value - self._stated[each] for each in held])
        offsets += self._state.mean[self._state.columns(*held)]
        covariance = self._state.covariance(*held)
        log_odds = self._held.log_odds(offsets, covariance)
        for k in np.argsort(-log_odds)[: np.count_nonzero(log_odds >= least_log_odds)]:
            if self._held.is_observed(k, offsets, covariance):
                self._state.release(held[k])
                return True
        return False

    def _joined_values(self) -> bytes:
        return b"".join(each.value.tobytes() for each in self.parameters[1:])
