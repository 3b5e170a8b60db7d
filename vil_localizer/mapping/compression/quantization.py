"""Fewer and smaller descriptors (Lynen et al. 2020, sections 7.2 and 7.3)."""

from dataclasses import replace

import faiss
import numpy as np

from ..._jit import kernel
from ..._types import Array
from ...geometry import starts_of
from ...maps import Codebook, Landmarks
from ...matching.points import principal_axes

_KMEANS_ROUNDS = 4
_DIMENSIONS_A_BYTE = 3
_CODE_BITS = 8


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


def _balanced_order(variances: Array, subspaces: int) -> Array:
    """Deals out the axes so that every subspace has about the same product of variances."""
    groups: list[list[int]] = [[] for _ in range(subspaces)]
    logs = np.log(variances / variances.min())
    for axis in range(len(variances)):
        open_groups = [group for group in groups if len(group) < len(variances) // subspaces]
        min(open_groups, key=lambda group: (logs[group].sum(), len(group))).append(axis)
    return np.concatenate(groups)


def train_codebook(samples: Array, code_bytes: int) -> Codebook:
    dimensions = min(_DIMENSIONS_A_BYTE, samples.shape[1] // code_bytes) * code_bytes
    mean, axes, variances = principal_axes(samples, dimensions)
    axes = axes[_balanced_order(np.maximum(variances, 1e-3), code_bytes)]
    bits = min(_CODE_BITS, int(np.log2(len(samples))))
    quantizer = faiss.ProductQuantizer(dimensions, code_bytes, bits)
    quantizer.cp.min_points_per_centroid, quantizer.cp.niter = 1, 12
    quantizer.train((samples.astype(np.float32) - mean) @ axes.T)
    centres = faiss.vector_to_array(quantizer.centroids).reshape(code_bytes, 1 << bits, -1)
    return Codebook(mean, axes, centres)


def encode(codebook: Codebook, descriptors: Array) -> Array:
    parts = np.split(codebook.project(descriptors), len(codebook.centres), axis=1)
    nearest = [
        faiss.knn(np.ascontiguousarray(part), centres, 1)[1]
        for part, centres in zip(parts, codebook.centres, strict=True)
    ]
    return np.hstack(nearest).astype(np.uint8)
