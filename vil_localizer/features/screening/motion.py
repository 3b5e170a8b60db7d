"""Tells from tracks when the camera has moved, and which corners did not move with the view."""

from dataclasses import dataclass, field

import numpy as np

from ..._base import Array, rows_in
from ...geometry import Camera, cross_rows

_STILL_RAD, _MOVED_RAD = 0.0015, 0.015  # 0.7 and 7 px at a focal length of 460
_MIN_MOVERS = 12
_COLUMNS, _ROWS = 6, 4
# Somebody who walks past a resting camera does not fill this much of its view.
_MOVING_COLUMNS, _MOVING_CELLS, _MOVING_SHARE = 4, 6, 0.4
_STRAIGHT_SHARE = 0.2  # of the flow, that does not point away from the heading
_CLEAR_TURN_RAD = np.radians(3)
_GRID_PX = 12
_AHEAD_COSINE = np.cos(np.radians(25))


@dataclass(frozen=True, eq=False)
class Motion:
    """How the view has changed since an earlier frame."""

    is_moving: bool = False  # the camera, and far enough to judge by
    is_resting: bool = False
    is_creeping: bool = False  # not far enough yet, so the earlier frame is worth keeping
    still: Array = field(default_factory=lambda: np.empty((0, 2)))  # perhaps fixed to the camera
    is_tracked: bool = True  # if not, `still` is only where such corners may be looked for


def _spread(pixels: Array, camera: Camera) -> tuple[int, int]:
    """How many columns and cells of a coarse grid hold these."""
    columns, rows = (pixels * [_COLUMNS / camera.width, _ROWS / camera.height]).astype(int).T
    return len(set(columns.tolist())), len(set((rows * _COLUMNS + columns).tolist()))


def _may_be_far(still: Array, before: Array, after: Array, camera: Camera) -> Array:
    """With hardly any turn, what lies ahead stands still too: it is far, or keeps pace."""
    normals = cross_rows(camera.to_bearings(before), camera.to_bearings(after))
    weights = 1 / np.linalg.norm(normals, axis=1)
    for _ in range(5):  # least absolute deviations, since some tracks are wrong
        heading = np.linalg.svd(normals * weights[:, None], full_matrices=False)[2][2]
        misses = np.abs(normals @ heading)
        weights = 1 / np.sqrt(misses + 0.1 * _STILL_RAD)
    is_straight = np.median(misses / np.linalg.norm(normals, axis=1)) < _STRAIGHT_SHARE
    return is_straight & (np.abs(camera.to_bearings(still) @ heading) > _AHEAD_COSINE)


def motion_between(
    camera: Camera, earlier: tuple[Array, Array], later: tuple[Array, Array], origins: Array
) -> Motion:
    """A frame is its tracks' ids and pixels. `origins` are where the later tracks began."""
    rows = rows_in(earlier[0], later[0])
    before, after = earlier[1][rows[rows >= 0]], later[1][rows >= 0]
    angles = np.hypot(*(after - before).T) / camera.focal_px
    is_still, has_moved = angles < _STILL_RAD, angles > _MOVED_RAD
    if has_moved.sum() < max(_MIN_MOVERS, 0.5 * (~is_still).sum()):
        return Motion(
            is_resting=(~is_still).sum() < _MIN_MOVERS <= is_still.sum(),
            is_creeping=(~is_still).sum() >= _MIN_MOVERS,
        )
    columns, cells = _spread(after[~is_still], camera)
    if columns < _MOVING_COLUMNS or cells < max(
        _MOVING_CELLS, _MOVING_SHARE * _spread(after, camera)[1]
    ):
        return Motion()
    has_never_moved = np.hypot(*(after - origins[rows >= 0]).T) < _STILL_RAD * camera.focal_px
    still = after[is_still & has_never_moved]
    if len(still):
        still = still[~_may_be_far(still, before[has_moved], after[has_moved], camera)]
    return Motion(is_moving=True, still=still)


def known_motion(camera: Camera, T_before_now: Array) -> Motion:
    """Between two images that are too far apart to track."""
    pixels = np.mgrid[: camera.width : _GRID_PX, : camera.height : _GRID_PX].reshape(2, -1).T
    if (np.trace(T_before_now[:3, :3]) - 1) / 2 > np.cos(_CLEAR_TURN_RAD):
        heading = T_before_now[:3, 3] / (np.linalg.norm(T_before_now[:3, 3]) + 1e-12)
        pixels = pixels[np.abs(camera.to_bearings(pixels) @ heading) < _AHEAD_COSINE]
    return Motion(is_moving=True, still=pixels, is_tracked=False)
