"""The campaign's tables, its CSV rows and its plot."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..common import print_table
from .faults import FAULTS
from .scenes import HALL_FLIGHT, HALL_YAW_DEG, SCENES
from .trial import HARMLESS, Result

Groups = dict[str, Callable[[Result], bool]]
_KINDS = list(dict.fromkeys(scene.kind for scene in SCENES))
_REACH = 1e-3, 1e2  # metres


def csv_row(result: Result, clean: Result) -> dict[str, object]:
    case, verdict = result.case, result.verdict
    return {
        "seed": case.seed,
        "scene": case.scene.name,
        "start_s": case.start_s,
        "faults": case.fault_words,
        "frames": result.frames,
        "poses": result.poses,
        "clean_poses": clean.poses,
        "misleading_3dof": result.misleading(3),
        "misleading_6dof": result.misleading(6),
        "rmse": f"{verdict.rmse:.3f}",
        "largest_error": f"{verdict.distances.max(initial=0):.3f}",
        "cpu_s": f"{result.cpu_s:.1f}",
        "problem": result.crash or result.problem,
    }


def _share(part: int, whole: int) -> str:
    return f"{part / whole:.0%}" if whole else "-"


def _table(title: str, groups: Groups, results: Sequence[Result]) -> None:
    clean = {r.case.seed: r.poses for r in results if not r.case.faults}

    def availability(runs: list[Result]) -> str:
        return _share(sum(r.poses for r in runs), sum(clean[r.case.clean_seed] for r in runs))

    rows = []
    for name, belongs in groups.items():
        if not (runs := list(filter(belongs, results))):
            continue
        poses = sum(r.poses for r in runs)
        counts = [sum(r.misleading(freedoms) for r in runs) for freedoms in (3, 6)]
        calibratable = [r for r in runs if r.case.can_be_calibrated]
        others = [r for r in runs if r.case.faults and not r.case.can_be_calibrated]
        rows.append(
            [name, len(runs), sum(r.frames for r in runs), poses]
            + [f"{count} ({1e3 * count / poses:.1f}‰)" if count else 0 for count in counts]
            + [availability(calibratable), availability(others)]
        )
    header = ["", "Runs", "Frames", "Poses", "Misleading, 3-DoF", "6-DoF"]
    print_table(title, [*header, "Available, calibration faults", "Other faults"], rows)


def print_tables(results: Sequence[Result], seeds: str) -> None:
    overall: Groups = {
        "All": lambda r: True,
        "With faults": lambda r: bool(r.case.faults),
        "Clean": lambda r: not r.case.faults,
        "All but MH_05": lambda r: r.case.scene.source is not HALL_FLIGHT,
    }
    overall |= {f"Map: {k}": lambda r, k=k: r.case.scene.kind == k for k in _KINDS}
    _table(f"Integrity, {seeds} seeds", overall, results)
    hall = [r for r in results if r.case.scene.source is HALL_FLIGHT]
    raw = [sum(int(r.uncorrected.is_misleading(n).sum()) for r in hall) for n in (3, 6)]
    print(
        f"\nAvailability is poses over those of the same piece's clean run. MH_05's reference is "
        f"turned by the {HALL_YAW_DEG}° that it differs from its map's; unturned, {raw[0]} and "
        f"{raw[1]} of its {sum(r.poses for r in hall)} poses mislead. "
        f"Runs that crashed: {[r.case.seed for r in results if r.crash] or 'none'}."
    )
    _table("By scene", {s.name: lambda r, s=s: r.case.scene is s for s in SCENES}, results)
    alone: Groups = {n: lambda r, n=n: list(r.case.faults) == [n] for n in FAULTS}
    _table("By fault, alone", alone | {"several": lambda r: len(r.case.faults) > 1}, results)
    among: Groups = {
        n: lambda r, n=n: n in r.case.faults and len(r.case.faults) > 1 for n in FAULTS
    }
    _table("By fault, among others", among, results)


def plot(results: Sequence[Result], path: Path) -> None:
    """Each pose's error against its own bound, for all maps and for each kind."""
    figure = Figure((13, 8.5), layout="constrained")
    panels = figure.subplots(2, (len(_KINDS) + 2) // 2, sharex=True, sharey=True)
    for axes, kind in zip(panels.flat, ["all maps", *_KINDS], strict=False):
        verdicts = [r.verdict for r in results if kind in ("all maps", r.case.scene.kind)]
        rows = [
            np.column_stack([v.bounds, v.distances, v.is_misleading(3), v.is_misleading(6)])
            for v in verdicts
        ]
        table = np.concatenate([np.empty((0, 4)), *rows])
        places, (by_position, by_pose) = np.clip(table[:, :2], *_REACH), table[:, 2:].T > 0
        for chosen, colour, label in (
            (~by_position & ~by_pose, "tab:blue", "sound"),
            (~by_position & by_pose, "tab:orange", "misleading by 6-DoF alone"),
            (by_position, "tab:red", "misleading"),
        ):
            label = f"{label}: {chosen.sum():,}"
            axes.scatter(*places[chosen].T, s=4, c=colour, alpha=0.4, linewidths=0, label=label)
        edge = [_REACH[0], HARMLESS, _REACH[1]], [HARMLESS, HARMLESS, _REACH[1]]
        axes.fill_between(*edge, _REACH[1], color="tab:red", alpha=0.07)
        axes.plot(_REACH, _REACH, color="grey", linewidth=0.7)
        axes.set(xscale="log", yscale="log", xlim=(5e-3, 20), ylim=_REACH, title=kind)
        axes.legend(loc="upper right", markerscale=3, fontsize="small")
    figure.supxlabel("Claimed 99.9% bound, in the direction of the error (m)")
    figure.supylabel("Position error (m)")
    figure.savefig(path, dpi=110)
