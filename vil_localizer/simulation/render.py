"""Draws a scene through a distorting lens, with a rolling shutter, motion blur and sensor noise.

A scene has few rectangles, so casting rays tile by tile needs no 3D library and is faster.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from .._base import Array
from .._jit import kernel
from ..geometry import (
    Camera,
    bearing_axes,
    cross,
    cross_rows,
    dot,
    norm,
    rotate,
    row,
    scale,
    set_row,
    sub,
)
from .scene import Panel, frames_of

_LEVELS = 8
_TILE_PX = 16
_SKY = 215.0
_EXPOSURE_S = 0.006
_LENS_BLUR_PX = 0.6
_NOISE_SIGMA = 2.0
_SUN = np.array([0.3, 0.55, 0.78])


def _mipmaps(panels: Sequence[Panel]) -> tuple[Array, Array]:
    """All texels end to end, and (panel, level) rows of offset, width and height."""
    texels, layout, offset = [], np.empty((len(panels), _LEVELS, 3), np.int64), 0
    for index, panel in enumerate(panels):
        normal = np.cross(panel.across, panel.up)
        light = 0.55 + 0.5 * abs(normal @ _SUN) / np.linalg.norm(normal)
        image = cv2.convertScaleAbs(panel.texture, alpha=float(light))
        for level in range(_LEVELS):
            layout[index, level] = offset, *image.shape[::-1]
            texels.append(image.ravel())
            offset += image.size
            half = [max(side // 2, 2) for side in image.shape[::-1]]
            image = cv2.resize(image, half, interpolation=cv2.INTER_AREA)
    return np.concatenate(texels), layout


@kernel
def _reach(panel: Array, side: tuple[float, float, float]) -> float:
    extent = max(dot(side, row(panel, 1)), 0.0) + max(dot(side, row(panel, 2)), 0.0)
    return dot(side, row(panel, 0)) + extent


@kernel
def _panels_in_tile(panels: Array, sides: Array, visible: Array) -> int:
    """Those that are not wholly beyond one side of the tile's pyramid of rays."""
    count = 0
    for index in range(panels.shape[1]):
        early, late, inside = panels[0, index], panels[1, index], True
        for k in range(len(sides)):
            side = row(sides, k)
            inside = inside and (_reach(early, side) >= 0.0 or _reach(late, side) >= 0.0)
        visible[count] = index
        count += inside
    return count


@kernel
def _sample(texels: Array, layout: Array, index: int, level: int, a: float, b: float) -> float:
    offset, width, height = (
        layout[index, level, 0],
        layout[index, level, 1],
        layout[index, level, 2],
    )
    x, y = (
        min(max(a * width - 0.5, 0.0), width - 1.001),
        min(max(b * height - 0.5, 0.0), height - 1.001),
    )
    at, right, down = offset + int(y) * width + int(x), x - int(x), y - int(y)
    top = (1 - right) * texels[at] + right * texels[at + 1]
    return (1 - down) * top + down * (
        (1 - right) * texels[at + width] + right * texels[at + width + 1]
    )


@kernel
def hit_tables(panels: Array) -> Array:
    """Rows whose dot products with a ray are 1 / depth, a / depth and b / depth."""
    tables = np.empty((len(panels), 3, 3))
    for index in range(len(panels)):
        corner, across, up = row(panels[index], 0), row(panels[index], 1), row(panels[index], 2)
        gain = 1.0 / dot(corner, cross(across, up))
        set_row(tables[index], 0, scale(cross(across, up), gain))
        set_row(tables[index], 1, scale(cross(up, corner), gain))
        set_row(tables[index], 2, scale(cross(corner, across), gain))
    return tables


@kernel
def _blend_tables(ends: Array, share: float, visible: Array, tables: Array) -> None:
    for i in visible:
        for j in range(3):
            for k in range(3):
                tables[i, j, k] = ends[0, i, j, k] + share * (ends[1, i, j, k] - ends[0, i, j, k])


@kernel
def _cast_row(
    tables: Array,
    visible: Array,
    rays: Array,
    focal_px: float,
    texels: Array,
    layout: Array,
    out: Array,
) -> None:
    for u in range(len(rays)):
        ray, nearest, hit, a, b = row(rays, u), 0.0, -1, 0.0, 0.0
        for k in range(len(visible)):
            i = visible[k]
            w, aw, bw = rotate(tables[i], ray)
            if w > nearest and 0.0 <= aw <= w and 0.0 <= bw <= w:
                nearest, hit, a, b = w, i, aw / w, bw / w
        if hit >= 0:
            level = _level(tables, layout, hit, a, b, nearest * focal_px * norm(ray) ** 0.5)
            finer, share = int(level), level - int(level)
            out[u] = (1 - share) * _sample(texels, layout, hit, finer, a, b)
            out[u] += share * _sample(texels, layout, hit, finer + 1, a, b)


@kernel
def _cast_band(
    panels: Array,
    ends: Array,
    rays: Array,
    sides: Array,
    focal_px: float,
    texels: Array,
    layout: Array,
    out: Array,
) -> None:
    """A row of tiles. The panels and their tables are given at its top and at its bottom."""
    tables, visible = np.empty(ends.shape[1:]), np.empty(panels.shape[1] + 1, np.int64)
    for left in range(0, rays.shape[1], _TILE_PX):
        right = left + _TILE_PX
        seen = visible[: _panels_in_tile(panels, sides[left // _TILE_PX], visible)]
        for v in range(len(rays)):
            _blend_tables(ends, v / _TILE_PX, seen, tables)
            _cast_row(
                tables, seen, rays[v, left:right], focal_px, texels, layout, out[v, left:right]
            )


def shutter_shares(camera: Camera) -> Array:
    """When the rows that bound the tiles are taken, in readouts after the middle row."""
    return np.arange(0, camera.height + _TILE_PX, _TILE_PX) / camera.height - 0.5


@kernel
def _level(tables: Array, layout: Array, i: int, a: float, b: float, zoom: float) -> float:
    """The mipmap level whose texels have the area of this pixel."""
    by_ray = row(tables[i], 0)
    by_a, by_b = sub(row(tables[i], 1), scale(by_ray, a)), sub(row(tables[i], 2), scale(by_ray, b))
    area = norm(cross(by_a, by_b)) * layout[i, 0, 1] * layout[i, 0, 2] / zoom**2
    return min(0.5 * np.log2(max(area, 1.0)), _LEVELS - 1.001)


def _tile_sides(bearings: Array) -> Array:
    """For each tile, the inward normals of a pyramid that holds its rays."""
    padding = [(0, -side % _TILE_PX) for side in bearings.shape[:2]]
    padded = np.pad(bearings, [*padding, (0, 0)], "edge")
    rows, columns = (side // _TILE_PX for side in padded.shape[:2])
    tiles = padded.reshape(rows, _TILE_PX, columns, _TILE_PX, 3).swapaxes(1, 2)
    tiles = tiles.reshape(rows * columns, -1, 3)
    axes = bearing_axes(tiles[:, _TILE_PX * (_TILE_PX + 1) // 2])
    local = axes @ tiles.transpose(0, 2, 1)
    places = local[:, :2] / local[:, 2:]
    lower = axes[:, :2] - places.min(axis=2, keepdims=True) * axes[:, 2:]
    upper = places.max(axis=2, keepdims=True) * axes[:, 2:] - axes[:, :2]
    return np.hstack([lower, upper]).reshape(rows, columns, 4, 3)


class _Lens(NamedTuple):
    grid: Array  # each pixel's place
    rays: Array  # scaled so that the pixels' spacing is about one over the focal length
    sides: Array
    flow_by_turn: Array  # how each pixel moves as the camera turns about each axis


def _lens_of(camera: Camera) -> _Lens:
    grid = np.stack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)), axis=-1)
    bearings = camera.to_bearings(grid.reshape(-1, 2))
    flow = cross_rows(camera.projection_jacobians(bearings), bearings[:, None])
    bearings = bearings.reshape(*grid.shape[:2], 3)
    return _Lens(
        grid.astype(np.float32),
        bearings if camera.is_wide else bearings / bearings[:, :, 2:],
        _tile_sides(bearings),
        flow.transpose(2, 0, 1).reshape(3, *grid.shape).astype(np.float32),
    )


class Renderer:
    def __init__(self, panels: Sequence[Panel], rng: np.random.Generator) -> None:
        self._frames = frames_of(panels)
        self._texels, self._layout = _mipmaps(panels)
        self._rng = rng
        self._lenses: dict[Camera, _Lens] = {}

    def render(
        self, camera: Camera, T_map_imu: Array, angular_velocity: Array, gain: float = 1.0
    ) -> Array:
        """An 8-bit image. The angular velocity, in the IMU's frame, blurs it.

        For a rolling shutter, `T_map_imu` is a pose for each of the `shutter_shares`.
        """
        if camera not in self._lenses:
            self._lenses[camera] = _lens_of(camera)
        grid, rays, sides, flow_by_turn = self._lenses[camera]
        sharp = self._cast(camera, rays, sides, T_map_imu)
        turn = _EXPOSURE_S * angular_velocity @ camera.T_imu_camera[:3, :3]
        flow = np.tensordot(turn.astype(np.float32), flow_by_turn, 1)
        image: Array = sharp + sum(
            cv2.remap(
                sharp, grid + share * flow, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
            )
            for share in (-0.35, 0.35)
        )
        image = cv2.GaussianBlur(image, (3, 3), _LENS_BLUR_PX) * (gain / 3)
        image += _NOISE_SIGMA * self._rng.standard_normal(image.shape, np.float32)
        return np.clip(image + 0.5, 0, 255).astype(np.uint8)

    def _cast(self, camera: Camera, rays: Array, sides: Array, T_map_imu: Array) -> Array:
        T = (
            np.linalg.inv(T_map_imu @ camera.T_imu_camera)
            * np.ones_like(shutter_shares(camera))[:, None, None]
        )
        panels = (self._frames.reshape(-1, 3) @ T[:, :3, :3].transpose(0, 2, 1)).reshape(
            len(T), -1, 3, 3
        )
        panels[:, :, 0] += T[:, None, :3, 3]
        tables = hit_tables(panels.reshape(-1, 3, 3)).reshape(panels.shape)
        image = np.full(rays.shape[:2], _SKY, np.float32)
        for band, top in enumerate(range(0, camera.height, _TILE_PX)):
            ends, rows = slice(band, band + 2), slice(top, top + _TILE_PX)
            _cast_band(
                panels[ends],
                tables[ends],
                rays[rows],
                sides[band],
                camera.focal_px,
                self._texels,
                self._layout,
                image[rows],
            )
        return image
