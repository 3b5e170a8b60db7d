"""The segments of one image, and how likely each is to be an edge that a scanner sees."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base import Array
from ...geometry import lengths

MIN_SEGMENTS = 3
# The prior probability that a lone segment lies on a line of the map. Short segments are mostly
# texture: the probability is halved at this length, in normalized coordinates.
_ON_A_LINE, _HALVING_LENGTH = 0.7, 0.3
# Segments this near and this parallel are one structure, such as a radiator or a double edge.
_STACK_WIDTH, _STACK_ANGLE = 0.04, math.radians(5)


@dataclass(frozen=True, eq=False)
class Picture:
    segments: Array  # in normalized coordinates
    bounds: Array
    focal_px: float

    @cached_property
    def lengths(self) -> Array:
        return lengths(self.segments)

    @cached_property
    def frames(self) -> Array:
        """For each segment: the x and y of its middle, those of its direction, and its length."""
        along = (self.segments[:, 1] - self.segments[:, 0]) / self.lengths[:, None]
        return np.column_stack([self.segments.mean(axis=1), along, self.lengths])

    @cached_property
    def normals(self) -> Array:
        return self.frames[:, [3, 2]] * [-1, 1]

    @cached_property
    def width(self) -> float:
        """The image's diagonal."""
        return float(np.linalg.norm(self.bounds[1] - self.bounds[0]))

    @cached_property
    def priors(self) -> Array:
        return _ON_A_LINE / (1 + (_HALVING_LENGTH / self.lengths) ** 2)

    @cached_property
    def shares(self) -> Array:
        """Each segment's weight. Those of one stack meet lines together, so they count once."""
        middles, along, halves = self.frames[:, :2], self.frames[:, 2:4], self.lengths[:, None] / 2
        gaps = middles - middles[:, None]
        ahead, aside = np.einsum("stk,isk->ist", gaps, np.array([along, self.normals]))
        overlaps = np.minimum(ahead + halves.T, halves) - np.maximum(ahead - halves.T, -halves)
        apart = (aside / _STACK_WIDTH) ** 2 + (1 - (along @ along.T) ** 2) / _STACK_ANGLE**2
        return self.lengths / (overlaps.clip(0) * np.exp(-apart / 2)).sum(axis=1)
