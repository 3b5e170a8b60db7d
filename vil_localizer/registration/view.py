"""What a search needs of a keyframe and a map layer. Every pose is a T_map_camera."""

import math
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from .._base import Array
from .hint import Hint

_TILT_SIGMA = math.radians(0.7)
_MIRROR_CAMERA, _MIRROR_WORLD = np.array([-1.0, 1, 1]), np.array([[1.0], [-1], [1]])


class Candidate(Protocol):
    """The view, fitted to the layer at one place."""

    @property
    def pose(self) -> Array: ...

    @property
    def covariance(self) -> Array: ...

    @property
    def evidence(self) -> float:
        """The log-likelihood of the place."""

    @property
    def is_plausible(self) -> bool:
        """Enough of the view is explained for the place to be right."""

    @property
    def is_flawless(self) -> bool:
        """So much is that a place which only resembles it would hardly do as well."""

    def odds_against(self, other: Any) -> float:
        """Log-odds, which allow for the errors that the likelihood leaves out."""

    def gap_to(self, other: Any) -> float:
        """How far the scene moves between the two, in metres."""


class View(Protocol):
    cell: float  # the resolution of its search

    @property
    def slack(self) -> Array:
        """The covariance of what a fit may have missed, such as a better minimum beside it."""

    def peaks_near(self, pose: Array, reach: Array) -> list[Array]:
        """Poses worth fitting, within `reach` in x, y, z and yaw."""

    def sweep(self, area: Array | None, found: list[Array]) -> Iterator[int]:
        """Searches the whole layer, or an area in x and y, and then fills `found`.

        It yields the work done, in steps that take a few nanoseconds, so that it can be paused.
        """

    def fits(self, starts: list[Array]) -> list[Candidate]:
        """The first is that of the first start, if that has one."""

    def with_prior(self, fit: Any, hint: Hint) -> Candidate: ...

    def mirrored(self) -> "View":
        """As rich in floors, walls and corners as this one, but of a place that does not exist."""


def peak_spread(cell: float, distance: float) -> Array:
    return np.diag(np.square([cell, cell, cell, _TILT_SIGMA, _TILT_SIGMA, cell / distance]))


def peak_prior(spread: Array) -> Array:
    """Wide enough to leave position and yaw to the fit."""
    return spread * np.array([4, 4, 4, 1, 1, 4])


def mirrored_attitude(R_world_camera: Array) -> Array:
    """That of a camera whose image is flipped from left to right, with gravity as it was."""
    return _MIRROR_WORLD * R_world_camera * _MIRROR_CAMERA


def box_around(centre: Array, reach: Array | float) -> Array:
    return np.array([centre - reach, centre + reach])


def sectors(boxes: Array, area: Array | None, size: float) -> list[Array]:
    """Boxes at most `size` wide that cover what the given ones hold of an area in x and y."""
    if area is not None:
        boxes = boxes[((boxes[:, 1, :2] > area[0]) & (boxes[:, 0, :2] < area[1])).all(axis=1)]
        boxes[:, :, :2] = boxes[:, :, :2].clip(*area)
    if len(boxes) == 0:
        return []
    low, held = boxes[:, 0, :2].min(axis=0), dict[tuple[int, int], list[Array]]()
    spans = ((boxes[:, :, :2] - low) // size).astype(int).tolist()
    for box, ((x0, y0), (x1, y1)) in zip(boxes, spans, strict=True):
        for key in ((x, y) for x in range(x0, x1 + 1) for y in range(y0, y1 + 1)):
            held.setdefault(key, []).extend(box)
    found = []
    for key, corners in sorted(held.items()):
        box, corner = (
            np.array([np.min(corners, axis=0), np.max(corners, axis=0)]),
            low + size * np.array(key),
        )
        box[:, :2] = box[:, :2].clip(corner, corner + size)
        found.append(box)
    return found
