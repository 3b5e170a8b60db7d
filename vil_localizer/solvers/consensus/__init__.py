"""The pose with the largest consensus (Jiao et al. 2020)."""

from .robust import solve_robust_pose
