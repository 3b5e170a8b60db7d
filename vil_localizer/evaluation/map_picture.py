"""A map from above."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._base import Array
from ..maps import WEAK_BELOW_LANDMARKS, Map, keyframe_coverage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GREY = "#868e96"
_MAP_POINTS = 60_000
_ASPECT = 1.42  # width over height


def joined_lines(lines: Array) -> Array:
    """(m, n, 2) separate lines as one, which NaN interrupts. That is far quicker to draw."""
    return np.concatenate([lines, np.full((len(lines), 1, 2), np.nan)], axis=1).reshape(-1, 2)


def draw_map(axes: "Axes", map_: Map) -> Array:
    """Returns places that span most of the map."""
    points, lines = map_.drawing(_MAP_POINTS)
    if len(lines):
        axes.plot(*joined_lines(lines[:, :, :2]).T, c=_GREY, lw=0.5, label="map lines")
    if len(points):
        axes.plot(*points[:, :2].T, "o", c=_GREY, ms=1, mew=0, alpha=0.6, rasterized=True)
        axes.plot([], [], ".", c=_GREY, label="map points")  # larger, for the legend
    spans = (np.percentile(p, [1, 99], axis=0) for p in (points, lines.reshape(-1, 3)) if len(p))
    return np.concatenate([np.empty((0, 3)), *spans])


def frame_places(axes: "Axes", places: Array) -> None:
    """Shows all of them from above, with one scale for x and y."""
    places = places[np.isfinite(places).all(axis=1), :2]
    places = places if len(places) else np.zeros((1, 2))
    centre, sizes = (places.min(axis=0) + places.max(axis=0)) / 2, np.ptp(places, axis=0)
    half = sizes / 2 + 0.06 * sizes.max() + 0.1
    half = np.maximum(half, half[::-1] * [_ASPECT, 1 / _ASPECT])
    x, y = zip(centre - half, centre + half, strict=True)
    axes.set(xlim=x, ylim=y, xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.ticklabel_format(style="plain", useOffset=False)


def write_map_picture(map_: Map, path: Path) -> None:
    from matplotlib.figure import Figure  # slow to import

    figure = Figure(figsize=(9, 6.5), layout="constrained")
    axes, (positions, counts) = figure.subplots(), keyframe_coverage(map_)
    extent = draw_map(axes, map_)
    for rows, colour, label in (
        (counts >= WEAK_BELOW_LANDMARKS, "#2f9e44", "keyframes"),
        (counts < WEAK_BELOW_LANDMARKS, "#e03131", "weakly covered"),
    ):
        if rows.any():
            axes.plot(positions[rows, 0], positions[rows, 1], ".", c=colour, ms=5, label=label)
    frame_places(axes, np.vstack([extent, positions]))
    axes.legend(markerscale=1.5, loc="upper right")
    figure.savefig(path, dpi=110, format="png")
