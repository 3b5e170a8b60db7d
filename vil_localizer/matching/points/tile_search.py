"""Searches whole tiles for a keyframe that may be anywhere (Lynen et al. 2020, section 8)."""

import numpy as np

from ..._base import Array
from ...geometry import Camera, level_rotation
from ...messages import Keypoints, PointMatches, joined
from .pose_voting import Ballots, voted_matches
from .tile import Neighbours, SearchableTile

_CANDIDATES = 4
_MAX_COST = 270.0**2
MAX_MATCHES = 400
_MIN_EFFECTIVE_VOTERS = 20
_MIN_SHARE_OF_VOTERS = 0.1
_CELL_PX = 16


def angles_from_down(keypoints: Keypoints, camera: Camera, gravity: Array) -> Array:
    return (keypoints.angles - camera.down_at(keypoints.pixels, gravity)).astype(np.float32)


def _candidates(
    keypoints: Keypoints, tile: SearchableTile, neighbours: Neighbours
) -> tuple[Array, Array, Array, PointMatches]:
    """The keypoint, cost and map view of each candidate, and the candidate itself."""
    marks = tile.landmarks
    (asked, ranks) = np.nonzero(neighbours.costs[:, :_CANDIDATES] < _MAX_COST)
    rows = neighbours.rows[asked, ranks]
    owners = marks.descriptor_landmarks[rows]
    seen = keypoints.pixels[asked], keypoints.scales[asked], keypoints.track_ids[asked]
    mapped = (
        tile.first_id + owners.astype(np.int64),
        marks.positions[owners],
        marks.covariances[owners].astype(np.float64),
    )
    return (
        asked,
        neighbours.costs[asked, ranks],
        marks.descriptor_views[rows],
        PointMatches(*seen, *mapped),
    )


def by_voting(
    keypoints: Keypoints,
    camera: Camera,
    gravity: Array,
    found: list[tuple[SearchableTile, Neighbours]],
) -> PointMatches | None:
    """The candidates that vote for one pose; None unless enough do, spread over the image."""
    *columns, tables = zip(*(_candidates(keypoints, *pair) for pair in found), strict=True)
    asked, costs, views = (np.concatenate(column) for column in columns)
    if len(asked) == 0:
        return None
    order = np.argsort(asked, kind="stable")
    asked = asked[order]
    costs = costs[order]
    views = views[order].astype(np.float64)
    matches = joined(tables)[order]
    rays = camera.to_bearings(keypoints.pixels)[asked] @ level_rotation(-gravity).T
    yaws = np.arctan2(-views[:, 1], -views[:, 0]) - np.arctan2(rays[:, 1], rays[:, 0])
    ranges = np.linalg.norm(views, axis=1) * camera.focal_px / matches.scales
    least = max(_MIN_EFFECTIVE_VOTERS, _MIN_SHARE_OF_VOTERS * len(np.unique(asked)))
    backing = voted_matches(Ballots(asked, matches.positions, rays, yaws, ranges), least)
    if backing is None:
        return None
    if len(np.unique(matches.pixels[backing] // _CELL_PX @ [1, 1 << 16])) < least:
        return None
    return matches[np.flatnonzero(backing)[np.argsort(costs[backing], kind="stable")[:MAX_MATCHES]]]
