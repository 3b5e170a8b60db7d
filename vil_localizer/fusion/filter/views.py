"""What observations say about the clones and the cameras' calibration."""

from dataclasses import replace

import numpy as np

from ..._base import Array
from ...geometry import (
    MOST_INTRINSICS,
    Observations,
    PointUpdate,
    Rig,
    bearing_moves,
    cross_rows,
    exp_twist,
    skew,
)
from .blocks import Clones
from .imu import ImuBuffer
from .propagation import InertialState

_RATE_REACH_NS = 12_000_000


def by_mount(update: PointUpdate, rig: Rig, clones: Clones, first: int = 0) -> Array:
    """The derivative of each row by a shift and a turn, along the IMU's axes, of the cameras from
    the `first` on. They turn about that one's centre.
    """
    clone_of, camera_of = np.divmod(update.rows.views, len(rig.cameras))
    by_pose = update.rows.by_pose * ((clone_of >= 0) & (camera_of >= first))[:, None]
    pivots = (clones.poses @ rig.cameras[first].T_imu_camera)[clone_of, :3, 3]
    by_turn = by_pose[:, :3] + cross_rows(by_pose[:, 3:], pivots)
    J = np.stack([by_pose[:, 3:], by_turn], axis=1) @ clones.poses[clone_of, :3, :3]
    return J.reshape(-1, 6)


def twist_rate(state: InertialState, imu: ImuBuffer) -> Array:
    """Of the pose, with the turning averaged over the samples around it, to quiet vibration."""
    T, rates = state.T_world_imu, imu.mean_around(state.stamp_ns, _RATE_REACH_NS)[:3]
    w = T[:3, :3] @ (rates - state.gyro_bias)
    return np.concatenate([w, state.velocity + skew(T[:3, 3]) @ w])


def linearize_shutter(observations: Observations, rig: Rig, clones: Clones) -> PointUpdate:
    """With the readout as the one shared unknown.

    A rolling shutter takes each row from its own pose. A clone is that of the middle row.
    """
    clone_of, camera_of = np.divmod(observations.views, len(rig.cameras))
    lateness = np.empty(len(clone_of))
    for index, camera in enumerate(rig.cameras):
        own = np.flatnonzero(camera_of == index)
        lateness[own] = camera.project(observations.bearings[own])[:, 1] / camera.height - 0.5
    poses = rig.camera_poses(clones.poses)[observations.views]
    twists = clones.rates[clone_of] * lateness[:, None]
    if rig.readout_s:
        poses = exp_twist(rig.readout_s * twists) @ poses
    update = PointUpdate.from_poses(observations, poses, len(rig.cameras), len(clones))
    seen, by_readout = np.flatnonzero(update.rows.views >= 0), np.zeros((len(update.offsets), 1))
    by_readout[seen, 0] = (update.rows.by_pose[seen] * np.repeat(twists, 2, axis=0)).sum(axis=1)
    return replace(update, by_shared=by_readout)


def by_lenses(update: PointUpdate, observations: Observations, rig: Rig) -> Array:
    """(rows, cameras, 6) derivatives by the intrinsics; zero where a lens has fewer."""
    seen, W = np.flatnonzero(update.rows.views >= 0), observations.weights
    # At the measured places, the derivative would hold the very noise that the residual does, and
    # any noise would look like too short a focal length.
    residuals = update.rows.residuals[seen].reshape(-1, 2, 1)
    residuals[~np.isfinite(residuals)] = 0.0
    fitted = observations.bearings - bearing_moves(W, residuals)[:, :, 0].clip(-0.1, 0.1)
    J = np.zeros((len(update.offsets), len(rig.cameras), MOST_INTRINSICS))
    for index, camera in enumerate(rig.cameras):
        own = np.flatnonzero(observations.views % len(rig.cameras) == index)
        flow = camera.lens_flow(fitted[own])
        J[seen.reshape(-1, 2)[own], index, : flow.shape[2]] = W[own] @ flow
    return J


def linearize(observations: Observations, rig: Rig, clones: Clones) -> PointUpdate:
    """The shared unknowns are the readout, the mount, the lenses, and the right camera's place."""
    update = linearize_shutter(observations, rig, clones)
    whole, *right = (by_mount(update, rig, clones, k) for k in range(len(rig.cameras)))
    J = by_lenses(update, observations, rig)
    lenses = (J[:, k, : len(camera.intrinsic_names)] for k, camera in enumerate(rig.cameras))
    return replace(update, by_shared=np.hstack([update.by_shared, whole, *lenses, *right]))
