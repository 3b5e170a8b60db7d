"""Nearest points in a patch of cloud.

A tree is built for each keyframe and asked for thousands of places, which SciPy's made the largest
cost of a cloud. This one is for three dimensions and a few neighbours alone.
"""

from typing import NamedTuple

import numpy as np

from ..._base import Array
from ..._jit import kernel, light_kernel
from ...geometry import row, sub, vec

_LEAF_POINTS = 24
_MAX_DEPTH = 64

_Place = tuple[np.float32, np.float32, np.float32]


class KdTree(NamedTuple):
    """Node 0 is the root. A node's children are next to each other."""

    origin: Array
    coordinates: Array  # (3, n) from the origin, so that float32 is enough, in the leaves' order
    rows: Array  # in the points as given
    spans: Array  # each node's first and last-plus-one point, its first child or 0, and its depth
    boxes: Array  # each node's lowest and highest corner


@light_kernel
def _bound(coordinates: Array, start: int, end: int, box: Array) -> int:
    """Fill the box, and return its longest axis."""
    longest = 0
    for axis in range(3):
        values = coordinates[axis, start:end]
        low = high = values[0]
        for i in range(len(values)):
            low, high = min(low, values[i]), max(high, values[i])
        box[axis], box[3 + axis] = low, high
        if high - low > box[3 + longest] - box[longest]:
            longest = axis
    return longest


@light_kernel
def _partition(coordinates: Array, rows: Array, start: int, end: int, axis: int, cut: float) -> int:
    """Move the points below the cut to the front. Always swapping spares a branch."""
    x, y, z, along = coordinates[0], coordinates[1], coordinates[2], coordinates[axis]
    j = np.uint64(start)
    for i in range(np.uint64(start), np.uint64(end)):
        is_below = along[i] < cut
        x[i], x[j], y[i], y[j], z[i], z[j] = x[j], x[i], y[j], y[i], z[j], z[i]
        rows[i], rows[j] = rows[j], rows[i]
        j += np.uint64(is_below)
    return int(j)


@kernel
def _split(coordinates: Array, rows: Array) -> tuple[Array, Array]:
    spans, boxes = np.empty((2 * len(rows), 4), np.int32), np.empty((2 * len(rows), 6), np.float32)
    spans[0, 0], spans[0, 1], spans[0, 3], node, count = 0, len(rows), 0, 0, 1
    while node < count:
        start, end, spans[node, 2] = spans[node, 0], spans[node, 1], 0
        axis = _bound(coordinates, start, end, boxes[node])
        if end - start > _LEAF_POINTS and spans[node, 3] + 1 < _MAX_DEPTH:
            cut = 0.5 * (boxes[node, axis] + boxes[node, 3 + axis])
            middle = _partition(coordinates, rows, start, end, axis, cut)
            if start < middle < end:
                spans[count, 0], spans[count, 1] = start, middle
                spans[count + 1, 0], spans[count + 1, 1] = middle, end
                spans[count, 3] = spans[count + 1, 3] = spans[node, 3] + 1
                spans[node, 2], count = count, count + 2
        node += 1
    return spans[:count], boxes[:count]


def build_tree(points: Array) -> KdTree:
    """Of one point or more."""
    origin, rows = points[0].astype(np.float64), np.arange(len(points), dtype=np.int32)
    coordinates = np.ascontiguousarray((points - origin).T, np.float32)
    return KdTree(origin, coordinates, rows, *_split(coordinates, rows))


@light_kernel
def _gap2(boxes: Array, node: int, place: _Place) -> np.floating:
    x, y, z = place
    dx = x - min(max(x, boxes[node, 0]), boxes[node, 3])
    dy = y - min(max(y, boxes[node, 1]), boxes[node, 4])
    dz = z - min(max(z, boxes[node, 2]), boxes[node, 5])
    return dx * dx + dy * dy + dz * dz


@light_kernel
def _visit_leaf(tree: KdTree, node: int, place: _Place, found: Array, distances2: Array) -> None:
    x, y, z = place
    xs, ys, zs, last = tree.coordinates[0], tree.coordinates[1], tree.coordinates[2], len(found) - 1
    for i in range(np.uint64(tree.spans[node, 0]), np.uint64(tree.spans[node, 1])):
        distance2 = (xs[i] - x) ** 2 + (ys[i] - y) ** 2 + (zs[i] - z) ** 2
        if distance2 < distances2[last]:
            k = last
            while k > 0 and distances2[k - 1] > distance2:
                found[k], distances2[k], k = found[k - 1], distances2[k - 1], k - 1
            found[k], distances2[k] = tree.rows[i], distance2


@kernel
def nearest_points(tree: KdTree, places: Array, count: int, slack: float) -> Array:
    """Rows of `count` points, nearest first. The k-th is at most 1 + `slack` times too far."""
    found, distances2 = np.zeros((len(places), count), np.int32), np.empty(count, np.float32)
    nodes, gaps2 = np.empty(_MAX_DEPTH + 1, np.int32), np.empty(_MAX_DEPTH + 1, np.float32)
    stretch = np.float32((1 + slack) ** 2)
    for i in range(len(places)):
        x, y, z = sub(row(places, i), vec(tree.origin))
        place = np.float32(x), np.float32(y), np.float32(z)
        distances2[:], nodes[0], gaps2[0], top = np.inf, 0, 0.0, 0
        while top >= 0:
            node, is_near, top = nodes[top], stretch * gaps2[top] < distances2[count - 1], top - 1
            child = tree.spans[node, 2]
            if is_near and child == 0:
                _visit_leaf(tree, node, place, found[i], distances2)
            elif is_near:
                first = _gap2(tree.boxes, child, place)
                second = _gap2(tree.boxes, child + 1, place)
                nodes[top + 1], gaps2[top + 1] = child + (second >= first), max(first, second)
                nodes[top + 2], gaps2[top + 2] = child + (second < first), min(first, second)
                top += 2
    return found
