"""Efficiency, bias and time of the optimal solver (after Zeng et al. 2024, section 7)."""

import timeit
from functools import partial

import cv2
import numpy as np
from matplotlib.figure import Figure

from vil_localizer._base import Array
from vil_localizer.geometry.transforms import make_transform
from vil_localizer.simulation.correspondences import PoseProblem, random_problem
from vil_localizer.solvers import cramer_rao_bound, solve_optimal_pose
from vil_localizer.solvers.optimal.dlt import linear_estimate
from vil_localizer.solvers.problem import make_problem
from vil_localizer.solvers.refine import plain_weights, refine

from .common import OUT, print_table
from .peers import opencv_direct, poselib_refinement
from .robust_solver import UTM, Solver

KINDS = {"Points": (1.0, 0.0), "Lines": (0.0, 1.0), "Both": (0.5, 0.5)}


def ours(case: PoseProblem) -> Array:
    return solve_optimal_pose(case.K, **case.matches).T_camera_map


def first_step(case: PoseProblem, eliminate_bias: bool = True, steps: int = 0) -> Array:
    problem = make_problem(case.K, *case.matches.values(), 10**6)
    pose = linear_estimate(problem, eliminate_bias).pose
    refine(problem, pose, plain_weights(), steps)
    return make_transform(pose[:, :3], pose[:, 3] - pose[:, :3] @ problem.origin)


def cases(trials: int, count: int, kind: str, sigma: float, **options: object) -> list[PoseProblem]:
    points, lines = (round(count * share) for share in KINDS[kind])
    return [
        random_problem(s, points, lines, sigma_px=(sigma, sigma), **options) for s in range(trials)
    ]


def mean_squares(solver: Solver, problems: list[PoseProblem]) -> Array:
    """Of position and of rotation."""
    return (
        (np.array([p.error(solver(p)) for p in problems]) ** 2)
        .mean(axis=0)
        .reshape(2, 3)
        .sum(axis=1)
    )


def bound(problems: list[PoseProblem], sigma: float) -> Array:
    bounds = [cramer_rao_bound(p.K, p.T_camera_map, **p.exact_matches).diagonal() for p in problems]
    return sigma**2 * np.mean(bounds, axis=0).reshape(2, 3).sum(axis=1)


def efficiency_rows() -> list[list[str]]:
    rows = []
    settings = (
        (100, 1, {}),
        (100, 10, {}),
        (1000, 1, {}),
        (1000, 10, {}),
        (100, 10, {"offset": UTM}),
    )
    for kind in KINDS:
        cells = []
        for count, sigma, options in settings:
            problems = cases(2000, count, kind, sigma, **options)
            cells.append(
                "{:.2f}, {:.2f}".format(*mean_squares(ours, problems) / bound(problems, sigma))
            )
        problems = cases(2000, 100, kind, 10)
        one_step = mean_squares(partial(first_step, steps=1), problems) / bound(problems, 10)
        rows.append([kind, *cells, "{:.2f}, {:.2f}".format(*one_step)])
    return rows


def bias_rows() -> list[list[str]]:
    rows = []
    for kind in KINDS:
        problems, cells = cases(400, 3000, kind, 20), []
        for eliminate in (False, True):
            # Along the optical axis, where the bias is the same for every pose.
            errors = [
                p.T_camera_map[2, :3] @ p.error(first_step(p, eliminate))[:3] for p in problems
            ]
            cells.append(
                f"{1e3 * np.mean(errors):.1f} ± {1e3 * np.std(errors) / len(errors) ** 0.5:.1f} mm"
            )
        rows.append([kind, *cells])
    return rows


def milliseconds(solver: Solver, problems: list[PoseProblem]) -> float:
    runs = timeit.repeat(lambda: [solver(p) for p in problems], number=1, repeat=9)
    return 1e3 * min(runs) / len(problems)


def time_rows() -> list[list[str]]:
    counts = (100, 1000, 10_000, 100_000)
    solvers = [(f"Ours, {kind.lower()}", ours, kind) for kind in KINDS]
    solvers.append(
        ("PoseLib's refinement of points, from the true pose", poselib_refinement, "Points")
    )
    return [
        [
            name,
            *(
                f"{milliseconds(solver, cases(100_000 // count // 5 + 1, count, kind, 2)):.2f} ms"
                for count in counts
            ),
        ]
        for name, solver, kind in solvers
    ]


def plot() -> None:
    counts, figure = (30, 100, 300, 1000, 3000), Figure(figsize=(12, 3.6), layout="constrained")
    for axes, kind in zip(figure.subplots(1, 3, sharey=True), KINDS, strict=True):
        solvers = {
            "ours": ours,
            "DLT, bias eliminated": first_step,
            "plain DLT": partial(first_step, eliminate_bias=False),
        }
        if kind == "Points":
            solvers["OpenCV EPnP"] = partial(opencv_direct, method=cv2.SOLVEPNP_EPNP)
            solvers["OpenCV SQPnP"] = partial(opencv_direct, method=cv2.SOLVEPNP_SQPNP)
            solvers["PoseLib, from the true pose"] = poselib_refinement
        sizes = counts if kind == "Points" else counts[1:]
        problems = [cases(200, count, kind, 10) for count in sizes]
        for name, solver in solvers.items():
            axes.loglog(
                sizes, [mean_squares(solver, p)[0] for p in problems], marker=".", label=name
            )
        axes.loglog(sizes, [bound(p, 10)[0] for p in problems], "k--", label="Cramér-Rao bound")
        axes.set(title=f"{kind}, 10 px of noise", xlabel="correspondences")
    figure.axes[0].set_ylabel("mean squared position error (m²)")
    figure.axes[0].legend(fontsize=8)
    figure.savefig(OUT / "optimal_solver.png", dpi=90)


def main() -> None:
    settings = [
        "100, 1 px",
        "100, 10 px",
        "1,000, 1 px",
        "1,000, 10 px",
        "100, 10 px, UTM",
        "100, 10 px, one step",
    ]
    print_table(
        "Mean squared error over the bound: position, rotation", ["", *settings], efficiency_rows()
    )
    print_table("Bias of the first step", ["", "Plain DLT", "Bias eliminated"], bias_rows())
    print_table(
        "Time of the optimal solver", ["", "100", "1,000", "10,000", "100,000"], time_rows()
    )
    plot()
