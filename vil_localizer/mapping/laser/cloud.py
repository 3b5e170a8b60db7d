"""A raw cloud to an evenly thinned one with normals."""

import numpy as np
from scipy.spatial import cKDTree

from ..._base import Array, Progress, require
from ...errors import MapError
from ...maps import Cloud

_NEIGHBOURS = 20
_CHUNK = 100_000
_FINEST_VOXEL = 0.03
_MAX_KEPT_POINTS = 3_000_000


def thin(points: Array, voxel_size: float) -> Array:
    """The mean of each voxel's points, in an order that depends on nothing else."""
    open3d = require("open3d", "clouds")
    origin = np.floor(points.min(axis=0))
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points - origin))
    try:
        kept = np.asarray(cloud.voxel_down_sample(voxel_size).points)
    except RuntimeError:
        raise MapError(f"the cloud spans {np.ptp(points):.3g} m; remove its stray points") from None
    return kept[np.lexsort(kept.T[::-1])] + origin


def _thin_to_fit(points: Array) -> tuple[Array, float]:
    """As fine as is useful, and as memory allows."""
    voxel_size = _FINEST_VOXEL
    kept = thin(points, voxel_size)
    while len(kept) > _MAX_KEPT_POINTS:
        voxel_size *= 1.1 * np.sqrt(len(kept) / _MAX_KEPT_POINTS)
        kept = thin(kept, voxel_size)
    return kept, float(voxel_size)


def _spacing(points: Array, tree: cKDTree) -> float:
    """On a surface, a disc that holds nine points has the area of nine cells."""
    radius = np.median(tree.query(points[:: len(points) // 2000 + 1], k=[9])[0])
    return float(radius * np.sqrt(np.pi / 9))


def prepare_cloud(
    points: Array, voxel_size: float | None, progress: Progress
) -> tuple[Cloud, Array]:
    """The cloud, and the indices of each point's nearest neighbours."""
    for _ in progress(range(1), "Thinning the cloud", 1):
        points, size = (
            (thin(points, voxel_size), voxel_size) if voxel_size else _thin_to_fit(points)
        )
    if len(points) <= _NEIGHBOURS:
        raise MapError(f"the cloud has only {len(points)} distinct points, too few to use")
    tree = cKDTree(points, balanced_tree=False)
    size = voxel_size or max(size, _spacing(points, tree))
    neighbours = np.empty((len(points), _NEIGHBOURS), np.int32)
    normals, roughness = np.empty_like(points), np.empty(len(points))
    for start in progress(range(0, len(points), _CHUNK), "Estimating normals"):
        rows = slice(start, start + _CHUNK)
        neighbours[rows] = tree.query(points[rows], k=_NEIGHBOURS, workers=-1)[1]
        around = points[neighbours[rows]]
        around -= around.mean(axis=1, keepdims=True)
        spreads, axes = np.linalg.eigh(around.transpose(0, 2, 1) @ around / _NEIGHBOURS)
        normals[rows], roughness[rows] = axes[:, :, 0], np.sqrt(np.maximum(spreads[:, 0], 0))
    return Cloud(points, normals, roughness, size), neighbours
