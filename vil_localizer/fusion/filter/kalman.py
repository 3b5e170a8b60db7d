"""The filter: which blocks its state has, and how they move.

The world frame is the filter's own: z-up, with its origin where the filter started. The anchor is
T_world_map. docs/derivations.md has the equations.
"""

import math

import numpy as np

from ..._base import NS_PER_S, Array
from ...geometry import (
    Observations,
    PointUpdate,
    Rig,
    invert,
    pivoted_root,
    twist_to_pose_error,
)
from .blocks import Clones, Inertial, Pose
from .calibration import Calibration
from .propagation import ACCEL_BIAS, INERTIAL_SIZE, POSE, InertialState
from .sensors import Sensors
from .state import DivergedError, State
from .views import linearize, twist_rate

# Before its first update, a new anchor is this uncertain in x, y, z and yaw.
WIDE_SIGMAS = np.array([2.0, 2.0, 2.0, math.radians(10)])
_POSE_BY_INERTIAL = np.eye(INERTIAL_SIZE)[POSE]


def new_anchor_covariance(position: Array, tilt_sigma: float, sigmas: Array = WIDE_SIGMAS) -> Array:
    """Of the twist of an anchor that pivots about `position`."""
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
        """If what is held of the calibration is right."""
        return self.state.covariance_if_held(self.inertial)

    @property
    def tilt_variance(self) -> float:
        """Of roll and pitch together."""
        return float(self.inertial_covariance[:2, :2].trace())

    @property
    def pose_covariance(self) -> Array:
        """Of the anchor, then the clones, if what is held of the calibration is right."""
        return self.state.covariance_if_held(self.anchor, self.clones)

    @property
    def view_columns(self) -> Array:
        """Those of the unknowns of `linearize`."""
        return self.state.columns(self.anchor, self.clones, *self.calibration.of_views)

    def propagate(self, image_stamp_ns: int) -> None:
        imu, scale, start_ns = self.sensors.imu, self.calibration.scale, self.motion.stamp_ns
        step = self.sensors.propagate(
            self.motion, image_stamp_ns + self.time_offset_ns, scale.value
        )
        self.inertial.value, self.angular_velocity = step.state, step.angular_velocity
        samples = imu.between(start_ns, step.state.stamp_ns)
        if self._cloned is not None:  # the samples after it have now come too
            self.clones.rates[-1], self._cloned = twist_rate(self._cloned, imu), None
        # Over one step, an error of scale acts as a bias does.
        by_scale = -step.transition[:, ACCEL_BIAS] * (samples[:, 4:].sum(axis=0) / len(samples))
        by_scale[ACCEL_BIAS] = 0.0
        J = self.state.jacobian({self.inertial: step.transition, scale: by_scale})
        self.state.transform(self.inertial, J, step.noise)
        self.calibration.wander((step.state.stamp_ns - start_ns) / NS_PER_S)

    def pose_jacobian(self, clone: int | None = None) -> Array:
        """The twist of a clone, or of the pose at the latest image, by the error state."""
        if clone is not None:
            return self.state.jacobian({self.clones: self.clones.jacobian(clone)})
        return self.state.jacobian(
            {
                self.inertial: _POSE_BY_INERTIAL,
                self.calibration.clock: twist_rate(self.motion, self.sensors.imu)[:, None],
            }
        )

    def motion_jacobian(self) -> Array:
        """The twist of the pose at the state's own stamp, on the IMU's clock."""
        return self.state.jacobian({self.inertial: _POSE_BY_INERTIAL})

    def clone_pose(self, image_stamp_ns: int) -> None:
        J, motion = self.pose_jacobian(), self.motion
        self.clones.append(image_stamp_ns, motion.T_world_imu, twist_rate(motion, self.sensors.imu))
        self.state.extend(self.clones, J)
        self._cloned = motion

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

    def let_anchor_slip(self, variances: Array) -> None:
        """Add independent errors of position and rotation, pivoting about the robot."""
        to_twist = np.linalg.inv(twist_to_pose_error(self.motion.T_world_imu[:3, 3]))
        self.state.add_noise(self.anchor, (to_twist * variances) @ to_twist.T)

    def world_covariance(self) -> Array:
        J = twist_to_pose_error(self.motion.T_world_imu[:3, 3]) @ self.pose_jacobian()
        return self.state.spread(J)

    def map_pose(
        self, clone: int | None = None, of_camera: bool = False, if_held: bool = False
    ) -> tuple[Array, Array]:
        """The IMU's or the first camera's pose in the map, and its covariance. Needs an anchor."""
        T, J = self.map_pose_jacobian(clone, of_camera)
        return T, (self.state.spread_if_held if if_held else self.state.spread)(J)

    def map_pose_jacobian(
        self, clone: int | None = None, of_camera: bool = False
    ) -> tuple[Array, Array]:
        """That pose, and the derivative of its `pose_error` by the error state."""
        assert self.anchor.value is not None
        T = self.motion.T_world_imu if clone is None else self.clones.poses[clone]
        J, R = self.pose_jacobian(clone), T[:3, :3]
        J[:, self.state.slice(self.anchor)] = -np.eye(6)
        T = T @ self.rig.cameras[0].T_imu_camera if of_camera else T
        J = twist_to_pose_error(T[:3, 3]) @ J
        if of_camera:
            J[:3, self.state.slice(self.calibration.place)] = R
            J[3:, self.state.slice(self.calibration.turn)] = R
        T_map_world = invert(self.anchor.value)
        J = (T_map_world[:3, :3] @ J.reshape(2, 3, -1)).reshape(6, -1)
        return T_map_world @ T, J

    def linearize(self, observations: Observations) -> PointUpdate:
        return linearize(observations, self.rig, self.clones)

    def gated_misfits(self, update: PointUpdate) -> Array:
        columns = self.view_columns
        covariance = self.state.P.take(columns, axis=0).take(columns, axis=1)
        mean = self.state.mean[columns]
        return update.gated_misfits(covariance + np.outer(mean, mean))

    def update_views(self, information: Array, gradient: Array) -> None:
        """Apply measurements of the unknowns of `linearize`, given as HᵀH and Hᵀr."""
        if not np.isfinite(information.sum() + gradient.sum()):
            raise DivergedError
        if information.diagonal().max() > 0:
            R, residual = compress(information, gradient)
            H = np.zeros((len(R), len(self.state)))
            H[:, self.view_columns] = R
            self.state.update(H, residual)
            while self.calibration.release_one():
                pass
