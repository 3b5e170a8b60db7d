"""Camera pose from 2D-3D point and line correspondences. docs/solvers.md has the derivations."""

from .consensus import solve_robust_pose
from .described import DescribedSolver
from .optimal import cramer_rao_bound, solve_optimal_pose
from .problem import MAX_OPTIMAL_CORRESPONDENCES, MAX_ROBUST_CORRESPONDENCES, Pose
from .stage import PoseSolver
from .warm_up import load_robust_kernels

__all__ = [
    "MAX_OPTIMAL_CORRESPONDENCES",
    "MAX_ROBUST_CORRESPONDENCES",
    "Pose",
    "PoseSolver",
    "cramer_rao_bound",
    "solve_optimal_pose",
    "solve_robust_pose",
]
