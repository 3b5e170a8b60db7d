"""What observations say about the clones and the cameras' calibration."""

from dataclasses import replace

import numpy as np

from ..._base import Array
from ...geometry import Observations, PointUpdate, Rig, bearing_moves, cross_rows
from .blocks import Clones


def _by_mount(update: PointUpdate, rig: Rig, clones: Clones, camera: int) -> Array:
    """The derivative of each row by a shift and a turn of that camera, along the IMU's axes.

    The lead camera takes all others with it.
    """
    clone_of, camera_of = np.divmod(update.rows.views, len(rig.cameras))
    is_moved = (clone_of >= 0) & ((camera_of == camera) | (camera == 0))
    by_pose = update.rows.by_pose * is_moved[:, None]
    pivots = (clones.poses @ rig.cameras[camera].T_imu_camera)[clone_of, :3, 3]
    by_turn = by_pose[:, :3] + cross_rows(by_pose[:, 3:], pivots)
    J = np.stack([by_pose[:, 3:], by_turn], axis=1) @ clones.poses[clone_of, :3, :3]
    return J.reshape(-1, 6)


def _lateness(observations: Observations, rig: Rig) -> Array:
    """How long after the middle row each was read out, as a share of the readout."""
    lateness = np.empty(len(observations.views))
    for index, camera in enumerate(rig.cameras):
        own = np.flatnonzero(observations.views % len(rig.cameras) == index)
        lateness[own] = camera.project(observations.bearings[own])[:, 1] / camera.height - 0.5
    return lateness


def at_their_times(observations: Observations, rig: Rig, clones: Clones) -> PointUpdate:
    """Each observation from the pose at its own time, with the poses as the only unknowns.

    That time is its camera's stamp, which a rolling shutter gives to the middle row.
    """
    if len(clones) < 2 or not (rig.readout_s or len(observations.delays_s)):
        return PointUpdate.linearize(observations, rig, clones.poses)
    clone_of, camera_of = np.divmod(observations.views, len(rig.cameras))
    delays_s = observations.delays_s if len(observations.delays_s) else 0.0
    seconds = delays_s + rig.readout_s * _lateness(observations, rig)
    poses, *between = clones.poses_at(clone_of, seconds)
    poses = poses @ np.array([camera.T_imu_camera for camera in rig.cameras])[camera_of]
    update = PointUpdate.from_poses(observations, poses, len(rig.cameras), len(clones))
    return update.between_poses(*between)


def _by_readout(update: PointUpdate, observations: Observations, rig: Rig, clones: Clones) -> Array:
    seen, J = np.flatnonzero(update.rows.views >= 0), np.zeros((len(update.offsets), 1))
    rates = clones.rates[observations.views // len(rig.cameras)]
    twists = np.repeat(rates * _lateness(observations, rig)[:, None], 2, axis=0)
    J[seen, 0] = (update.rows.by_pose[seen] * twists).sum(axis=1)
    return J


def _by_lenses(update: PointUpdate, observations: Observations, rig: Rig) -> list[Array]:
    """The derivative of each row by each camera's intrinsics."""
    seen, W = np.flatnonzero(update.rows.views >= 0), observations.weights
    # At the measured places, the derivative would hold the very noise that the residual does, and
    # any noise would look like too short a focal length.
    residuals = update.rows.residuals[seen].reshape(-1, 2, 1)
    residuals[~np.isfinite(residuals)] = 0.0
    fitted = observations.bearings - bearing_moves(W, residuals)[:, :, 0].clip(-0.1, 0.1)
    cameras, parts = observations.views % len(rig.cameras), []
    if len(observations.range_gains):  # a distance does not depend on the lens
        cameras[observations.range_gains > 0] = -1
    for index, camera in enumerate(rig.cameras):
        own = np.flatnonzero(cameras == index)
        parts.append(np.zeros((len(update.offsets), len(camera.intrinsic_names))))
        parts[-1][seen.reshape(-1, 2)[own]] = W[own] @ camera.lens_flow(fitted[own])
    return parts


def with_calibration(
    update: PointUpdate, observations: Observations, rig: Rig, clones: Clones
) -> PointUpdate:
    """Adds as unknowns the readout, the mount, the lenses and the further cameras' places."""
    whole, *further = (_by_mount(update, rig, clones, k) for k in range(len(rig.cameras)))
    readout = _by_readout(update, observations, rig, clones)
    lenses = _by_lenses(update, observations, rig)
    return replace(update, by_shared=np.hstack([readout, whole, *lenses, *further]))
