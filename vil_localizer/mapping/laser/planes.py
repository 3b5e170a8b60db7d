"""Grows flat regions in a cloud."""

import math
from dataclasses import dataclass

import numpy as np

from ..._base import Array, Vec3
from ..._jit import kernel
from ...geometry import add, dot, row, scale, set_row, solve3, sub, unit
from ...maps import Cloud

_MIN_POINTS = 60
_MIN_NORMAL_COSINE = math.cos(math.radians(18))
_THICKNESS_SIGMAS = 3.0
_RIM_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Planes:
    labels: Array  # of each point; -1 for none
    centres: Array
    normals: Array
    thickness: float  # how far a point may lie from its plane


@kernel
def _fit(points: Array, members: Array, normal: Vec3) -> tuple[Vec3, Vec3]:
    """The members' centre and normal, by inverse iteration from the normal so far."""
    origin, total = row(points, members[0]), (0.0, 0.0, 0.0)
    for i in members:
        total = add(total, sub(row(points, i), origin))
    centre = add(origin, scale(total, 1.0 / len(members)))
    A, B, C = (1e-9, 0.0, 0.0), (0.0, 1e-9, 0.0), (0.0, 0.0, 1e-9)
    for i in members:
        d = sub(row(points, i), centre)
        A, B, C = add(A, scale(d, d[0])), add(B, scale(d, d[1])), add(C, scale(d, d[2]))
    for _ in range(3):
        normal = unit(solve3(A, B, C, normal))
    return centre, normal


@kernel
def _grow(
    points: Array, normals: Array, neighbours: Array, seeds: Array, thickness: float
) -> tuple[Array, Array, Array]:
    labels, tried = np.full(len(points), -1, np.int32), np.zeros(len(points), np.bool_)
    queue, count = np.empty(len(points), np.int64), 0
    centres, plane_normals = (
        np.empty((len(points) // _MIN_POINTS + 1, 3)),
        np.empty((len(points) // _MIN_POINTS + 1, 3)),
    )
    for seed in seeds:
        if tried[seed]:
            continue
        centre, normal = row(points, seed), row(normals, seed)
        queue[0], labels[seed], done, size, refit_at = seed, count, 0, 1, 30
        while done < size:
            for i in neighbours[queue[done]]:
                is_flush = abs(dot(sub(row(points, i), centre), normal)) < thickness
                if (
                    labels[i] < 0
                    and is_flush
                    and abs(dot(row(normals, i), normal)) > _MIN_NORMAL_COSINE
                ):
                    queue[size], labels[i], size = i, count, size + 1
            done += 1
            if size >= refit_at or done == size >= _MIN_POINTS:
                (centre, normal), refit_at = _fit(points, queue[:size], normal), int(1.5 * size)
        for i in queue[:size]:
            tried[i], labels[i] = True, count if size >= _MIN_POINTS else -1
        set_row(centres, count, centre)
        set_row(plane_normals, count, normal)
        count += size >= _MIN_POINTS
    return labels, centres[:count], plane_normals[:count]


@kernel
def _take_in_rims(
    points: Array,
    neighbours: Array,
    labels: Array,
    centres: Array,
    normals: Array,
    thickness: float,
) -> Array:
    """Points near an edge have blurred normals, so they join the neighbouring plane they lie on."""
    joined = labels.copy()
    for i in range(len(points)):
        nearest = thickness
        for plane in labels[neighbours[i, : 0 if labels[i] >= 0 else neighbours.shape[1]]]:
            if plane >= 0:
                height = abs(dot(sub(row(points, i), row(centres, plane)), row(normals, plane)))
                if height < nearest:
                    nearest, joined[i] = height, plane
    return joined


def grow_planes(cloud: Cloud, neighbours: Array) -> Planes:
    noise = float(np.percentile(cloud.roughness, 40))
    thickness = max(_THICKNESS_SIGMAS * noise, 0.25 * cloud.voxel_size)
    seeds = np.argsort(cloud.roughness, kind="stable")
    # In foliage or clutter, neighbours fill a ball and no plane starts.
    seeds = seeds[cloud.roughness[seeds] < min(thickness, 0.55 * cloud.voxel_size)]
    labels, centres, normals = _grow(cloud.positions, cloud.normals, neighbours, seeds, thickness)
    for _ in range(_RIM_ROUNDS):
        labels = _take_in_rims(cloud.positions, neighbours, labels, centres, normals, thickness)
    return Planes(labels, centres, normals, thickness)
