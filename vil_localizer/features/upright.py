"""The default keypoints: Hessian blobs with RootSIFT-like descriptors, oriented by gravity.

A gradient's direction changes with the light, and down does not. Contrast is normalized around
each blob and in each cell, so that a lamp or a shadow does not outweigh the rest. The histograms
are pooled once for a whole pyramid level, which makes a descriptor 16 look-ups.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

from .._base import Array
from .._jit import kernel, light_kernel
from ..messages import Frame, Keypoints
from .attitude import Attitude, every_roll, to_bytes

_WORKING_AREA_PX2 = 180_000
_LEVELS, _LEVEL_STEP, _LEVEL_SHARE = 6, math.sqrt(2), 0.6
_BRIGHTEN = (255 * (np.arange(256) / 255) ** 0.6).astype(np.float32)
# In pixels of a level:
_BLUR_PX, _BLOB_PX, _CELL_PX, _POOLING_PX, _CONTRAST_PX, _BORDER_PX = 0.8, 1.5, 5.5, 2.1, 15, 4
_PLACED_TO_PX = 0.7
_EDGE_PX, _EDGE_RATIO = 6, 10.0  # of the gradients' energy across an edge to that along it
_NOISE_GRADIENT, _MIN_CURVATURE = 2.0, 0.15  # in grey levels
_GRID, _BINS = 4, 8
_BINS_A_RADIAN, _LAST_BIN = _BINS / (2 * math.pi), _BINS - 1  # the latter wraps an index, as a mask
_CELL_DAMPING = 0.5  # of the mean cell's mass: keeps an empty cell from being raised to the rest
_ROLLS = 12
# Seen from above, down turns with the camera's heading. Such views follow the gradient, as SIFT
# does; in between, a keypoint is described both ways.
_GRADIENT_FROM_DEG, _GRAVITY_UP_TO_DEG = 45.0, 60.0


class _Level(NamedTuple):
    places: Array  # in the histograms' pixels
    histograms: Array
    pixels: Array  # in the image's
    scales: Array


@light_kernel
def _mark_peaks(above: Array, here: Array, below: Array, floor: float, marks: Array) -> None:
    """Mark k is of column k + 1. With no branch, whole vectors of them are found at once."""
    for k in range(len(here) - 2):
        top = here[k + 1]
        is_first = (top > above[k]) & (top > above[k + 1]) & (top > above[k + 2]) & (top > here[k])
        is_last = (top >= below[k]) & (top >= below[k + 1]) & (top >= below[k + 2])
        marks[k] = is_first & is_last & (top >= here[k + 2]) & (top > floor)


@kernel
def _peaks(response: Array, floor: float) -> Array:
    """Rows of x, y and height, placed between pixels by a quadratic."""
    r, count = response, 0
    found, marks = np.empty((r.size // 4 + 1, 3)), np.empty(r.shape[1], np.uint8)
    for y in range(_BORDER_PX, r.shape[0] - _BORDER_PX):
        _mark_peaks(r[y - 1], r[y], r[y + 1], floor, marks)
        for x in range(_BORDER_PX, r.shape[1] - _BORDER_PX):
            if not marks[x - 1]:
                continue
            top = r[y, x]
            dx, dy = (r[y, x + 1] - r[y, x - 1]) / 2, (r[y + 1, x] - r[y - 1, x]) / 2
            xx, yy = r[y, x + 1] + r[y, x - 1] - 2 * top, r[y + 1, x] + r[y - 1, x] - 2 * top
            xy = (r[y + 1, x + 1] + r[y - 1, x - 1] - r[y + 1, x - 1] - r[y - 1, x + 1]) / 4
            determinant = xx * yy - xy * xy
            if determinant <= 0:
                continue
            u, v = (xy * dy - yy * dx) / determinant, (xy * dx - xx * dy) / determinant
            if max(abs(u), abs(v)) < 1:  # otherwise it is a ridge
                found[count, 0], found[count, 1], found[count, 2] = x + u, y + v, top
                count += 1
    return found[:count]


@light_kernel
def _is_on_edge(by_x: Array, by_y: Array, column: int, row: int) -> bool:
    """Whether the gradients around it nearly all lie along one line."""
    xx = xy = yy = np.float32(0)
    left, right = max(column - _EDGE_PX, 0), column + _EDGE_PX + 1
    for y in range(max(row - _EDGE_PX, 0), min(row + _EDGE_PX + 1, by_x.shape[0])):
        along, down = by_x[y][left:right], by_y[y][left:right]
        for k in range(len(along)):
            xx, xy, yy = xx + along[k] * along[k], xy + along[k] * down[k], yy + down[k] * down[k]
    return bool((xx * yy - xy * xy) * (1 + _EDGE_RATIO) ** 2 < _EDGE_RATIO * (xx + yy) ** 2)


@kernel
def _off_edges(places: Array, by_x: Array, by_y: Array, count: int) -> Array:
    """The first so many. Noise makes blobs all along an edge, which match anywhere on it."""
    kept, found = np.empty((min(count, len(places)), 2)), 0
    for k in range(len(places)):
        if found == len(kept):
            break
        if not _is_on_edge(by_x, by_y, round(places[k, 0]), round(places[k, 1])):
            kept[found, 0], kept[found, 1], found = places[k, 0], places[k, 1], found + 1
    return kept[:found]


@kernel
def _binned(weights: Array, directions: Array, origin: float) -> Array:
    """Histograms of direction from `origin`, one for each two by two pixels."""
    height, width = weights.shape
    histograms = np.zeros(((height + 1) // 2, (width + 1) // 2, _BINS), np.float32)
    first = np.float32(2 * _BINS - origin * _BINS_A_RADIAN)
    for y in range(height):
        bins, own_weights, own_directions = histograms[y >> 1], weights[y], directions[y]
        for x in range(width):
            place = own_directions[x] * np.float32(_BINS_A_RADIAN) + first
            low = np.int32(place)
            upper = own_weights[x] * (place - np.float32(low))
            bins[x >> 1, low & _LAST_BIN] += own_weights[x] - upper
            bins[x >> 1, (low + 1) & _LAST_BIN] += upper
    return histograms


@light_kernel
def _histogram_at(histograms: Array, x: float, y: float, found: Array) -> None:
    """Bilinear, and twice in a row, so that any turn of it can be read off. Zero outside."""
    is_inside = 0 <= x < histograms.shape[1] - 1 and 0 <= y < histograms.shape[0] - 1
    if not is_inside:
        for k in range(2 * _BINS):
            found[k] = 0.0
        return
    i, j = int(y), int(x)
    u, v = np.float32(x - j), np.float32(y - i)
    a, b, c, d = (
        histograms[i, j],
        histograms[i, j + 1],
        histograms[i + 1, j],
        histograms[i + 1, j + 1],
    )
    for k in range(_BINS):
        top, low = a[k] + u * (b[k] - a[k]), c[k] + u * (d[k] - c[k])
        found[k] = found[k + _BINS] = top + v * (low - top)


@kernel
def _cells(histograms: Array, places: Array, angles: Array, origin: float, step: float) -> Array:
    """Each place's grid of histograms, turned so that its rows follow each other along `angles`."""
    cells = np.empty((len(places), _GRID * _GRID, _BINS), np.float32)
    found = np.empty(2 * _BINS, np.float32)
    for n in range(len(places)):
        cos, sin = step * math.cos(angles[n]), step * math.sin(angles[n])
        turn = (angles[n] - origin) * _BINS_A_RADIAN % _BINS
        turned, rest = found[int(turn) & _LAST_BIN :], np.float32(turn - int(turn))
        for cell in range(_GRID * _GRID):
            across, along = cell % _GRID - (_GRID - 1) / 2, cell // _GRID - (_GRID - 1) / 2
            x, y = (
                places[n, 0] + along * cos + across * sin,
                places[n, 1] + along * sin - across * cos,
            )
            _histogram_at(histograms, x, y, found)
            for k in range(_BINS):
                cells[n, cell, k] = turned[k] + rest * (turned[k + 1] - turned[k])
    return cells


def _descriptors(level: _Level, angles: Array, origin: float) -> Array:
    cells = _cells(level.histograms, level.places, angles, origin, _CELL_PX / 2)
    masses = (cells.reshape(-1, _BINS) @ np.ones(_BINS, np.float32)).reshape(-1, _GRID**2, 1)
    cells /= masses + _CELL_DAMPING * masses.mean(axis=1, keepdims=True) + 1e-9
    roots = np.sqrt(np.abs(cells)).reshape(-1, _GRID**2 * _BINS)
    return to_bytes(roots - roots.mean(axis=1, keepdims=True))


def _gradient_angles(level: _Level, origin: float) -> Array:
    """The peak of the histogram around each keypoint."""
    straight = np.full(len(level.places), origin)
    around = _cells(level.histograms, level.places, straight, origin, _CELL_PX / 8).sum(axis=1)
    peaks = around.argmax(axis=1)
    before, top, after = (around[np.arange(len(peaks)), (peaks + k) % _BINS] for k in (-1, 0, 1))
    offsets = (after - before) / np.maximum(2 * (2 * top - before - after), 1e-9)
    return origin + (peaks + offsets) / _BINS_A_RADIAN


def _level(image: Array, full_size: Array, count: int, origin: float) -> _Level:
    gradients = cv2.Sobel(image, -1, 1, 0, ksize=1), cv2.Sobel(image, -1, 0, 1, ksize=1)
    magnitudes, directions = cv2.cartToPolar(*gradients)
    box = (_CONTRAST_PX, _CONTRAST_PX)
    contrast = cv2.blur(cv2.blur(magnitudes, box), box) + _NOISE_GRADIENT
    smooth = cv2.GaussianBlur(image, (0, 0), _BLOB_PX)
    xx, yy, xy = (cv2.Sobel(smooth, -1, *orders) for orders in ((2, 0), (0, 2), (1, 1)))
    peaks = _peaks(xx * yy - xy * xy, _MIN_CURVATURE**2)
    columns, rows = peaks[:, :2].round().astype(int).T
    ranked = peaks.take(np.argsort(-peaks[:, 2] / contrast[rows, columns]), axis=0)
    places = _off_edges(ranked, *gradients, count)
    histograms = _binned(magnitudes / contrast, directions, origin)
    enlargement = full_size / image.shape[::-1]
    return _Level(
        (places - 0.5) / 2,
        cv2.GaussianBlur(histograms, (0, 0), _POOLING_PX / 2),
        (places + 0.5) * enlargement - 0.5,
        np.full(len(places), max(_PLACED_TO_PX * enlargement[0], 1.0)),
    )


def _pyramid(image: Array, count: int, origin: float) -> list[_Level]:
    full_size = np.array(image.shape[::-1])
    sizes = full_size * min(math.sqrt(_WORKING_AREA_PX2 / image.size), 1.0)
    shares = _LEVEL_SHARE ** np.arange(_LEVELS)
    blurred: list[Array] = []
    for k in range(_LEVELS):
        size = np.maximum(np.round(sizes / _LEVEL_STEP**k), 1).astype(int).tolist()
        if blurred:
            small = cv2.resize(blurred[-1], size)
        else:
            small = cv2.LUT(cv2.resize(image, size, interpolation=cv2.INTER_AREA), _BRIGHTEN)
        blurred.append(cv2.GaussianBlur(small, (0, 0), _BLUR_PX))
    levels: list[_Level] = []
    for k in reversed(range(_LEVELS)):  # a coarse level leaves to the finer what it cannot fill
        left = count - sum(len(level.places) for level in levels)
        share = shares[k] / shares[: k + 1].sum()
        levels.append(_level(blurred[k], full_size, round(share * left), origin))
    return levels


def describe(frame: Frame, max_keypoints: int, attitude: Attitude | None = None) -> Keypoints:
    """Keypoints of the frame's first image. With no attitude, once for each guess at the roll."""
    origin = attitude.roll if attitude else 0.0
    levels = _pyramid(frame.image, max_keypoints, origin)
    pixels = np.concatenate([level.pixels for level in levels])
    if len(pixels) == 0:
        return Keypoints(frame.stamp_ns)
    orientations = []
    if attitude is None:
        orientations += [np.full(len(pixels), roll) for roll in every_roll(_ROLLS)]
    elif attitude.steepness_deg < _GRAVITY_UP_TO_DEG:
        orientations.append(attitude.down_at(pixels))
    if attitude is None or attitude.steepness_deg > _GRADIENT_FROM_DEG:
        orientations.append(np.concatenate([_gradient_angles(level, origin) for level in levels]))
    cuts, copies = np.cumsum([len(level.places) for level in levels[:-1]]), len(orientations)
    descriptors = [
        _descriptors(level, part, origin)
        for angles in orientations
        for level, part in zip(levels, np.split(angles, cuts), strict=True)
    ]
    return Keypoints(
        frame.stamp_ns,
        pixels=np.tile(pixels, (copies, 1)),
        scales=np.tile(np.concatenate([level.scales for level in levels]), copies),
        angles=np.concatenate(orientations),
        descriptors=np.concatenate(descriptors),
        track_ids=np.full(copies * len(pixels), -1),
        guesses=np.repeat(np.arange(0 if attitude else copies, dtype=np.uint8), len(pixels)),
    )
