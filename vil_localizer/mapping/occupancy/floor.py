"""Finds the floor, from which a robot's height is measured."""

import math

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ..._base import Array
from ...errors import MapError

_PATCH = 0.5
_MAX_SLOPE = 0.15  # steeper than a ramp, and less than a kerb or a stair in one patch
_LEVEL_COSINE = math.cos(math.radians(20))
_SLAB = 0.06
_DISTINCT = 3.0  # times the usual slab's landmarks
_STRAY_SHARE = 0.01


def floor_under_cloud(positions: Array, normals: Array) -> Array:
    """The floor's z under each point: that of the widest lowest surface with no step in it."""
    level = positions[np.abs(normals[:, 2]) > _LEVEL_COSINE]
    if len(level) == 0:
        raise MapError("the cloud shows no floor; give its height with --floor")
    patches = np.floor(level[:, :2] / _PATCH).astype(int)
    order = np.lexsort((level[:, 2], *patches.T))
    firsts = np.flatnonzero(np.diff(patches[order], axis=0, prepend=np.nan).any(axis=1))
    # The low quartile passes over strays below the floor, and stays under a table and a ceiling.
    lows = order[firsts + np.diff(firsts, append=len(order)) // 4]
    centres, heights = (patches[lows] + 0.5) * _PATCH, level[lows, 2]
    pairs = cKDTree(centres).query_pairs(1.1 * _PATCH, output_type="ndarray")
    pairs = pairs[np.abs(heights[pairs[:, 0]] - heights[pairs[:, 1]]) < _MAX_SLOPE * _PATCH]
    links = coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (len(lows), len(lows)))
    labels = connected_components(links, directed=False)[1]
    is_floor = labels == np.bincount(labels).argmax()
    return heights[is_floor][cKDTree(centres[is_floor]).query(positions[:, :2])[1]]


def floor_under_landmarks(heights: Array, camera_z: float) -> float:
    """The lowest crowded level below the cameras; on a plain floor, where the landmarks end."""
    below = np.sort(heights[heights < camera_z])
    if len(below) == 0:
        raise MapError("no landmark is lower than the camera; give the floor's z with --floor")
    counts = np.searchsorted(below, below + _SLAB) - np.arange(len(below))
    bottom = float(np.quantile(below, _STRAY_SHARE))
    usual = np.median(np.histogram(below, np.arange(bottom, camera_z + _SLAB, _SLAB))[0])
    crowded = np.flatnonzero(counts > max(_DISTINCT * usual, counts.max() / 2))
    if len(crowded) == 0:
        return bottom
    first = crowded[0] + counts[crowded[0] : crowded[0] + counts[crowded[0]]].argmax()
    return float(np.median(below[first : first + counts[first]]))
