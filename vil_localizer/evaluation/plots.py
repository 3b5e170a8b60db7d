"""The report's pictures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from .._types import NS_PER_S, Array
from ..geometry import Camera, Trajectory, parts_in_view, project, transform_points
from ..maps import Map
from .keyframe_log import Keyframe
from .metrics import Comparison
from .run_log import STATUSES, RunLog

_ESTIMATE, _REFERENCE, _MAP = "#0b6bcb", "#e8590c", "#868e96"
_STATUS_COLOURS = ["#adb5bd", "#fab005", "#2f9e44", "#e03131"]
_MATCHED, _PROJECTED, _UNMATCHED = "#40ff70", "#ffd43b", "#74c0fc"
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
        axes.scatter(points[:, 0], points[:, 1], s=1, c=_MAP, alpha=0.4, linewidths=0)
        axes.scatter([], [], s=12, c=_MAP, label="map")  # the points are too small for a legend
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
    axes.legend(markerscale=1.5, loc="upper right")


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
    ends = np.diff(estimate.stamps_ns, append=log.stamps_ns[-1]) > _GAP_NS
    if ends.any():
        axes.plot(*positions[ends, :2].T, "x", c=_STATUS_COLOURS[-1], mew=2, label="pose lost")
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
    grid[0, 0].legend(loc="upper right", ncol=2)
    return figure


def _as_curves(ends: Array, camera: Camera) -> list[Array]:
    """Segments in normalized coordinates, bent as the lens shows them."""
    points = np.linspace(ends[:, 0], ends[:, 1], 9, axis=1)
    return list(camera.to_pixels(points.reshape(-1, 2)).reshape(points.shape))


def keyframe_view(keyframe: Keyframe, camera: Camera) -> Figure:
    """What was matched with the map; if nothing was, what there was to match."""
    frame, keypoints, answer = keyframe
    height, width = frame.image.shape
    figure = Figure(figsize=(8, 8 * height / width))
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(frame.image, cmap="gray", vmin=0, vmax=255)
    if not answer.has_pose:
        label = f"{len(keypoints.pixels)} keypoints"
        x, y = keypoints.pixels.T
        axes.scatter(x, y, s=12, c=_UNMATCHED, ec="k", lw=0.3, label=label)
    if answer.has_pose and (count := len(answer.points)):
        label = f"{count} matched landmarks"
        x, y = answer.points.pixels.T
        axes.scatter(x, y, s=22, c=_MATCHED, ec="k", lw=0.4, label=label)
    if answer.has_pose and (count := len(answer.lines)):
        T = answer.T_map_camera
        in_view = parts_in_view(answer.lines.map_lines.ends, T, camera.view_bounds)[1]
        for ends, colour, thickness, label in (
            (answer.lines.segments, _MATCHED, 3, f"{count} matched segments"),
            (project(in_view, T), _PROJECTED, 1, "their lines in the map"),
        ):
            curves = _as_curves(ends, camera)
            axes.add_collection(LineCollection(curves, color=colour, lw=thickness, label=label))
    axes.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5))
    axes.set_axis_off()
    axes.legend(loc="lower left", facecolor="k", labelcolor="w")
    return figure


def _seconds(stamps_ns: Sequence[int], log: RunLog) -> Array:
    return (np.array(stamps_ns) - log.stamps_ns[0]) / NS_PER_S


def status_timeline(log: RunLog) -> Figure:
    """A band of colour, above the number of matches if the map has landmarks or lines."""
    has_matches = any(log.keyframes.matches)
    figure = Figure(figsize=(9, 2.6 if has_matches else 1.3), layout="constrained")
    heights = {"height_ratios": [1, 3][: 1 + has_matches]}
    rows = figure.subplots(1 + has_matches, sharex=True, squeeze=False, gridspec_kw=heights)[:, 0]
    seconds, statuses = _seconds(log.stamps_ns, log), np.array(log.statuses)
    starts = np.flatnonzero(np.diff(statuses, prepend=-1))
    spans = np.column_stack([seconds[starts], np.diff(seconds[starts], append=seconds[-1])])
    for k in np.unique(statuses):
        own = spans[statuses[starts] == k].tolist()
        rows[0].broken_barh(own, (0, 1), color=_STATUS_COLOURS[k], label=STATUSES[k].value)
    rows[0].set(yticks=[], ylim=(0, 1), xmargin=0)
    rows[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncol=len(STATUSES), frameon=False)
    if has_matches:
        rows[1].plot(
            _seconds(log.keyframes.stamps_ns, log),
            log.keyframes.matches,
            ".-",
            c=_ESTIMATE,
            lw=0.8,
            ms=3,
        )
        most = 1.1 * max(log.keyframes.matches)
        rows[1].set(ylabel="matches with\nthe map", ylim=(0, most), xmargin=0)
    rows[-1].set(xlabel="time (s)")
    return figure


def timing(log: RunLog) -> Figure:
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(_seconds(log.stamps_ns, log), log.cpu_ms, c=_ESTIMATE, lw=0.8)
    axes.set(xlabel="time (s)", ylabel="CPU a frame (ms)", ylim=(0, None))
    return figure
