"""The map's own error, as a few Schmidt blocks.

A map is wrong in the same way each time it is seen. The filter carries that error without ever
estimating it, so seeing one wall again gains nothing, and seeing another wall does.
docs/derivations.md has the equations.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._base import Array
from ...geometry import generalized_eigh, twist_to_pose_error
from .state import State

_MOST_NEIGHBOURHOODS = 3
_SAME_NEIGHBOURHOOD = 0.5  # the least correlation of two errors that are taken as one
_JITTER = 1e-4  # keeps a block's covariance invertible, as a share of an answer's


class _Twist:
    """A block: a twist of the map, in the filter's world."""

    size = 6

    def correct(self, error: Array) -> None:
        """A Schmidt block is never corrected."""


@dataclass(eq=False)
class _Neighbourhood:
    block: _Twist
    place: Array  # the middle of what was seen
    viewpoint: Array  # of the first view
    map_sigma: Array  # the least that a view has stated
    own: Array  # the covariance from the landmarks' own errors, along each axis the best view's

    @property
    def covariance(self) -> Array:
        return self.own + shared_covariance(self.map_sigma, self.viewpoint)


def shared_covariance(map_sigma: Array, viewpoint: Array) -> Array:
    """The covariance of the twist by which the map is off, as it is seen from the viewpoint."""
    root = np.linalg.solve(twist_to_pose_error(viewpoint), np.diag(np.repeat(map_sigma, 3)))
    return root @ root.T


def _sight(information: Array, viewpoint: Array) -> float:
    """How far away the seen things are: the lever by which they hold the camera's rotation."""
    to_twist = np.linalg.inv(twist_to_pose_error(viewpoint))
    diagonal = (to_twist.T @ information @ to_twist).diagonal()
    return math.sqrt(diagonal[3:].sum() / diagonal[:3].sum())


def _in_axes_of(old: Array, new: Array) -> tuple[Array, Array, Array]:
    """Ratios r, and a root A and its inverse, with old = A Aᵀ and new = A diag(r) Aᵀ."""
    ratios, vectors = generalized_eigh(new, old)
    return ratios, old @ vectors, vectors.T


class MapError:
    """A neighbourhood's block is the error of the best view of it so far. One more block is what
    the latest view, with fewer or worse landmarks, has on top of that.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self._neighbourhoods: list[_Neighbourhood] = []  # the one seen longest ago comes first
        self._excess: _Twist | None = None

    def forget(self) -> None:
        """The anchor has been replaced, so other parts of the map may now lie at these places."""
        for each in self._neighbourhoods:
            each.place = np.full(3, np.inf)

    def columns_in_view(self, information: Array, map_sigma: Array, T_world_camera: Array) -> Array:
        """The columns, a row for each block, of the errors that add to the anchor's in this view.

        `information` is the view's on the anchor. Its inverse is what the landmarks' own errors do
        to the view, and `map_sigma` is what they all share.
        """
        viewpoint = T_world_camera[:3, 3]
        sight = _sight(information, viewpoint)
        place = viewpoint + sight * T_world_camera[:3, 2]
        own = np.linalg.inv(information)
        nearest = min(self._neighbourhoods, key=lambda n: math.dist(n.place, place), default=None)
        correlation = math.exp(-math.dist(nearest.place, place) / sight) if nearest else 0.0
        if nearest and correlation > _SAME_NEIGHBOURHOOD:
            seen, correlation = nearest, 1.0
            ratios, root, _ = _in_axes_of(seen.own, own)
            seen.own = root * ratios.clip(max=1) @ root.T
            seen.map_sigma = np.minimum(seen.map_sigma, map_sigma)
            self._neighbourhoods.remove(seen)
        else:
            seen = _Neighbourhood(self._spare_block(), place, viewpoint, map_sigma, own)
        self._neighbourhoods.append(seen)
        self._derive(seen.block, seen.covariance, nearest.block if nearest else None, correlation)
        whole = (1 + _JITTER) * (own + shared_covariance(map_sigma, seen.viewpoint))
        earlier, self._excess = self._excess, self._excess or self._state.consider(_Twist())
        self._derive(self._excess, whole - seen.covariance, earlier, correlation)
        return self._state.columns(seen.block, self._excess).reshape(2, 6)

    def _spare_block(self) -> _Twist:
        if len(self._neighbourhoods) < _MOST_NEIGHBOURHOODS:
            return self._state.consider(_Twist())
        return self._neighbourhoods.pop(0).block

    def _derive(
        self, block: _Twist, covariance: Array, source: _Twist | None, correlation: float
    ) -> None:
        """Give the block this covariance. Along each axis, the larger of its error and the source's
        is the smaller plus something independent, as with a fit to a part of the same landmarks.
        """
        J = np.zeros((6, len(self._state)))
        if source and correlation:
            ratios, root, inverse = _in_axes_of(self._state.covariance(source), covariance)
            gains = correlation * ratios.clip(max=1)
            J[:, self._state.slice(source)] = root * gains @ inverse
            covariance = root * (ratios - gains**2) @ root.T
        self._state.transform(block, J, covariance)
