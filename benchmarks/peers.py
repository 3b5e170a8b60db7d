"""Other libraries' solvers, behind one signature: problem in, T_camera_map or None out."""

import math

import cv2
import numpy as np
import poselib

from vil_localizer._base import Array
from vil_localizer.geometry.rotations import exp_rotation
from vil_localizer.geometry.transforms import make_transform
from vil_localizer.simulation.correspondences import HEIGHT, WIDTH, PoseProblem
from vil_localizer.solvers.consensus.sampling import MISS_CHANCE, USABLE_SAMPLES

CONFIDENCE = 1 - MISS_CHANCE  # of our own sampling
_MAX_ERROR_PX, _MAX_SAMPLES, _BATCH = 4.0, 100_000, 32


def _camera(K: Array) -> dict[str, object]:
    params = [K[0, 0], K[1, 1], K[0, 2], K[1, 2]]
    return {"model": "PINHOLE", "width": WIDTH, "height": HEIGHT, "params": params}


def poselib_ransac(problem: PoseProblem, confidence: float = CONFIDENCE) -> Array:
    """With our rule for when to stop. It takes no gravity."""
    points2d, points3d, lines2d, lines3d = problem.matches.values()
    options = {
        "max_reproj_error": _MAX_ERROR_PX,
        "max_epipolar_error": _MAX_ERROR_PX,
        "min_iterations": 0,
        "max_iterations": _MAX_SAMPLES,
        "success_prob": confidence,
        "dyn_num_trials_mult": 1 / USABLE_SAMPLES,
    }
    if len(lines2d):
        ends = lines2d[:, 0], lines2d[:, 1], lines3d[:, 0], lines3d[:, 1]
        pose, _ = poselib.estimate_absolute_pose_pnpl(
            points2d, points3d, *ends, _camera(problem.K), options, {}
        )
    else:
        pose, _ = poselib.estimate_absolute_pose(
            points2d, points3d, _camera(problem.K), options, {}
        )
    return make_transform(pose.R, pose.t)


def _turned_to_y(up: Array) -> Array:
    """PoseLib's upright solvers turn about y."""
    side = np.cross(up, np.eye(3)[np.abs(up).argmin()])
    side /= np.linalg.norm(side)
    return np.array([side, up, np.cross(side, up)])


def _squared_errors(problem: PoseProblem, poses: Array) -> Array:
    """Of each point under each 3x4 pose, cut off at the threshold."""
    seen = problem.K @ (poses[:, :, :3] @ problem.matches["points3d"].T + poses[:, :, 3:])
    squares = ((seen[:, :2] / seen[:, 2:] - problem.matches["points2d"].T) ** 2).sum(axis=1)
    return np.where(seen[:, 2] > 0, np.fmin(squares, _MAX_ERROR_PX**2), _MAX_ERROR_PX**2)


def _refined(problem: PoseProblem, T_camera_map: Array, rows: Array | slice) -> Array:
    start = poselib.CameraPose()
    start.R, start.t = T_camera_map[:3, :3], T_camera_map[:3, 3]
    points = problem.matches["points2d"][rows], problem.matches["points3d"][rows]
    options = {"loss_type": "TRIVIAL"}
    pose, _ = poselib.refine_absolute_pose(*points, start, _camera(problem.K), options)
    return make_transform(pose.R, pose.t)


def upright_ransac(problem: PoseProblem, confidence: float = CONFIDENCE) -> Array | None:
    """PoseLib's two-point solver with gravity. It has no loop of its own, so this one is Python."""
    pixels, size = problem.matches["points2d"], len(problem.matches["points2d"])
    R_level_camera, R_level_map = _turned_to_y(-problem.gravity), _turned_to_y(np.eye(3)[2])
    rays = np.column_stack([pixels, np.ones(size)]) @ (R_level_camera @ np.linalg.inv(problem.K)).T
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    places, rng = problem.matches["points3d"] @ R_level_map.T, np.random.default_rng(0)
    best, least, drawn, needed = None, np.full(size, np.inf), 0, _MAX_SAMPLES
    while drawn < min(needed, _MAX_SAMPLES):
        first = rng.integers(size, size=_BATCH)
        pairs = np.column_stack([first, (first + rng.integers(1, size, _BATCH)) % size])
        found = [p.Rt for each in map(poselib.up2p, rays[pairs], places[pairs]) for p in each]
        drawn += _BATCH
        if not found:
            continue
        poses = R_level_camera.T @ np.array(found)
        poses[:, :, :3] = poses[:, :, :3] @ R_level_map
        squares = _squared_errors(problem, poses)
        k = squares.sum(axis=1).argmin()
        if squares[k].sum() < least.sum():
            best, least = make_transform(poses[k, :, :3], poses[k, :, 3]), squares[k]
            if (is_inlier := least < _MAX_ERROR_PX**2).sum() > 3:
                best = _refined(problem, best, is_inlier)
                least = _squared_errors(problem, best[None, :3])[0]
            count = max((least < _MAX_ERROR_PX**2).sum(), 2)
            good = USABLE_SAMPLES * count * (count - 1) / (size * (size - 1))
            needed = math.log1p(-confidence) / math.log1p(-good)
    return None if best is None else _refined(problem, best, least < _MAX_ERROR_PX**2)


def poselib_refinement(problem: PoseProblem) -> Array:
    """Least squares on the points, given the true pose to start from."""
    return _refined(problem, problem.T_camera_map, slice(None))


def opencv_ransac(problem: PoseProblem) -> Array | None:
    found, rotation, translation, _ = cv2.solvePnPRansac(
        problem.matches["points3d"],
        problem.matches["points2d"],
        problem.K,
        np.zeros(4),
        iterationsCount=10_000,
        reprojectionError=_MAX_ERROR_PX,
        confidence=CONFIDENCE,
        flags=cv2.SOLVEPNP_AP3P,
    )
    return make_transform(exp_rotation(rotation.ravel()), translation.ravel()) if found else None


def opencv_direct(problem: PoseProblem, method: int) -> Array:
    points = problem.matches["points3d"], problem.matches["points2d"]
    _, rotation, translation = cv2.solvePnP(*points, problem.K, np.zeros(4), flags=method)
    return make_transform(exp_rotation(rotation.ravel()), translation.ravel())
