"""The statistically optimal pose from inliers (Zeng et al. 2024)."""

from .solve import cramer_rao_bound, solve_optimal_pose
