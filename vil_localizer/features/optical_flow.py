"""Pyramidal Lucas-Kanade flow.

OpenCV's, from Python, rebuilds both pyramids and differentiates whole images on every call, which
is most of its time. Here a pyramid is built once, and only the windows are differentiated.
"""

import math

import cv2
import numpy as np

from .._base import Array
from .._jit import kernel, light_kernel

_LEVELS = 4
_LARGE_AREA_PX2 = 550_000  # from here on, the same turn needs one more level
_SIDE = 20
_AREA, _RIM = _SIDE * _SIDE, _SIDE + 2
_STRIDE = 24  # of a window's rows: whole vectors, so that no loop ends in a slow remainder
_CELLS = _SIDE * _STRIDE
_IS_INSIDE = (np.arange(_CELLS) % _STRIDE < _SIDE).astype(np.float32)
_PAD = _SIDE  # windows may hang over the edge of a level
_MAX_STEPS = 12
_SETTLED_PX2, _COARSE_SETTLED_PX2 = 0.01**2, 0.1**2
_MIN_TEXTURE = 8.0  # the smaller eigenvalue of the mean squared gradient
# Flow also settles on pure noise, and finds its way back from there. Most windows are then unlike.
_MIN_CORRELATION = 0.4

Pyramid = tuple[Array, ...]


def build_pyramid(image: Array) -> Pyramid:
    levels = [image]
    while len(levels) < _LEVELS + (image.size >= _LARGE_AREA_PX2):
        levels.append(cv2.pyrDown(levels[-1]))
    return tuple(
        cv2.copyMakeBorder(level, _PAD, _PAD, _PAD, _PAD, cv2.BORDER_REPLICATE) for level in levels
    )


def unpadded(level: Array) -> Array:
    return level[_PAD:-_PAD, _PAD:-_PAD]


@light_kernel
def _sample(image: Array, x: float, y: float, side: int, patch: Array) -> bool:
    """Fill a flat side x side patch centred on (x, y). False if it leaves the padded image."""
    left, top = x + _PAD - 0.5 * (side - 1), y + _PAD - 0.5 * (side - 1)
    if not (0 <= left < image.shape[1] - _STRIDE - 1 and 0 <= top < image.shape[0] - side - 1):
        return False
    column, row = np.uint64(left), np.uint64(top)
    a, b, one = np.float32(left - math.floor(left)), np.float32(top - math.floor(top)), np.uint64(1)
    w11 = a * b
    w01, w10, w00 = a - w11, b - w11, np.float32(1) - a - b + w11
    # Unsigned indices spare numba its check for negative ones, which would stop vectorizing.
    for r in range(np.uint64(side)):
        upper, lower, out = image[row + r], image[row + r + one], r * np.uint64(_STRIDE)
        for c in range(np.uint64(_STRIDE)):
            at = column + c
            patch[out + c] = (
                w00 * np.float32(upper[at])
                + w01 * np.float32(upper[at + one])
                + w10 * np.float32(lower[at])
                + w11 * np.float32(lower[at + one])
            )
    return True


@light_kernel
def _differentiate(rim: Array, work: Array) -> tuple[float, float, float]:
    """Fill the template and its two gradients, and return the gradients' second moments."""
    xx = xy = yy = np.float32(0)
    side, middle = np.float32(3 / 32), np.float32(10 / 32)  # Scharr
    above, here, below = rim, rim[_STRIDE:], rim[2 * _STRIDE :]
    template, along, down = work[0], work[1], work[2]
    for k in range(_CELLS):
        falling, rising = below[k + 2] - above[k], above[k + 2] - below[k]
        x = _IS_INSIDE[k] * (side * (falling + rising) + middle * (here[k + 2] - here[k]))
        y = _IS_INSIDE[k] * (side * (falling - rising) + middle * (below[k + 1] - above[k + 1]))
        template[k], along[k], down[k] = here[k + 1], x, y
        xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
    return float(xx), float(xy), float(yy)


@light_kernel
def _align(
    source: Array,
    target: Array,
    x: float,
    y: float,
    u: float,
    v: float,
    settled2: float,
    rim: Array,
    work: Array,
) -> tuple[float, float, bool]:
    """Move (u, v) in the target until its window matches that of (x, y) in the source."""
    if not _sample(source, x, y, _RIM, rim):
        return u, v, False
    xx, xy, yy = _differentiate(rim, work)
    if not 0.5 * (xx + yy) - math.sqrt(0.25 * (xx - yy) ** 2 + xy * xy) > _MIN_TEXTURE * _AREA:
        return u, v, False
    gain, last_u, last_v = 1.0 / (xx * yy - xy * xy), 0.0, 0.0
    for _ in range(_MAX_STEPS):
        if not _sample(target, u, v, _SIDE, work[3]):
            return u, v, False
        bx = by = np.float32(0)
        for k in range(_CELLS):
            difference = work[0, k] - work[3, k]
            bx, by = bx + difference * work[1, k], by + difference * work[2, k]
        du, dv = float(gain * (yy * bx - xy * by)), float(gain * (xx * by - xy * bx))
        # Settled, or swinging about the answer.
        if (du + last_u) ** 2 + (dv + last_v) ** 2 < settled2:
            return u + 0.5 * du, v + 0.5 * dv, True
        u, v, last_u, last_v = u + du, v + dv, du, dv
        if du * du + dv * dv < settled2:
            break
    return u, v, True


@light_kernel
def _correlation(work: Array) -> float:
    """Of the template and the window that was last compared with it."""
    a = b = aa = bb = ab = np.float32(0)
    for k in range(_CELLS):
        first = _IS_INSIDE[k] * (work[0, k] - work[0, 0])
        second = _IS_INSIDE[k] * (work[3, k] - work[3, 0])
        a, b = a + first, b + second
        aa, bb, ab = aa + first * first, bb + second * second, ab + first * second
    return float(ab - a * b / _AREA) / math.sqrt((aa - a * a / _AREA) * (bb - b * b / _AREA) + 1e-6)


@kernel
def _flow(
    source: Pyramid, target: Pyramid, levels: int, starts: Array, guesses: Array
) -> tuple[Array, Array]:
    ends, round_trips = np.empty_like(starts), np.full(len(starts), np.inf)
    rim, work = np.zeros((_RIM + 1) * _STRIDE, np.float32), np.zeros((4, _CELLS), np.float32)
    followed = unlike = 0
    for i in range(len(starts)):
        x, y, u, v, found = (
            float(starts[i, 0]),
            float(starts[i, 1]),
            float(guesses[i, 0]),
            float(guesses[i, 1]),
            False,
        )
        for level in range(levels - 1, -1, -1):
            s, settled2 = 0.5**level, _COARSE_SETTLED_PX2 if level else _SETTLED_PX2
            a, b, found = _align(
                source[level], target[level], s * x, s * y, s * u, s * v, settled2, rim, work
            )
            u, v = (a / s, b / s) if found else (u, v)
        ends[i, 0], ends[i, 1] = u, v
        if found:
            followed, unlike = followed + 1, unlike + (_correlation(work) < _MIN_CORRELATION)
            a, b, found = _align(target[0], source[0], u, v, x, y, _COARSE_SETTLED_PX2, rim, work)
            round_trips[i] = math.hypot(a - x, b - y) if found else np.inf
    return ends, round_trips if 2 * unlike <= followed else np.full(len(starts), np.inf)


def flow(source: Pyramid, target: Pyramid, starts: Array, guesses: Array) -> tuple[Array, Array]:
    """Where each start went, and how far from it tracking back arrives; infinite if lost."""
    levels = min(len(source), len(target))  # two cameras may differ in size
    # Tuples of another length would be compiled for anew.
    source, target = ((*each, each[-1])[: _LEVELS + 1] for each in (source, target))
    return _flow(source, target, levels, starts, guesses)
