"""The filter: which blocks its state has, and how they move.

The world frame is the filter's own: z-up, with its origin where the filter started. The anchor is
T_world_map. docs/derivations.md has the equations.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base import NS_PER_S, Array
from ...geometry import (
    Observations,
    PointUpdate,
    Rig,
    chi2_limit,
    invert,
    pivoted_root,
    twist_to_pose_error,
)
from .blocks import Clones, Inertial, Pose
from .calibration import Calibration
from .map_error import MapError
from .propagation import INERTIAL_SIZE, POSE, InertialState
from .sensors import Sensors
from .state import DivergedError, State
from .views import at_their_times, with_calibration

# Before its first update, a new anchor is this uncertain in x, y, z and yaw.
WIDE_SIGMAS = np.array([2.0, 2.0, 2.0, math.radians(10)])
# Far out, since the errors of real answers have heavier tails than a Gaussian.
SOUND_ANSWERS_REFUSED = 1e-6
_POSE_BY_INERTIAL = np.eye(INERTIAL_SIZE)[POSE]


class MapView(NamedTuple):
    """What one answer has seen of the map."""

    clone: int
    information: Array  # on the anchor's twist
    map_sigma: Array  # the error that the landmarks in view share: metres, radians


def new_anchor_covariance(position: Array, tilt_sigma: float, sigmas: Array = WIDE_SIGMAS) -> Array:
    """The covariance of the twist of an anchor that pivots about `position`."""
    root = np.linalg.solve(
        twist_to_pose_error(position), np.diag([*sigmas[:3], tilt_sigma, tilt_sigma, sigmas[3]])
    )
    return root @ root.T


def compress(information: Array, gradient: Array) -> tuple[Array, Array]:
    """R and Qᵀr of the thin QR decomposition of a stacked Jacobian H, from HᵀH and Hᵀr.

    R is the Cholesky factor of HᵀH, so the tall H is never built. Pivoting drops its null space.
    """
    tolerance = 1e-12 * information.diagonal().max()
    root = pivoted_root(np.column_stack([information, gradient]), tolerance)
    return root[:, :-1], root[:, -1]


class Filter:
    def __init__(self, sensors: Sensors, motion: InertialState, covariance: Array) -> None:
        self.sensors, self.angular_velocity = sensors, np.zeros(3)
        self._cloned: InertialState | None = None
        state = self.state = State()
        self.inertial = state.add(Inertial(motion), covariance)
        self.calibration = Calibration(state, sensors)
        self.anchor = state.add(Pose(), np.zeros((6, 6)))
        self.clones = state.add(Clones(), np.zeros((0, 0)))
        self._map_error = MapError(state)

    @property
    def motion(self) -> InertialState:
        return self.inertial.value

    @property
    def time_offset_ns(self) -> int:
        return round(self.calibration.clock.value[0] * NS_PER_S)

    @property
    def rig(self) -> Rig:
        return self.calibration.rig

    @property
    def inertial_covariance(self) -> Array:
        """The inertial block's covariance, given that the held calibration is right."""
        return self.state.covariance_if_held(self.inertial)

    @property
    def tilt_variance(self) -> float:
        """The variances of roll and pitch, summed."""
        return float(self.inertial_covariance[:2, :2].trace())

    @property
    def pose_covariance(self) -> Array:
        """The covariance of the anchor and the clones, given that the held calibration is right."""
        return self.state.covariance_if_held(self.anchor, self.clones)

    @property
    def view_columns(self) -> Array:
        """The state's columns of the unknowns that `linearize` differentiates by."""
        return self.state.columns(self.anchor, self.clones, *self.calibration.of_views)

    @property
    def twist_rate(self) -> Array:
        return self.sensors.motion.twist_rate(self.motion)

    def propagate(self, image_stamp_ns: int) -> None:
        model, start_ns = self.sensors.motion, self.motion.stamp_ns
        step = model.propagate(self.motion, image_stamp_ns + self.time_offset_ns, self.rig)
        self.inertial.value, self.angular_velocity = step.state, step.angular_velocity
        if self._cloned is not None:  # the readings after the newest clone have now come too
            self.clones.rates[-1], self._cloned = model.twist_rate(self._cloned), None
        J = self.state.jacobian({self.inertial: step.transition})
        J[:, self.state.slice(self.calibration.scale)] = step.by_scale
        self.state.transform(self.inertial, J, step.noise)
        self.calibration.wander((step.state.stamp_ns - start_ns) / NS_PER_S)

    def pose_jacobian(self, clone: int | None = None) -> Array:
        """The twist of a clone, or of the pose at the latest image, by the error state."""
        if clone is not None:
            return self.state.jacobian({self.clones: self.clones.jacobian(clone)})
        return self.state.jacobian(
            {
                self.inertial: _POSE_BY_INERTIAL,
                self.calibration.clock: self.twist_rate[:, None],
            }
        )

    def motion_jacobian(self) -> Array:
        """The twist of the pose at the state's own stamp, on the IMU's clock."""
        return self.state.jacobian({self.inertial: _POSE_BY_INERTIAL})

    def clone_pose(self, image_stamp_ns: int) -> None:
        J, motion = self.pose_jacobian(), self.motion
        self.clones.append(image_stamp_ns, motion.T_world_imu, self.twist_rate)
        self.state.extend(self.clones, J)
        self._cloned = motion

    def camera_pose(self, clone: int) -> Array:
        """T_world_camera of the camera that asks the map."""
        return self.clones.poses[clone] @ self.rig.lead.T_imu_camera

    def drop_oldest_clone(self) -> None:
        self.clones.drop_oldest()
        self.state.marginalize(self.clones, np.arange(6))

    def set_anchor(self, T_world_map: Array, clone: int, sigmas: Array = WIDE_SIGMAS) -> None:
        """A new anchor shares the clone's errors of position and yaw, and adds its own."""
        position = self.clones.poses[clone, :3, 3]
        to_error = twist_to_pose_error(position)
        shared = np.linalg.solve(to_error, np.diag([1.0, 1, 1, 0, 0, 1]) @ to_error)
        tilt_sigma = math.radians(self.sensors.config.map_tilt_sigma_deg)
        own = new_anchor_covariance(position, tilt_sigma, sigmas)
        self.state.transform(self.anchor, shared @ self.pose_jacobian(clone), own)
        self.anchor.value = T_world_map
        self._map_error.forget()

    def try_anchor(
        self, T_world_map: Array, clone: int, sigmas: Array, accepts: Callable[[], bool]
    ) -> bool:
        """Set a new anchor, and put the old one back unless `accepts` takes an update with it."""
        before = self.anchor.value, self.state.P.copy(), self.state.mean.copy()
        self.set_anchor(T_world_map, clone, sigmas)
        if not (is_accepted := accepts()):
            self.anchor.value, self.state.P, self.state.mean = before
        return is_accepted

    def add_anchor_noise(self, variances: Array) -> None:
        """Add independent errors of position and rotation, pivoting about the robot."""
        to_twist = np.linalg.inv(twist_to_pose_error(self.motion.T_world_imu[:3, 3]))
        self.state.add_noise(self.anchor, (to_twist * variances) @ to_twist.T)

    def world_covariance(self) -> Array:
        J = twist_to_pose_error(self.motion.T_world_imu[:3, 3]) @ self.pose_jacobian()
        return self.state.spread(J)

    def map_pose(
        self, clone: int | None = None, of_camera: bool = False, if_held: bool = False
    ) -> tuple[Array, Array]:
        """The IMU's or the lead camera's pose in the map, and its covariance. Needs an anchor."""
        T, J = self.map_pose_jacobian(clone, of_camera)
        return T, (self.state.spread_if_held if if_held else self.state.spread)(J)

    def map_pose_jacobian(
        self, clone: int | None = None, of_camera: bool = False
    ) -> tuple[Array, Array]:
        """The pose that `map_pose` gives, and the derivative of its `pose_error` by the state."""
        assert self.anchor.value is not None
        T = self.motion.T_world_imu if clone is None else self.clones.poses[clone]
        J, R = self.pose_jacobian(clone), T[:3, :3]
        J[:, self.state.slice(self.anchor)] = -np.eye(6)
        T = T @ self.rig.lead.T_imu_camera if of_camera else T
        J = twist_to_pose_error(T[:3, 3]) @ J
        if of_camera:
            J[:3, self.state.slice(self.calibration.place)] = R
            J[3:, self.state.slice(self.calibration.turn)] = R
        T_map_world = invert(self.anchor.value)
        J = (T_map_world[:3, :3] @ J.reshape(2, 3, -1)).reshape(6, -1)
        return T_map_world @ T, J

    def linearize(self, observations: Observations) -> PointUpdate:
        views = observations, self.rig, self.clones
        return with_calibration(at_their_times(*views), *views)

    def gated_misfits(self, update: PointUpdate, map_error: Array | float = 0.0) -> Array:
        """`map_error` is a covariance that adds to the anchor's."""
        columns = self.view_columns
        covariance = self.state.P.take(columns, axis=0).take(columns, axis=1)
        covariance[:6, :6] += map_error
        mean = self.state.mean[columns]
        return update.gated_misfits(covariance + np.outer(mean, mean))

    def passes_gate(self, information: Array, gradient: Array, map_error: Array) -> bool:
        """Whether normal equations over `view_columns` fit the state, as one measurement."""
        H, residual = self._rows(information, gradient)
        by_anchor = H[:, self.state.slice(self.anchor)]
        chi2 = self.state.chi2(H, residual, by_anchor @ map_error @ by_anchor.T)
        return chi2 <= chi2_limit(max(len(H), 1), SOUND_ANSWERS_REFUSED)

    def update_views(
        self, information: Array, gradient: Array, view: MapView | None = None
    ) -> None:
        """Apply measurements of the unknowns of `linearize`, given as HᵀH and Hᵀr.

        Those of the map come with their `view` of it, and then allow for its error there.
        """
        in_view = self._map_error_columns(view) if view else ()
        H, residual = self._rows(information, gradient)
        for columns in in_view:
            H[:, columns] = H[:, self.state.slice(self.anchor)]
        if len(H):
            self.state.update(H, residual)
            while self.calibration.release_one():
                pass

    def _map_error_columns(self, view: MapView) -> Array:
        T_world_camera = self.camera_pose(view.clone)
        # Lines or one wall leave directions free; there the map errs no more than a new anchor.
        widest = new_anchor_covariance(T_world_camera[:3, 3], WIDE_SIGMAS[3])
        information = view.information + np.linalg.inv(widest)
        return self._map_error.columns_in_view(information, view.map_sigma, T_world_camera)

    def _rows(self, information: Array, gradient: Array) -> tuple[Array, Array]:
        if not np.isfinite(information.sum() + gradient.sum()):
            raise DivergedError
        if not information.diagonal().max() > 0:
            return np.zeros((0, len(self.state))), np.zeros(0)
        R, residual = compress(information, gradient)
        H = np.zeros((len(R), len(self.state)))
        H[:, self.view_columns] = R
        return H, residual
