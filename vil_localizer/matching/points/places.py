"""Matches a keyframe with what one viewpoint sees, and finds the viewpoints worth trying.

When the light or the season has changed, few right matches pass a ratio test. They still lie beside
each other as their landmarks do from a viewpoint nearby, and wrong ones do not.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base import Array
from ..._jit import kernel
from ...messages import Keypoints, PointMatches, joined
from ..nearest import pair_up
from .tile import Neighbours, SearchableTile, surprise

# Angles between two keypoints, in radians: nearer ones are one corner on two levels.
_NEAREST, _FARTHEST = 0.02, 0.3
_SLACK, _SLACK_SHARE = 0.012, 0.15  # how far their landmarks may lie otherwise
_MIN_SUPPORT, _GOOD_SUPPORT = 2, 6
_RIVAL_SHARE = 0.35**2  # support grows with the square of the matches
_MATCHES, _MATCHES_A_RIVAL, _MOST_MATCHES = 250, 80, 400  # that the solver is given
_RANKED_KEYFRAMES = 24
_MAX_TRIED_SHARE = 0.6

Selection = list[tuple[SearchableTile, Array]]
Found = list[tuple[SearchableTile, Neighbours]]


class Query(NamedTuple):
    keypoints: Keypoints
    descriptors: Array  # as the map's are compared
    rays: Array  # in a level frame


class Place(NamedTuple):
    matches: PointMatches
    keypoints: Array
    distances2: Array
    support: Array  # how many other matches agree with each


def _bearings(rays: Array) -> Array:
    """Azimuth from the rays' middle, and elevation."""
    flat = rays[:, 0] + 1j * rays[:, 1]
    azimuths = np.angle(flat * np.exp(1j * np.angle(flat)).sum().conjugate())
    return np.column_stack([azimuths, np.arctan2(rays[:, 2], np.abs(flat))])


@kernel
def neighbour_support(seen: Array, mapped: Array) -> Array:
    """For each match, how many others lie beside it in both sets of bearings alike."""
    counts = np.zeros(len(seen), np.int64)
    for i in range(len(seen)):
        for j in range(i):
            x, y = seen[i, 0] - seen[j, 0], seen[i, 1] - seen[j, 1]
            if _NEAREST**2 < x * x + y * y < _FARTHEST**2:
                u, v = mapped[i, 0] - mapped[j, 0] - x, mapped[i, 1] - mapped[j, 1] - y
                if u * u + v * v < (_SLACK + _SLACK_SHARE * (x * x + y * y) ** 0.5) ** 2:
                    counts[i], counts[j] = counts[i] + 1, counts[j] + 1
    return counts


def _landmarks_at(selection: Selection, found: Array) -> tuple[Array, Array]:
    """The ids and covariances at these places in a selection's rows, end to end."""
    ids, covariances, first = np.empty(len(found), np.int64), np.empty((len(found), 3, 3)), 0
    for tile, rows in selection:
        own = np.flatnonzero((found >= first) & (found < first + len(rows)))
        owners = tile.landmarks.descriptor_landmarks[rows[found[own] - first]].astype(np.int64)
        ids[own], covariances[own] = tile.first_id + owners, tile.landmarks.covariances[owners]
        first += len(rows)
    return ids, covariances


def match_place(query: Query, selection: Selection, viewpoint: Array) -> Place:
    """The matches that are clear by themselves, or that their neighbours support."""
    selection = [(tile, rows) for tile, rows in selection if len(rows)]
    if not selection:
        return Place(PointMatches(), *np.empty((3, 0), np.int64))
    parts = []
    for tile, rows in selection:
        marks, owners = tile.landmarks, tile.landmarks.descriptor_landmarks[rows]
        resolutions = np.sqrt(np.square(marks.descriptor_views.take(rows, axis=0)) @ np.ones(3))
        parts.append((marks.descriptors[rows], marks.positions.take(owners, axis=0), resolutions))
    descriptors, positions, resolutions = map(np.concatenate, zip(*parts, strict=True))
    # In a map with no stored index, each tile has axes of its own.
    largest = max(selection, key=lambda part: len(part[1]))[0]
    codebook = None if largest.is_compressed else largest.landmarks.index.vocabulary
    pairs = pair_up(query.descriptors, descriptors, positions, resolutions, codebook)
    asked = np.flatnonzero(pairs.is_clear | pairs.is_mutual)
    support = neighbour_support(
        _bearings(query.rays[asked]), _bearings(positions[pairs.rows[asked]] - viewpoint)
    )
    kept = pairs.is_clear[asked] | (support >= _MIN_SUPPORT)
    asked, found, keypoints = asked[kept], pairs.rows[asked[kept]], query.keypoints
    ids, covariances = _landmarks_at(selection, found)
    matches = PointMatches(
        keypoints.pixels[asked],
        keypoints.scales[asked],
        keypoints.track_ids[asked],
        ids,
        positions[found],
        covariances,
    )
    return Place(matches, asked, pairs.distances2[asked], support[kept])


def best_matches(places: list[Place]) -> PointMatches:
    """Those of the best supported place and its near rivals, which the solver must rule out."""
    scores = np.array([place.support.sum() + len(place.support) for place in places])
    rivals = np.flatnonzero(scores > _RIVAL_SHARE * scores.max(initial=0))
    if len(rivals) == 0:
        return PointMatches()
    matches = joined([places[k].matches for k in rivals])
    asked = np.concatenate([places[k].keypoints for k in rivals])
    # Each place loses the same share of its rows, so that the cut starves no rival.
    ranks = (np.lexsort((places[k].distances2, -places[k].support)).argsort() for k in rivals)
    turns = [(each + 1) / len(each) for each in ranks]
    order = np.argsort(np.concatenate(turns), kind="stable")
    pairs = (asked + 1j * matches.landmark_ids)[order]
    firsts = np.sort(np.unique(pairs, return_index=True)[1])
    # With too few of its matches, the true place could not stand up to a look-alike. More are
    # offered only as far as they are well supported, since chance matches breed chance rivals.
    support = np.concatenate([places[k].support for k in rivals])[order[firsts]]
    wanted = min(_MATCHES_A_RIVAL * len(rivals), int((support >= _GOOD_SUPPORT).sum()))
    count = min(max(wanted, _MATCHES), _MOST_MATCHES)
    return matches[order[firsts[:count]]]


def _alike_keyframes(found: Found) -> Array:
    """Those that saw the most sigmas more of the query's nearest landmarks than chance gives."""
    winners = np.argmin([neighbours.costs[:, 0] for _, neighbours in found], axis=0)
    tallies = []
    for k, (tile, neighbours) in enumerate(found):
        rows = neighbours.rows[winners == k, 0]
        tallies.append(tile.keyframe_votes(rows[rows >= 0]))
    totals = np.zeros((2, max(len(votes) for votes, _ in tallies)))
    for tally in tallies:
        totals[:, : len(tally[0])] += tally
    votes, sizes = totals
    best = np.argsort(-surprise(votes, sizes), kind="stable")[:_RANKED_KEYFRAMES]
    return best[votes[best] > 0]


def elsewhere(found: Found, places: list[Place]) -> Found:
    """Without the landmarks around the best place, whose nearer matches would hide a look-alike."""
    seen = max(places, key=lambda place: place.support.sum()).matches.positions
    if len(seen) == 0:
        return []
    middle = np.median(seen, axis=0)
    reach = 2 * np.median(np.linalg.norm(seen - middle, axis=1))
    others = []
    for tile, (rows, costs) in found:
        positions = tile.landmarks.positions.take(tile.landmarks.descriptor_landmarks[rows], axis=0)
        is_far = np.square(positions - middle) @ np.ones(3) > reach**2
        first = is_far.argmax(axis=1)[:, None]
        kept = np.where(is_far, rows, -1), np.where(is_far, costs, np.inf)
        others.append((tile, Neighbours(*(np.take_along_axis(x, first, 1) for x in kept))))
    return others


def likely_views(found: Found) -> Iterator[tuple[int, Selection]]:
    """Keyframes and what they saw, likeliest first. One that adds little to those is left out."""
    tried = {tile: np.zeros(tile.descriptor_count, bool) for tile, _ in found}
    for keyframe in _alike_keyframes(found):
        seen = [(tile, tile.rows_seen_by(keyframe)) for tile in tried if tile.saw(keyframe)]
        if np.concatenate([tried[tile][rows] for tile, rows in seen]).mean() <= _MAX_TRIED_SHARE:
            for tile, rows in seen:
                tried[tile][rows] = True
            yield keyframe, seen
