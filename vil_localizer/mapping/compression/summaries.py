"""Fewer descriptors for each landmark (Lynen et al. 2020, section 7.2)."""

from dataclasses import replace

import numpy as np

from ..._base import Array
from ..._jit import kernel
from ...geometry import starts_of
from ...maps import Landmarks

_KMEANS_ROUNDS = 4


@kernel
def _distance2(a: Array, b: Array) -> float:
    total = np.float32(0)
    for k in range(len(a)):
        total += (np.float32(a[k]) - np.float32(b[k])) ** 2
    return float(total)


@kernel
def _cluster(members: Array, centres: Array) -> Array:
    """k-means on one landmark's few descriptors. Returns the member nearest to each centre."""
    distances = np.empty((len(members), len(centres)))
    for c in range(len(centres)):
        centres[c] = members[c * len(members) // len(centres)]
    for _ in range(_KMEANS_ROUNDS):
        sums, sizes = np.zeros(centres.shape, np.float32), np.zeros(len(centres))
        for i in range(len(members)):
            for c in range(len(centres)):
                distances[i, c] = _distance2(members[i], centres[c])
            nearest = distances[i].argmin()
            sizes[nearest] += 1
            for k in range(members.shape[1]):
                sums[nearest, k] += members[i, k]
        for c in range(len(centres)):
            for k in range(members.shape[1] if sizes[c] else 0):
                centres[c, k] = sums[c, k] / sizes[c] + 0.5
    return np.array([distances[:, c].argmin() for c in range(len(centres))])


@kernel
def _cluster_all(descriptors: Array, starts: Array, new_starts: Array) -> tuple[Array, Array]:
    centres, typical = (
        np.empty((new_starts[-1], descriptors.shape[1]), np.uint8),
        np.empty(new_starts[-1], np.int64),
    )
    for i in range(len(starts) - 1):
        nearest = _cluster(
            descriptors[starts[i] : starts[i + 1]], centres[new_starts[i] : new_starts[i + 1]]
        )
        for c in range(len(nearest)):
            typical[new_starts[i] + c] = starts[i] + nearest[c]
    return centres, typical


def summarized(landmarks: Landmarks, share: float) -> Landmarks:
    """Each landmark's descriptors, replaced by this share as many k-means centres."""
    starts = starts_of(landmarks.descriptor_landmarks)
    new_starts = np.append(0, np.ceil(share * np.diff(starts)).astype(np.int64).cumsum())
    centres, rows = _cluster_all(np.array(landmarks.descriptors), starts, new_starts)
    return replace(
        landmarks,
        descriptors=centres,
        descriptor_landmarks=landmarks.descriptor_landmarks[rows],
        descriptor_views=landmarks.descriptor_views[rows],
        descriptor_angles=landmarks.descriptor_angles[rows],
    )
