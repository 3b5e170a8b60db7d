"""A map from above."""

from pathlib import Path

from ..maps import WEAK_BELOW_LANDMARKS, Map, keyframe_coverage


def write_map_picture(map_: Map, path: Path) -> None:
    from matplotlib.figure import Figure  # slow to import

    from .plots import draw_map, frame_view

    figure = Figure(figsize=(9, 6.5), layout="constrained")
    axes, (positions, counts) = figure.subplots(), keyframe_coverage(map_)
    shown = draw_map(axes, map_)
    for rows, colour, label in (
        (counts >= WEAK_BELOW_LANDMARKS, "#2f9e44", "keyframes"),
        (counts < WEAK_BELOW_LANDMARKS, "#e03131", "weakly covered"),
    ):
        if rows.any():
            axes.plot(positions[rows, 0], positions[rows, 1], ".", c=colour, ms=5, label=label)
    frame_view(axes, [*shown, positions])
    figure.savefig(path, dpi=110, format="png")
