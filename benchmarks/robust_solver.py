"""Success and time against outliers and gravity error (after Jiao et al. 2020, section V)."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from vil_localizer._base import Array
from vil_localizer._jit import kernel
from vil_localizer.geometry.transforms import invert, pose_error
from vil_localizer.simulation.correspondences import PoseProblem, random_problem
from vil_localizer.solvers import solve_optimal_pose, solve_robust_pose
from vil_localizer.solvers.consensus.robust import final_pose, make_judge
from vil_localizer.solvers.consensus.strategy import MAX_PAIRS, make_level, search_exhaustively
from vil_localizer.solvers.problem import make_problem

from .common import DATA, OUT, print_table
from .peers import CONFIDENCE, opencv_ransac, poselib_ransac, upright_ransac

Solver = Callable[[PoseProblem], Array | None]
UTM = (691_000.0, 5_334_000.0, 520.0)
LEVELS = (0.004, 0.01, 0.03, 0.1, 1, math.inf)
# Points, lines, outlier share, trials.
SIZES = (
    (200, 0, 0.5, 1000),
    (50, 0, 0.9, 1000),
    (25, 25, 0.9, 300),
    (500, 0, 0.95, 100),
    (1000, 0, 0.99, 100),
)
# These steps are inlined into the solver. As kernels of their own, their code is kept on disk.
exhaustive_search, _final_pose = kernel(search_exhaustively.py_func), kernel(final_pose.py_func)


def ours(problem: PoseProblem, **options: object) -> Array | None:
    pose = solve_robust_pose(
        problem.K, **problem.matches, **{"gravity": problem.gravity, **options}
    )
    return pose and pose.T_camera_map


def search_alone(problem: PoseProblem) -> Array | None:
    """Branch-and-bound and voting, with no warm start."""
    laid_out, sigma = make_problem(problem.K, *problem.matches.values(), 1000), math.radians(0.5)
    judge = make_judge(laid_out, tuple((-problem.gravity).tolist()), sigma, 4.0, 4, 0.004)
    exhaustive_search(judge, make_level(judge, sigma), MAX_PAIRS)
    found = _final_pose(judge, sigma, np.zeros(len(problem.is_inlier), bool))
    return found and found[0]


def problems(trials: int, *size: int, **options: object) -> list[PoseProblem]:
    return [random_problem(seed, *size, **options) for seed in range(trials)]


def score(solver: Solver, cases: Sequence[PoseProblem]) -> tuple[float, float]:
    """The share solved, and the mean milliseconds of CPU."""
    solver(cases[0])
    start = time.process_time()
    poses = [solver(case) for case in cases]
    milliseconds = 1e3 * (time.process_time() - start) / len(cases)
    return float(
        np.mean([c.is_solved_by(p) for c, p in zip(cases, poses, strict=True)])
    ), milliseconds


def scores_in_turn(solvers: Sequence[Solver], cases: Sequence[PoseProblem]) -> Array:
    """A row for each solver. They take ten turns, since a shared machine's speed keeps changing."""
    return np.mean([[score(each, cases[k::10]) for each in solvers] for k in range(10)], axis=0)


def size_rows() -> list[list[str]]:
    rows = []
    for points, lines, share, trials in SIZES:
        cases = problems(trials, points, lines, outlier_share=share)
        solvers = [ours, poselib_ransac] + ([] if lines else [upright_ransac])
        (own, own_ms), *peers = scores_in_turn(solvers, cases)
        in_utm, _ = score(ours, problems(trials, points, lines, outlier_share=share, offset=UTM))
        cells = [f"{solved:.1%}, {ms:.1f} ms ({ms / own_ms:.1f}x)" for solved, ms in peers]
        head = [f"{points} + {lines}", f"{share:.0%}", str(trials), f"{own:.1%}, {own_ms:.2f} ms"]
        rows.append([*head, f"{in_utm:.1%}", *cells, *[""] * (2 - len(cells))])
    return rows


def confidence_rows() -> list[list[str]]:
    """What it costs the peers to succeed as often as ours, on 50 points with 90% outliers."""
    cases, rows = problems(1000, 50, outlier_share=0.9), []
    for confidence in (0.9, CONFIDENCE, 1 - 1e-4, 1 - 1e-8):
        peers = (partial(peer, confidence=confidence) for peer in (poselib_ransac, upright_ransac))
        cells = ["{:.1%}, {:.1f} ms".format(*score(peer, cases)) for peer in peers]
        rows.append([f"{100 * confidence:.10g}%", *cells])
    return rows


def worst_real_errors_deg(data: Path) -> Array:
    """Over the real views: the optimal solver on clean matches, and the robust one on shuffled."""
    errors = []
    for path in sorted((data / "vgg").glob("*.npz")):
        view, rng = dict(np.load(path)), np.random.default_rng(0)
        T_camera_map, K = view.pop("T_camera_map"), view.pop("K")
        clean = solve_optimal_pose(K, **view)
        for key in ("points2d", "lines2d"):
            wrong = rng.permutation(len(view[key]))[: round(0.8 * len(view[key]))]
            view[key][wrong] = view[key][np.roll(wrong, 1)]
        poses = clean, solve_robust_pose(K, **view, gravity=-T_camera_map[:3, 2])
        turns = [pose_error(invert(T_camera_map), invert(pose.T_camera_map))[3:] for pose in poses]
        errors.append(np.degrees(np.linalg.norm(turns, axis=1)))
    return np.max(errors, axis=0)


def other_rows() -> list[list[str]]:
    rows = []
    for sigma, share in ((1, 0.8), (5, 0.6)):
        cases = problems(500, 50, outlier_share=share, gravity_sigma_deg=sigma)
        told, untold = (
            score(partial(ours, gravity_sigma_deg=said), cases)[0] for said in (sigma, 0.5)
        )
        name = f"Gravity off by σ = {sigma}°, 50 points, {share:.0%} outliers"
        rows.append([name, f"{told:.1%}; {untold:.1%} if σ is left at its default"])
    for points, lines in ((50, 0), (25, 25), (0, 50), (200, 0)):
        refused = np.mean(
            [ours(case) is None for case in problems(1000, points, lines, outlier_share=1)]
        )
        rows.append([f"Pure outliers, {points} + {lines}: None", f"{refused:.1%}"])
    clean, shuffled = worst_real_errors_deg(DATA)
    rows.append(["Real: worst of 17 VGG views, optimal solver", f"{clean:.3f}°"])
    rows.append(["The same with 80% shuffled, robust solver", f"{shuffled:.3f}°"])
    return rows


def significance_rows(levels: Sequence[float], trials: int = 100) -> list[list[str]]:
    """Without gravity, 50 points: five inliers, and none."""
    hard, hopeless = (problems(trials, 50, outlier_share=share) for share in (0.9, 1))
    rows = []
    for level in levels:
        solver = partial(ours, gravity=None, max_false_alarms=level)
        poses = [solver(case) for case in hard]
        right = np.mean([case.is_solved_by(T) for case, T in zip(hard, poses, strict=True)])
        wrong = np.mean([T is not None for T in poses]) - right
        invented = np.mean([solver(case) is not None for case in hopeless])
        rows.append([f"{level:g}", f"{right:.1%}", f"{wrong:.1%}", f"{invented:.1%}"])
    return rows


def keyframe_rows() -> list[list[str]]:
    """The most matches that the solver stage gets, with its `min_inliers`."""
    rows = []
    for share in (0.4, 0.9, 1):
        cases = problems(20, 400, 160, outlier_share=share, sigma_px=(1.5, 1.5))
        solved, milliseconds = score(partial(ours, min_inliers=10), cases)
        _, sampling = score(partial(ours, min_inliers=10, max_search_pairs=0), cases)
        rows.append(
            [f"{share:.0%}", f"{solved:.0%}", f"{milliseconds:.1f} ms", f"{sampling:.1f} ms"]
        )
    return rows


def sweeps() -> None:
    solvers = {
        "ours": ours,
        "ours, search alone": search_alone,
        "ours, no gravity": partial(ours, gravity=None),
        "PoseLib": poselib_ransac,
        "PoseLib's upright solver": upright_ransac,
        "OpenCV AP3P": opencv_ransac,
    }
    figure, shares = Figure(figsize=(12, 3.6), layout="constrained"), (0.1, 0.3, 0.5, 0.7, 0.8, 0.9)
    success_axes, time_axes, gravity_axes = figure.subplots(1, 3)
    rows = []
    for (name, solver), marker in zip(solvers.items(), "os^v<D", strict=True):
        results = np.array([score(solver, problems(100, 50, outlier_share=s)) for s in shares])
        success_axes.plot(shares, results[:, 0], marker=marker, fillstyle="none", label=name)
        time_axes.semilogy(shares, results[:, 1], marker=marker, fillstyle="none")
        rows.append([name, *(f"{solved:.0%}, {ms:.2f} ms" for solved, ms in results[2:])])
    sigmas = (0.1, 0.5, 1, 2, 3, 5)
    for share in (0.6, 0.8, 0.9):
        cases = [problems(100, 50, outlier_share=share, gravity_sigma_deg=s) for s in sigmas]
        solved = [
            score(partial(ours, gravity_sigma_deg=s), c)[0]
            for s, c in zip(sigmas, cases, strict=True)
        ]
        gravity_axes.plot(sigmas, solved, marker=".", label=f"{share:.0%} outliers")
    success_axes.set(xlabel="outlier share, 50 points", ylabel="success", ylim=(0, 1.05))
    time_axes.set(xlabel="outlier share, 50 points", ylabel="CPU (ms)")
    gravity_axes.set(xlabel="gravity error σ (°)", ylabel="our success", ylim=(0, 1.05))
    success_axes.legend()
    gravity_axes.legend()
    OUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUT / "robust_solver.png", dpi=90)
    print_table("Outliers among 50 points", ["Solver", *(f"{s:.0%}" for s in shares[2:])], rows)


def main() -> None:
    peers = ["PoseLib", "Its upright solver"]
    header = ["Points + lines", "Outliers", "Trials", "Ours", "In UTM", *peers]
    print_table("Robust solver", header, size_rows())
    print_table("The peers at other confidences", ["Confidence", *peers], confidence_rows())
    print_table("Gravity error, refusals and real views", ["Case", "Measured"], other_rows())
    print_table(
        "400 points and 160 lines", ["Outliers", "Solved", "CPU", "Sampling alone"], keyframe_rows()
    )
    header = ["max_false_alarms", "Right pose", "Wrong pose", "Pose from pure outliers"]
    print_table("Significance level without gravity", header, significance_rows(LEVELS))
    sweeps()
