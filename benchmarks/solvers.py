"""Both pose solvers beside PoseLib and OpenCV, on the same problems in the same process."""

from vil_localizer.solvers import PoseSolver

from . import optimal_solver, robust_solver


def main() -> None:
    PoseSolver.warm_up()
    robust_solver.main()
    optimal_solver.main()
