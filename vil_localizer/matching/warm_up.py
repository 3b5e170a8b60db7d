"""Compiles or loads the map server's kernels, so that the first real query is not the slow one."""

import numpy as np

from ..geometry import Camera, parts_in_view
from ..maps import Landmarks
from ..messages import Needs
from ..registration import cloud, lines
from .cloud import Surfels, unhidden_parts
from .nearest import nearest_rows, pair_up
from .points import Ballots, SearchableTile, neighbour_support, voted_matches


def load_kernels(needs: Needs | None) -> None:
    if needs is None or needs.keypoints or needs.segment_descriptors:
        nearest_rows(np.eye(2), np.eye(2))
    if needs is None or needs.keypoints:
        _load_point_kernels()
    if needs is None or needs.landmarks:
        cloud.load_search_kernels()
    if needs is None or needs.bare_lines:
        lines.load_search_kernels()
    bounds, ahead = np.array([[-1.0, -1], [1, 1]]), np.array([[0, 0, 2.0], [0.1, 0, 2]])
    if needs is None or needs.segments:
        parts_in_view(ahead[None], np.eye(4), bounds)
    if needs is None or (needs.landmarks and needs.bare_lines):
        parts = parts_in_view(ahead[None], np.eye(4), bounds)[1]
        unhidden_parts(parts, [Surfels(ahead, ahead / 2, 0.1)], np.eye(4), bounds)


def _load_point_kernels() -> None:
    pair_up(np.eye(2), np.eye(2), np.eye(2, 3), np.ones(2))
    neighbour_support(np.eye(2), np.eye(2))
    looks, numbers, ones = np.eye(2, 16, dtype=np.uint8), np.arange(2), np.ones(2)
    landmarks = Landmarks(
        np.eye(2, 3), np.zeros((2, 3, 3)), looks, numbers, np.eye(2, 3), ones, numbers, numbers
    )
    tile = SearchableTile(landmarks, 0)
    tile.neighbours(looks.astype(np.float32))
    tile.rows_in_view(Camera(np.eye(3), 2, 2), np.eye(4), 1.0)
    voted_matches(Ballots(numbers, np.eye(2, 3), np.eye(2, 3), ones, ones), 0)
