"""The filter: which blocks its state has, and how they move.

The world frame is the filter's own: z-up, with its origin where the filter started. The anchor is
T_world_map. docs/derivations.md has the equations.
"""

import math

import numpy as np

from ..._types import NS_PER_S, Array
from ...geometry import invert, pivoted_root, skew, twist_to_pose_error
from .blocks import Clones, Inertial, Pose, Vector
from .propagation import INERTIAL_SIZE, POSE, InertialState
from .sensors import Sensors
from .state import DivergedError, State

_TIME_OFFSET_SIGMA_S = 0.01
# Before its first update, a new anchor is this uncertain in x, y, z and yaw.
WIDE_SIGMAS = np.array([2.0, 2.0, 2.0, math.radians(10)])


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
        self._sensors, self.angular_velocity = sensors, np.zeros(3)
        state = self.state = State()
        self.inertial = state.add(Inertial(motion), covariance)
        self.time_offset = state.add(
            Vector(np.array([sensors.rig.time_offset_s])), np.eye(1) * _TIME_OFFSET_SIGMA_S**2
        )
        self.anchor = state.add(Pose(), np.zeros((6, 6)))
        self.clones = state.add(Clones(), np.zeros((0, 0)))

    @property
    def motion(self) -> InertialState:
        return self.inertial.value

    @property
    def time_offset_ns(self) -> int:
        return round(self.time_offset.value[0] * NS_PER_S)

    @property
    def inertial_covariance(self) -> Array:
        rows = self.state.slice(self.inertial)
        return self.state.P[rows, rows]

    @property
    def tilt_variance(self) -> float:
        """Of roll and pitch together."""
        return float(self.inertial_covariance[:2, :2].trace())

    @property
    def pose_covariance(self) -> Array:
        """Of the anchor, then the clones."""
        return self.state.covariance(self.anchor, self.clones)

    def propagate(self, image_stamp_ns: int) -> None:
        step = self._sensors.propagate(self.motion, image_stamp_ns + self.time_offset_ns)
        self.inertial.value, self.angular_velocity = step.state, step.angular_velocity
        J = self.state.jacobian({self.inertial: step.transition})
        self.state.transform(self.inertial, J, step.noise)

    def pose_jacobian(self, clone: int | None = None) -> Array:
        """The twist of a clone, or of the pose at the latest image, by the error state."""
        if clone is not None:
            return self.state.jacobian({self.clones: self.clones.jacobian(clone)})
        T = self.motion.T_world_imu
        w = T[:3, :3] @ self.angular_velocity
        rate = np.concatenate([w, self.motion.velocity + skew(T[:3, 3]) @ w])
        return self.state.jacobian(
            {self.inertial: np.eye(INERTIAL_SIZE)[POSE], self.time_offset: rate[:, None]}
        )

    def clone_pose(self, image_stamp_ns: int) -> None:
        J, clones = self.pose_jacobian(), self.clones
        clones.stamps_ns.append(image_stamp_ns)
        clones.poses = np.concatenate([clones.poses, self.motion.T_world_imu[None]])
        self.state.extend(clones, J)

    def drop_oldest_clone(self) -> None:
        self.clones.poses = self.clones.poses[1:]
        del self.clones.stamps_ns[0]
        self.state.marginalize(self.clones, np.arange(6))

    def set_anchor(self, T_world_map: Array, clone: int, sigmas: Array = WIDE_SIGMAS) -> None:
        """A new anchor shares the clone's errors of position and yaw, and adds its own."""
        position = self.clones.poses[clone, :3, 3]
        to_error = twist_to_pose_error(position)
        shared = np.linalg.solve(to_error, np.diag([1.0, 1, 1, 0, 0, 1]) @ to_error)
        tilt_sigma = math.radians(self._sensors.config.map_tilt_sigma_deg)
        own = new_anchor_covariance(position, tilt_sigma, sigmas)
        self.state.transform(self.anchor, shared @ self.pose_jacobian(clone), own)
        self.anchor.value = T_world_map

    def let_anchor_slip(self, variances: Array) -> None:
        """Add independent errors of position and rotation, pivoting about the robot."""
        to_twist = np.linalg.inv(twist_to_pose_error(self.motion.T_world_imu[:3, 3]))
        self.state.add_noise(self.anchor, (to_twist * variances) @ to_twist.T)

    def world_covariance(self) -> Array:
        J = twist_to_pose_error(self.motion.T_world_imu[:3, 3]) @ self.pose_jacobian()
        return J @ self.state.P @ J.T

    def map_pose(
        self, clone: int | None = None, T_imu_body: Array | None = None
    ) -> tuple[Array, Array]:
        """The pose in the map, and its covariance, now or at a clone. Needs an anchor."""
        assert self.anchor.value is not None
        T = self.motion.T_world_imu if clone is None else self.clones.poses[clone]
        T = T if T_imu_body is None else T @ T_imu_body
        J = self.pose_jacobian(clone)
        J[:, self.state.slice(self.anchor)] = -np.eye(6)
        T_map_world = invert(self.anchor.value)
        J = twist_to_pose_error(T[:3, 3]) @ J
        J = (T_map_world[:3, :3] @ J.reshape(2, 3, -1)).reshape(6, -1)
        return T_map_world @ T, J @ self.state.P @ J.T

    def update_poses(self, information: Array, gradient: Array) -> None:
        """Apply measurements of the anchor and the clones, given as HᵀH and Hᵀr."""
        if not np.isfinite(information.sum() + gradient.sum()):
            raise DivergedError
        if information.diagonal().max() > 0:
            R, residual = compress(information, gradient)
            H = np.zeros((len(R), len(self.state)))
            H[:, self.state.columns(self.anchor, self.clones)] = R
            self.state.update(H, residual)
