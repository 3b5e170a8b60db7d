"""Enters a visit in the landmarks' tables, and keeps those within their limits."""

from dataclasses import replace

import numpy as np

from ..._base import Array
from ...geometry import starts_of
from ...maps import Landmarks
from ..visual import ALIKE_DISTANCE2, MAX_DESCRIPTORS
from .census import Sighted

_IN_VIEW, _SEEN, _MISSED_IN_A_ROW = range(3)


def _with_new_looks(marks: Landmarks, sighted: Sighted) -> Landmarks:
    """One more descriptor for each landmark that no view showed as the map has it.

    A landmark that is full gives up the oldest but its first.
    """
    order = np.argsort(sighted.distances2, kind="stable")
    best = order[np.unique(sighted.landmarks[order], return_index=True)[1]]
    best = best[sighted.distances2[best] > ALIKE_DISTANCE2]
    owners = np.append(marks.descriptor_landmarks, sighted.landmarks[best]).astype(np.int32)
    rows = np.argsort(owners, kind="stable")
    starts = starts_of(owners[rows])
    rows = np.delete(rows, starts[:-1][np.diff(starts) > MAX_DESCRIPTORS] + 1)
    return replace(
        marks,
        descriptors=np.concatenate([marks.descriptors, sighted.descriptors[best]])[rows],
        descriptor_landmarks=owners[rows],
        descriptor_views=np.concatenate([marks.descriptor_views, sighted.views[best]])[rows],
        descriptor_angles=np.concatenate([marks.descriptor_angles, sighted.angles[best]])[rows],
    )


def with_sightings(marks: Landmarks, landmarks: Array, keyframes: Array) -> Landmarks:
    pairs = np.unique(np.column_stack([landmarks, keyframes]), axis=0).astype(np.int32)
    return replace(marks, sighting_landmarks=pairs[:, 0], sighting_keyframes=pairs[:, 1])


def after_visit(marks: Landmarks, views: list[Sighted], keyframes: Array) -> Landmarks:
    """`keyframes` are those under which the map files each view."""
    sighted, marks = Sighted(*map(np.concatenate, zip(*views, strict=True))), marks.with_visits()
    seen, visits = np.unique(sighted.landmarks), marks.visits.astype(np.int64)
    visits[np.union1d(sighted.expected, seen)] += [1, 0, 1]
    visits[seen, _SEEN] += 1
    visits[seen, _MISSED_IN_A_ROW] = 0
    marks = replace(marks, visits=np.minimum(visits, 65535).astype(np.uint16))
    return with_sightings(
        _with_new_looks(marks, sighted),
        np.append(marks.sighting_landmarks, sighted.landmarks),
        np.append(
            marks.sighting_keyframes, np.repeat(keyframes, [len(x.landmarks) for x in views])
        ),
    )


def survivors(
    marks: Landmarks, contested: Array, limits: dict[str, int], retire_after: int
) -> Array:
    """The rows to keep: none that is dead, and of the `contested` those likeliest to be seen again.

    What this visit did not pass is never given up for what it did.
    """
    visits = marks.visits.astype(float)
    chances = (visits[:, _SEEN] + 1) / (visits[:, _IN_VIEW] + 2)  # the rule of succession
    chances[~contested] = np.inf
    sightings = np.bincount(marks.sighting_landmarks, minlength=len(marks))
    order = np.lexsort((-sightings, -chances))
    order = order[~contested[order] | (visits[order, _MISSED_IN_A_ROW] < retire_after)]
    descriptors = np.bincount(marks.descriptor_landmarks, minlength=len(marks))[order].cumsum()
    return np.sort(order[descriptors <= limits["descriptors"]][: limits["landmarks"]])
