"""Other libraries' solvers, behind one signature: problem in, T_camera_map or None out."""

import cv2
import numpy as np
import poselib

from vil_localizer._types import Array
from vil_localizer.geometry.rotations import exp_rotation
from vil_localizer.geometry.transforms import make_transform
from vil_localizer.simulation.correspondences import HEIGHT, WIDTH, PoseProblem

_RANSAC = {"max_reproj_error": 4.0, "max_epipolar_error": 4.0, "min_iterations": 50}


def _camera(K: Array) -> dict[str, object]:
    params = [K[0, 0], K[1, 1], K[0, 2], K[1, 2]]
    return {"model": "PINHOLE", "width": WIDTH, "height": HEIGHT, "params": params}


def poselib_ransac(problem: PoseProblem) -> Array:
    points2d, points3d, lines2d, lines3d = problem.matches.values()
    if len(lines2d):
        ends = lines2d[:, 0], lines2d[:, 1], lines3d[:, 0], lines3d[:, 1]
        pose, _ = poselib.estimate_absolute_pose_pnpl(
            points2d, points3d, *ends, _camera(problem.K), _RANSAC, {}
        )
    else:
        pose, _ = poselib.estimate_absolute_pose(
            points2d, points3d, _camera(problem.K), _RANSAC, {}
        )
    return make_transform(pose.R, pose.t)


def poselib_refinement(problem: PoseProblem) -> Array:
    """Least squares on the points, given the true pose to start from."""
    start = poselib.CameraPose()
    start.R, start.t = problem.T_camera_map[:3, :3], problem.T_camera_map[:3, 3]
    points = problem.matches["points2d"], problem.matches["points3d"]
    options = {"loss_type": "TRIVIAL"}
    pose, _ = poselib.refine_absolute_pose(*points, start, _camera(problem.K), options)
    return make_transform(pose.R, pose.t)


def opencv_ransac(problem: PoseProblem) -> Array | None:
    found, rotation, translation, _ = cv2.solvePnPRansac(
        problem.matches["points3d"],
        problem.matches["points2d"],
        problem.K,
        np.zeros(4),
        iterationsCount=10_000,
        reprojectionError=4.0,
        flags=cv2.SOLVEPNP_AP3P,
    )
    return make_transform(exp_rotation(rotation.ravel()), translation.ravel()) if found else None


def opencv_direct(problem: PoseProblem, method: int) -> Array:
    points = problem.matches["points3d"], problem.matches["points2d"]
    _, rotation, translation = cv2.solvePnP(*points, problem.K, np.zeros(4), flags=method)
    return make_transform(exp_rotation(rotation.ravel()), translation.ravel())
