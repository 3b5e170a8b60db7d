"""The report's pictures, each as the text of an SVG file."""

from collections.abc import Sequence

import numpy as np

from .._base import NS_PER_S, Array
from ..geometry import Camera, Trajectory, parts_in_view, project, transform_points
from ..maps import Map
from .keyframe_log import Keyframe
from .map_picture import MAP_GREY, limits_around, map_drawing
from .metrics import Comparison
from .run_log import STATUSES, RunLog
from .svg import Panel, Span, picture

_ESTIMATE, _BAND, _REFERENCE = "#0b6bcb", "#cee1f5", "#e8590c"
_STATUS_COLOURS = ["#adb5bd", "#fab005", "#2f9e44", "#e03131"]
_MATCHED, _PROJECTED, _UNMATCHED = "#40ff70", "#ffd43b", "#74c0fc"
_GAP_NS = NS_PER_S // 2
_AXIS_NAMES = ("x (m)", "y (m)", "z (m)", "about x (°)", "about y (°)", "about z (°)")
_WIDTH, _LEFT, _INNER, _TOP, _BOTTOM = 900, 90, 790, 28, 44  # in pixels
_TIME = "time (s)"


def _broken_at_gaps(values: Array, stamps_ns: Array) -> Array:
    """A line must not suggest poses where there were none."""
    return np.insert(
        values.astype(float), np.flatnonzero(np.diff(stamps_ns) > _GAP_NS) + 1, np.nan, axis=0
    )


def _seconds(stamps_ns: Sequence[int] | Array, log: RunLog) -> Array:
    return (np.array(stamps_ns) - log.stamps_ns[0]) / NS_PER_S


def _whole_run(log: RunLog) -> Span:
    seconds = _seconds(log.stamps_ns, log)
    return seconds.min(), seconds.max()


def top_view(
    log: RunLog, map_: Map | None, reference: Trajectory | None, in_odom: Comparison | None
) -> str:
    estimate, label = log.in_map.trajectory(), "estimate"
    positions, points, lines = estimate.positions, np.empty((0, 3)), np.empty((0, 2, 3))
    shown = [positions]
    if len(estimate) and map_ is not None:
        points, lines, extent = map_drawing(map_)
        shown.append(extent)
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
    width, height = _INNER - 20, 550  # map coordinates may have many digits
    limits = limits_around(np.concatenate(shown), width / height)
    panel = Panel((_LEFT + 20, _TOP, width, height), *limits)
    if len(lines):
        panel.curves(lines[:, :, :2], MAP_GREY, 0.7, "map lines")
    if len(points):
        panel.dots(points[:, :2], MAP_GREY, 1.2, "map points")
    if reference is not None:
        panel.line(shown[-1][:, :2], _REFERENCE, 4, "reference", opacity=0.6)
    panel.line(_broken_at_gaps(positions[:, :2], estimate.stamps_ns), _ESTIMATE, 1.8, label)
    panel.dots(positions[:1, :2], _ESTIMATE, 7, "first pose")
    if (ends := np.diff(estimate.stamps_ns, append=stamps[-1]) > _GAP_NS).any():
        panel.crosses(positions[ends, :2], _STATUS_COLOURS[-1], "pose lost")
    panel.axes("x (m)", "y (m)")
    panel.legend()
    return picture(_WIDTH, _TOP + height + _BOTTOM, [panel])


def error_bands(log: RunLog, in_map: Comparison | None) -> str:
    stamps, units = log.in_map.trajectory().stamps_ns, np.repeat([1.0, np.degrees(1.0)], 3)
    seconds, panels, height, step = _seconds(stamps, log), [], 140, 155
    bands = 3 * np.sqrt(log.covariances.diagonal(axis1=1, axis2=2)) * units
    errors = np.empty((0, 6)) if in_map is None else in_map.errors * units
    reaches = 1.05 * np.abs(np.vstack([bands, errors])).max(axis=0)
    for k, reach in enumerate(reaches.tolist()):
        box = (_LEFT + k // 3 * 440, _TOP + k % 3 * step, 350, height)
        panels.append(panel := Panel(box, (seconds.min(), seconds.max()), (-reach, reach)))
        band = np.column_stack([seconds, bands[:, k]])
        panel.band(_broken_at_gaps(band, stamps), None, _BAND, "3σ")
        if in_map is not None:
            line = np.column_stack([seconds[in_map.rows], errors[:, k]])
            panel.line(_broken_at_gaps(line, stamps[in_map.rows]), _ESTIMATE, 1.3, "error")
        panel.axes(_TIME if k % 3 == 2 else None, _AXIS_NAMES[k])
    panels[3].legend()
    return picture(_WIDTH, _TOP + 2 * step + height + _BOTTOM, panels)


def _as_curves(ends: Array, camera: Camera) -> Array:
    """Segments in normalized coordinates, bent as the lens shows them."""
    points = np.linspace(ends[:, 0], ends[:, 1], 9, axis=1)
    return camera.to_pixels(points.reshape(-1, 2)).reshape(points.shape)


def keyframe_view(keyframe: Keyframe, camera: Camera) -> str:
    """What was matched with the map; if nothing was, what there was to match."""
    frame, keypoints, answer = keyframe
    rows, columns = frame.image.shape
    height = max(round(_WIDTH * rows / columns), 1)
    panel = Panel((0, 26, _WIDTH, height), (-0.5, columns - 0.5), (rows - 0.5, -0.5))
    panel.photograph(frame.image)
    if not answer.has_pose:
        panel.dots(keypoints.pixels, _UNMATCHED, 5, f"{len(keypoints.pixels)} keypoints", "black")
    if answer.has_pose and (count := len(answer.points)):
        panel.dots(answer.points.pixels, _MATCHED, 7, f"{count} matched landmarks", "black")
    if answer.has_pose and (count := len(answer.lines)):
        T = answer.T_map_camera
        in_view = parts_in_view(answer.lines.map_lines.ends, T, camera.view_bounds)[1]
        for ends, colour, width, label in (
            (answer.lines.segments, _MATCHED, 4, f"{count} matched segments"),
            (project(in_view, T), _PROJECTED, 1.5, "their lines in the map"),
        ):
            panel.curves(_as_curves(ends, camera), colour, width, label)
    panel.legend(is_dark=True)
    return picture(_WIDTH, 26 + height, [panel])


def status_timeline(log: RunLog) -> str:
    """A band of colour, above the number of matches if the map has landmarks or lines."""
    seconds, statuses = _seconds(log.stamps_ns, log), np.array(log.statuses)
    starts = np.flatnonzero(np.diff(statuses, prepend=-1))
    edges = np.append(seconds[starts], seconds[-1])
    spans = np.column_stack([edges[:-1], edges[1:], np.full(len(starts), np.nan)])
    panels, bottom = [Panel((_LEFT, _TOP, _INNER, 40), _whole_run(log), (0, 1))], _TOP + 40
    for k in np.unique(statuses):
        times = spans[statuses[starts] == k].ravel()
        tops = np.column_stack([times, np.ones(len(times))])
        panels[0].band(tops, 0, _STATUS_COLOURS[k], STATUSES[k].value)
    panels[0].legend()
    panels[0].axes(None if any(log.keyframes.matches) else _TIME, None)
    if most := max(log.keyframes.matches, default=0):
        panels.append(Panel((_LEFT, bottom + 10, _INNER, 130), _whole_run(log), (0, 1.1 * most)))
        counts = np.column_stack([_seconds(log.keyframes.stamps_ns, log), log.keyframes.matches])
        panels[1].line(counts, _ESTIMATE, 1)
        panels[1].dots(counts, _ESTIMATE, 4)
        panels[1].axes(_TIME, "matches with\nthe map")
        bottom += 140
    return picture(_WIDTH, bottom + _BOTTOM, panels)


def timing(log: RunLog) -> str:
    panel = Panel((_LEFT, 10, _INNER, 190), _whole_run(log), (0, 1.05 * max(log.cpu_ms)))
    panel.line(np.column_stack([_seconds(log.stamps_ns, log), log.cpu_ms]), _ESTIMATE, 1)
    panel.axes(_TIME, "CPU a frame (ms)")
    return picture(_WIDTH, 200 + _BOTTOM, [panel])
