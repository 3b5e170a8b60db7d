"""Adds a cloud or a list of lines to a map."""

from pathlib import Path

import numpy as np

from ..._base import Array, Progress, silent
from ...errors import InputError, MapError
from ...maps import CLOUD, LINES, Map, NewLayer, check_writable, line_layer, write_layers
from ...registration.cloud import scan_sigma
from .cloud import prepare_cloud
from .edges import extract_lines as lines_of_cloud

DEFAULT_LINE_SIGMA = 0.015


def _bare_lines(ends: Array, sigma: float) -> NewLayer:
    covariances = np.tile(sigma**2 * np.eye(3, dtype=np.float32), (len(ends), 1, 1))
    return line_layer(ends, covariances, {"sigma": sigma})


def _checked(values: Array, shape: tuple[int, ...], name: str) -> Array:
    values = np.asarray(values, np.float64)
    if values.shape[1:] != shape or not len(values) or not np.isfinite(values).all():
        raise InputError(
            f"{name} must be a finite array of shape (n, {', '.join(map(str, shape))}), "
            f"with n above 0"
        )
    return values


def add_lines(path: str | Path, ends: Array, sigma: float = DEFAULT_LINE_SIGMA) -> Map:
    """Write the line layer. `sigma` is how far the lines may be from the edges they stand for."""
    if not sigma > 0:
        raise InputError("the lines' sigma must be positive")
    write_layers(Path(path), {LINES: _bare_lines(_checked(ends, (2, 3), "the lines"), sigma)})
    return Map(path)


def add_cloud(
    path: str | Path,
    points: Array,
    extract_lines: bool = False,
    voxel_size: float | None = None,
    progress: Progress = silent,
) -> Map:
    """Write the cloud layer and, if asked, the line layer. On any error the map stays as it was."""
    check_writable(Path(path))
    if voxel_size is not None and not voxel_size > 0:
        raise InputError("the voxel size must be positive")
    cloud, neighbours = prepare_cloud(_checked(points, (3,), "the cloud"), voxel_size, progress)
    layers = {CLOUD: cloud.layer()}
    if extract_lines:
        lines = lines_of_cloud(cloud, neighbours, progress)
        if len(lines) == 0:
            raise MapError(
                "the cloud has no straight edges; the map is unchanged. Add it without "
                "--extract-lines"
            )
        layers[LINES] = _bare_lines(lines, scan_sigma(cloud.roughness, cloud.voxel_size))
    write_layers(Path(path), layers)
    return Map(path)
