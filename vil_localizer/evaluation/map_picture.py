"""A map from above."""

from pathlib import Path

import numpy as np

from .._base import Array
from ..maps import WEAK_BELOW_LANDMARKS, Map, keyframe_coverage

MAP_GREY = "#868e96"
_MAP_POINTS = 60_000


def map_drawing(map_: Map) -> tuple[Array, Array, Array]:
    """Points, line ends, and places that span most of both."""
    points, lines = map_.drawing(_MAP_POINTS)
    spans = (np.percentile(p, [1, 99], axis=0) for p in (points, lines.reshape(-1, 3)) if len(p))
    return points, lines, np.concatenate([np.empty((0, 3)), *spans])


def limits_around(places: Array, aspect: float) -> list[tuple[float, float]]:
    """Of x and y, in a view that is `aspect` times as wide as it is high."""
    places = places[:, :2] if len(places) else np.zeros((1, 2))
    centre, sizes = (places.min(axis=0) + places.max(axis=0)) / 2, np.ptp(places, axis=0)
    half = sizes / 2 + 0.06 * sizes.max() + 0.1
    half = np.maximum(half, half[::-1] * [aspect, 1 / aspect])
    return list(zip(centre - half, centre + half, strict=True))


def write_map_picture(map_: Map, path: Path) -> None:
    from matplotlib.collections import LineCollection  # slow to import
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6.5), layout="constrained")
    axes, (positions, counts) = figure.subplots(), keyframe_coverage(map_)
    points, lines, extent = map_drawing(map_)
    if len(lines):
        ends = lines[:, :, :2].tolist()
        axes.add_collection(LineCollection(ends, color=MAP_GREY, lw=0.5, label="map lines"))
    if len(points):
        axes.scatter(points[:, 0], points[:, 1], s=1, c=MAP_GREY, alpha=0.4, linewidths=0)
        axes.scatter([], [], s=12, c=MAP_GREY, label="map points")  # larger, for the legend
    for rows, colour, label in (
        (counts >= WEAK_BELOW_LANDMARKS, "#2f9e44", "keyframes"),
        (counts < WEAK_BELOW_LANDMARKS, "#e03131", "weakly covered"),
    ):
        if rows.any():
            axes.plot(positions[rows, 0], positions[rows, 1], ".", c=colour, ms=5, label=label)
    x, y = limits_around(np.vstack([extent, positions]), 1.4)
    axes.set(xlim=x, ylim=y, xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.legend(markerscale=1.5, loc="upper right")
    figure.savefig(path, dpi=110, format="png")
