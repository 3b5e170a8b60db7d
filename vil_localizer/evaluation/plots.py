"""The report's pictures."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._base import NS_PER_S, Array
from ..geometry import Camera, Trajectory, parts_in_view, project, transform_points
from ..maps import Map
from .keyframe_log import Keyframe
from .map_picture import draw_map, frame_places, joined_lines
from .metrics import Comparison
from .run_log import STATUSES, RunLog

_ESTIMATE, _BAND, _REFERENCE = "#0b6bcb", "#cee1f5", "#e8590c"
_STATUS_COLOURS = ["#adb5bd", "#fab005", "#2f9e44", "#e03131"]
_MATCHED, _PROJECTED, _UNMATCHED = "#40ff70", "#ffd43b", "#74c0fc"
_GAP_NS = NS_PER_S // 2
_AXIS_NAMES = ("x (m)", "y (m)", "z (m)", "about x (°)", "about y (°)", "about z (°)")
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM = 9.4, 1.0, 0.2, 0.35, 0.5  # in inches
_TIME = "time (s)"
_RASTER_DPI = 96
_MOST_VERTICES = 1000  # matplotlib thins only plain lines, so longer fills are rasterized


def _broken_at_gaps(values: Array, stamps_ns: Array) -> Array:
    """A line must not suggest poses where there were none."""
    return np.insert(
        values.astype(float), np.flatnonzero(np.diff(stamps_ns) > _GAP_NS) + 1, np.nan, axis=0
    )


def _seconds(stamps_ns: Sequence[int] | Array, log: RunLog) -> Array:
    return (np.array(stamps_ns) - log.stamps_ns[0]) / NS_PER_S


def _figure(height: float) -> Figure:
    """The margins are fixed, since a layout engine would draw everything twice."""
    figure = Figure(figsize=(_WIDTH, height))
    figure.subplots_adjust(_LEFT / _WIDTH, _BOTTOM / height, 1 - _RIGHT / _WIDTH, 1 - _TOP / height)
    return figure


def _legend(figure: Figure, axes: Axes, ink: str = "black") -> None:
    """In a row above the plots, where it hides nothing."""
    handles, labels = axes.get_legend_handles_labels()
    if labels:
        row = {"ncol": len(labels), "borderaxespad": 0.2, "columnspacing": 1, "frameon": False}
        figure.legend(handles, labels, loc="upper right", labelcolor=ink, **row)


def as_svg(figure: Figure) -> bytes:
    """Words stay text, and the same figure gives the same file."""
    file = io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.image_inline": True, "svg.hashsalt": "report"}
    with matplotlib.rc_context(settings):
        figure.savefig(file, format="svg", dpi=_RASTER_DPI, metadata={"Date": None})
    return file.getvalue()


def top_view(
    log: RunLog, map_: Map | None, reference: Trajectory | None, in_odom: Comparison | None
) -> Figure:
    figure = _figure(6.4)
    figure.subplots_adjust(left=1.3 / _WIDTH)  # map coordinates may have many digits
    axes, estimate, label = figure.subplots(), log.in_map.trajectory(), "estimate"
    positions = estimate.positions
    shown = [positions]
    if len(estimate) and map_ is not None:
        shown.append(draw_map(axes, map_))
    elif not len(estimate):
        estimate, label = log.in_odom.trajectory(), "odometry (no map pose)"
        positions = estimate.positions
        if in_odom is not None:
            positions = transform_points(in_odom.T_reference_estimate, positions)
            label = "odometry, aligned"
        shown.append(positions)
    stamps = np.array(log.stamps_ns)
    if reference is not None:
        shown.append(reference.at(stamps[reference.covers(stamps)])[:, :3, 3])
        axes.plot(*shown[-1][:, :2].T, c=_REFERENCE, lw=3, alpha=0.6, label="reference")
    path = _broken_at_gaps(positions[:, :2], estimate.stamps_ns)
    axes.plot(*path.T, c=_ESTIMATE, lw=1.4, label=label)
    axes.plot(*positions[:1, :2].T, "o", c=_ESTIMATE, ms=5, label="first pose")
    if (ends := np.diff(estimate.stamps_ns, append=stamps[-1]) > _GAP_NS).any():
        axes.plot(*positions[ends, :2].T, "x", c=_STATUS_COLOURS[-1], mew=2, label="pose lost")
    frame_places(axes, np.concatenate(shown))
    _legend(figure, axes)
    return figure


def error_bands(log: RunLog, in_map: Comparison | None) -> Figure:
    stamps, units = log.in_map.trajectory().stamps_ns, np.repeat([1.0, np.degrees(1.0)], 3)
    seconds = _seconds(stamps, log)
    bands = 3 * np.sqrt(log.covariances.diagonal(axis1=1, axis2=2)) * units
    figure = _figure(5.4)
    grid = figure.subplots(3, 2, sharex=True, gridspec_kw={"wspace": 0.25, "hspace": 0.1})
    for k, axes in enumerate(grid.T.flat):
        times, band = _broken_at_gaps(np.column_stack([seconds, bands[:, k]]), stamps).T
        is_long = len(times) > _MOST_VERTICES
        axes.fill_between(times, -band, band, color=_BAND, label="3σ", rasterized=is_long)
        if in_map is not None:
            line = np.column_stack([seconds[in_map.rows], in_map.errors[:, k] * units[k]])
            line = _broken_at_gaps(line, stamps[in_map.rows])
            axes.plot(*line.T, c=_ESTIMATE, lw=1, label="error")
        axes.set(xlabel=_TIME if k % 3 == 2 else "", ylabel=_AXIS_NAMES[k], xmargin=0)
    _legend(figure, grid[0, 0])
    return figure


def _as_curves(ends: Array, camera: Camera) -> Array:
    """Segments in normalized coordinates, bent as the lens shows them."""
    points = np.linspace(ends[:, 0], ends[:, 1], 9, axis=1)
    return joined_lines(camera.to_pixels(points.reshape(-1, 2)).reshape(points.shape))


def keyframe_view(keyframe: Keyframe, camera: Camera) -> Figure:
    """What was matched with the map; if nothing was, what there was to match."""
    frame, keypoints, answer = keyframe
    rows, columns = frame.image.shape
    height = _WIDTH * rows / columns
    figure = Figure(figsize=(_WIDTH, height + _TOP), facecolor="#212529")
    axes = figure.add_axes((0, 0, 1, height / (height + _TOP)))
    axes.imshow(frame.image, cmap="gray", vmin=0, vmax=255)
    axes.autoscale(False)
    axes.set_axis_off()
    dots: dict[str, Any] = {"ls": "", "marker": "o", "mec": "black", "mew": 0.5}
    if not answer.has_pose:
        label = f"{len(keypoints.pixels)} keypoints"
        axes.plot(*keypoints.pixels.T, c=_UNMATCHED, ms=4, label=label, **dots)
    if answer.has_pose and (count := len(answer.points)):
        label = f"{count} matched landmarks"
        axes.plot(*answer.points.pixels.T, c=_MATCHED, ms=5.5, label=label, **dots)
    if answer.has_pose and (count := len(answer.lines)):
        T = answer.T_map_camera
        in_view = parts_in_view(answer.lines.map_lines.ends, T, camera.view_bounds)[1]
        for ends, colour, width, label in (
            (answer.lines.segments, _MATCHED, 3, f"{count} matched segments"),
            (project(in_view, T), _PROJECTED, 1.1, "their lines in the map"),
        ):
            axes.plot(*_as_curves(ends, camera).T, c=colour, lw=width, label=label)
    _legend(figure, axes, "white")
    return figure


def status_timeline(log: RunLog) -> Figure:
    """A band of colour, above the number of matches if the map has landmarks or lines."""
    seconds, statuses = _seconds(log.stamps_ns, log), np.array(log.statuses)
    starts = np.flatnonzero(np.diff(statuses, prepend=-1))
    spans = np.column_stack([seconds[starts], np.diff(seconds[starts], append=seconds[-1])])
    heights = [0.45, 1.45] if any(log.keyframes.matches) else [0.45]
    figure = _figure(_TOP + sum(heights) + _BOTTOM)
    layout = {"height_ratios": heights, "hspace": 0.1}
    band, *below = figure.subplots(
        len(heights), sharex=True, squeeze=False, gridspec_kw=layout
    ).flat
    for k in np.unique(statuses):
        own = spans[statuses[starts] == k].tolist()
        band.broken_barh(own, (0, 1), color=_STATUS_COLOURS[k], lw=0, label=STATUSES[k].value)
    band.set(ylim=(0, 1), yticks=[], xmargin=0)
    for axes in below:
        times = _seconds(log.keyframes.stamps_ns, log)
        marker = "." if len(times) <= _MOST_VERTICES else ""
        axes.plot(times, log.keyframes.matches, marker=marker, c=_ESTIMATE, lw=0.8)
        axes.set(ylim=(0, None), ylabel="matches with\nthe map", xmargin=0)
    figure.axes[-1].set_xlabel(_TIME)
    _legend(figure, band)
    return figure


def timing(log: RunLog) -> Figure:
    figure = _figure(2.7)
    axes = figure.subplots()
    axes.plot(_seconds(log.stamps_ns, log), log.cpu_ms, c=_ESTIMATE, lw=0.8)
    axes.set(ylim=(0, None), xlabel=_TIME, ylabel="CPU a frame (ms)", xmargin=0)
    return figure
