"""The report's pictures."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from .._types import NS_PER_S, Array
from ..geometry import Trajectory, transform_points
from ..maps import Map
from .metrics import Comparison
from .run_log import STATUSES, RunLog

_ESTIMATE, _REFERENCE, _MAP = "#0b6bcb", "#e8590c", "#868e96"
_STATUS_COLOURS = ["#ced4da", "#fab005", "#2f9e44", "#e03131"]
_MAP_POINTS = 60_000
_GAP_NS = NS_PER_S // 2
_AXIS_NAMES = ("x (m)", "y (m)", "z (m)", "about x (°)", "about y (°)", "about z (°)")


def _broken_at_gaps(values: Array, stamps_ns: Array) -> Array:
    """A line must not suggest poses where there were none."""
    return np.insert(
        values.astype(float), np.flatnonzero(np.diff(stamps_ns) > _GAP_NS) + 1, np.nan, axis=0
    )


def draw_map(axes: Axes, map_: Map) -> list[Array]:
    """Returns places that span most of it."""
    shown = []
    points, lines = map_.drawing(_MAP_POINTS)
    if len(lines):
        axes.add_collection(
            LineCollection(lines[:, :, :2].tolist(), color=_MAP, lw=0.5, label="map lines"),
            autolim=False,
        )
        shown.append(np.percentile(lines.reshape(-1, 3), [1, 99], axis=0))
    if len(points):
        axes.scatter(points[:, 0], points[:, 1], s=1, c=_MAP, alpha=0.4, linewidths=0, label="map")
        shown.append(np.percentile(points, [1, 99], axis=0))
    return shown


def frame_view(axes: Axes, shown: list[Array]) -> None:
    extent = np.concatenate(shown)[:, :2]
    if len(extent):
        margin = 0.06 * np.ptp(extent, axis=0).max() + 0.1
        centre = (extent.min(axis=0) + extent.max(axis=0)) / 2
        half = np.ptp(extent, axis=0) / 2 + margin
        half = np.maximum(half, half[::-1] * [1.4, 1 / 1.4])
        axes.set(
            xlim=(centre[0] - half[0], centre[0] + half[0]),
            ylim=(centre[1] - half[1], centre[1] + half[1]),
        )
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.legend(markerscale=2, loc="upper right")


def top_view(
    log: RunLog, map_: Map | None, reference: Trajectory | None, in_odom: Comparison | None
) -> Figure:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    axes, estimate, label = figure.subplots(), log.in_map.trajectory(), "estimate"
    positions, shown = estimate.positions, [estimate.positions]
    if len(estimate) and map_ is not None:
        shown += draw_map(axes, map_)
    elif not len(estimate):
        estimate, label = log.in_odom.trajectory(), "odometry (no map pose)"
        positions = estimate.positions
        if in_odom is not None:
            positions = transform_points(in_odom.T_reference_estimate, positions)
            label = "odometry, aligned"
        shown.append(positions)
    if reference is not None:
        stamps = np.array(log.stamps_ns)
        shown.append(reference.at(stamps[reference.covers(stamps)])[:, :3, 3])
        axes.plot(*shown[-1][:, :2].T, c=_REFERENCE, lw=3, alpha=0.6, label="reference")
    axes.plot(
        *_broken_at_gaps(positions[:, :2], estimate.stamps_ns).T, c=_ESTIMATE, lw=1.3, label=label
    )
    axes.plot(*positions[:1, :2].T, "o", c=_ESTIMATE, ms=4, label="first pose")
    frame_view(axes, shown)
    return figure


def error_bands(log: RunLog, in_map: Comparison | None) -> Figure:
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    stamps, units = log.in_map.trajectory().stamps_ns, np.repeat([1.0, np.degrees(1.0)], 3)
    seconds = (stamps - log.stamps_ns[0]) / NS_PER_S
    bands = _broken_at_gaps(3 * np.sqrt(log.covariances.diagonal(axis1=1, axis2=2)) * units, stamps)
    grid = figure.subplots(3, 2, sharex=True)
    for k, axes in enumerate(grid.T.ravel()):
        times = _broken_at_gaps(seconds, stamps)
        axes.fill_between(
            times, -bands[:, k], bands[:, k], color=_ESTIMATE, alpha=0.2, lw=0, label="3σ"
        )
        if in_map is not None:
            line = np.column_stack([seconds[in_map.rows], in_map.errors[:, k] * units[k]])
            axes.plot(
                *_broken_at_gaps(line, stamps[in_map.rows]).T, c=_ESTIMATE, lw=1, label="error"
            )
        axes.set(ylabel=_AXIS_NAMES[k], xlabel="time (s)" if k % 3 == 2 else "")
    grid[0, 0].legend(loc="upper right", ncols=2)
    return figure


def photograph(bgr: Array) -> Figure:
    figure = Figure(figsize=(9, 9 * bgr.shape[0] / bgr.shape[1]))
    figure.add_axes((0, 0, 1, 1)).imshow(bgr[:, :, ::-1])
    figure.axes[0].set_axis_off()
    return figure


def status_and_timing(log: RunLog) -> Figure:
    figure = Figure(figsize=(9, 4), layout="constrained")
    status_axes, cpu_axes = figure.subplots(2, sharex=True, height_ratios=[1, 2])
    seconds = (np.array(log.stamps_ns) - log.stamps_ns[0]) / NS_PER_S
    colours = ListedColormap(_STATUS_COLOURS)
    status_axes.scatter(
        seconds, log.statuses, c=log.statuses, cmap=colours, vmin=0, vmax=3, marker="s", s=30
    )
    status_axes.set_yticks(range(len(STATUSES)), [status.value for status in STATUSES])
    status_axes.set_ylim(-0.6, len(STATUSES) - 0.4)
    cpu_axes.plot(seconds, log.cpu_ms, c=_ESTIMATE, lw=0.8)
    cpu_axes.set(xlabel="time (s)", ylabel="CPU a frame (ms)", ylim=(0, None))
    return figure
