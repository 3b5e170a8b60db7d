"""Brings what an adjustment found about an earlier window to the filter's present one."""

import numpy as np

from ..._base import Array
from ...geometry import invert, log_twist, softened, twist_to_pose_error
from ...messages import PoseConstraint
from ..filter import Filter


def _by_mount(T_world_imu: Array, T_imu_camera: Array) -> Array:
    """The camera's twist, by a shift and a turn of its mount along the IMU's axes."""
    to_error = twist_to_pose_error((T_world_imu @ T_imu_camera)[:3, 3])
    return np.linalg.solve(to_error, np.kron(np.eye(2), T_world_imu[:3, :3]))


def _moves_since(
    filter_: Filter, constraint: PoseConstraint, is_alive: Array, clones: list[int]
) -> tuple[Array, Array]:
    """The twists of the anchor and the cameras since then, and their derivative by the state."""
    assert filter_.anchor.value is not None
    state, calibration = filter_.state, filter_.calibration
    mount, poses = filter_.rig.lead.T_imu_camera, filter_.clones.poses[clones]
    old_mount = constraint.T_imu_camera if np.isfinite(constraint.T_imu_camera).all() else mount
    then = np.concatenate([constraint.T_world_map[None], constraint.poses @ old_mount])[is_alive]
    now = np.concatenate([filter_.anchor.value[None], poses @ mount])
    moves = log_twist(now @ invert(then)).ravel()

    H = np.vstack(
        [state.jacobian({filter_.anchor: np.eye(6)}), *map(filter_.pose_jacobian, clones)]
    )
    of_mount = state.columns(calibration.place, calibration.turn)
    H[6:, of_mount] = np.reshape([_by_mount(pose, mount) for pose in poses], (-1, 6))
    for index, (lens, old) in enumerate(
        zip(calibration.lenses, constraint.intrinsics, strict=False)
    ):
        by_lens = constraint.by_intrinsics[np.repeat(is_alive, 6), index, : lens.size]
        H[:, state.slice(lens)] = by_lens
        moves += by_lens @ (lens.value - old[: lens.size])
    return moves, H


def constraint_equations(
    filter_: Filter, constraint: PoseConstraint, stamp_ns: int
) -> tuple[Array, Array]:
    """HᵀH and Hᵀr over `view_columns`. Clones that have left are marginalized out.

    A cloud places what the cameras saw, so it shows the IMU's pose no better than the mount and
    the lenses are known.
    """
    size, stamps = len(constraint.gradient), (stamp_ns - constraint.ages_ns).tolist()
    present = filter_.clones.stamps_ns
    is_alive = np.array([True, *(stamp in present for stamp in stamps)])
    kept = np.repeat(is_alive, 6)
    information, gradient = softened(
        constraint.information.reshape(size, size), constraint.gradient, np.eye(size)[~kept]
    )
    information, gradient = information[np.ix_(kept, kept)], gradient[kept]
    clones = [present.index(stamp) for stamp in stamps if stamp in present]
    moves, H = _moves_since(filter_, constraint, is_alive, clones)
    H = H[:, filter_.view_columns]
    return H.T @ information @ H, H.T @ (gradient - information @ moves)
