"""Finds where a keyframe sees a place that other keyframes have mapped."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ...._base import Array
from ....config import Config
from ....geometry import carried_pose, invert
from ....maps import Landmarks
from ....matching.points import SearchableTile, best_matches, make_query, match_place
from ....messages import MapAnswer, Matches, Prediction
from ....solvers import DescribedSolver
from ..views import Keyframe

_QUERY_INTERVAL_NS = 400_000_000
_RECENT_KEYFRAMES = 15  # these are joined by tracks already
PLACE_KEYFRAMES = 3  # on each side: few enough for the odometry to be rigid
_MIN_SURPRISE = 2.0
_GRAVITY_SIGMA_DEG = 0.7


@dataclass(frozen=True, eq=False)
class Loop:
    """Nodes are (part, keyframe)."""

    query: tuple[int, int]
    place: tuple[int, int]
    T_place_query: Array  # between the two IMU poses
    covariance: Array  # of the query's position and rotation, along its own axes

    @property
    def position_sigma(self) -> float:
        return math.sqrt(self.covariance[:3, :3].trace())

    @property
    def rotation_sigma(self) -> float:
        return math.sqrt(self.covariance[3:, 3:].trace())


@dataclass(frozen=True, eq=False)
class Part:
    """A session, or an existing map: keyframe poses and landmarks in one frame."""

    poses: Array
    tile: SearchableTile | None

    @classmethod
    def of(cls, poses: Array, landmarks: Landmarks | None) -> "Part":
        return cls(poses, SearchableTile(landmarks, 0) if landmarks else None)


def _place_in(part: Part, queries: Array, own_index: int | None) -> int | None:
    assert part.tile is not None
    newer = None if own_index is None else own_index - _RECENT_KEYFRAMES
    surprise = part.tile.keyframe_surprise(part.tile.neighbours(queries), newer)
    return int(surprise.argmax()) if surprise.max() > _MIN_SURPRISE else None


def _imu_pose(answer: MapAnswer, T_imu_camera: Array) -> tuple[Array, Array]:
    """T_part_imu, and its covariance along the IMU's axes."""
    T, covariance = carried_pose(answer.T_map_camera, answer.covariance, invert(T_imu_camera))
    covariance += np.diag(np.repeat(answer.map_sigma, 3) ** 2)
    axes = np.kron(np.eye(2), T[:3, :3])
    return T, axes.T @ covariance @ axes


def find_loops(
    keyframes: Iterable[Keyframe], own: int, parts: list[Part], config: Config
) -> Iterator[Loop]:
    """Loops from one session's keyframes to its own past and to every other part."""
    last_ns = -(2**63)
    for index, keyframe in enumerate(keyframes):
        view = keyframe.views[0]
        if keyframe.stamp_ns - last_ns < _QUERY_INTERVAL_NS or len(view.bearings) == 0:
            continue
        last_ns, queries = keyframe.stamp_ns, view.keypoints.descriptors.astype(np.float32)
        T_imu_camera, solver = view.camera.T_imu_camera, DescribedSolver(view.camera, config)
        prediction = Prediction(0, -(keyframe.T_map_imu @ T_imu_camera)[2, :3], _GRAVITY_SIGMA_DEG)
        query = make_query(view.keypoints, queries, view.camera, prediction.gravity)
        for other, part in enumerate(parts):
            if part.tile is None or (other == own and index <= _RECENT_KEYFRAMES):
                continue
            place = _place_in(part, queries, index if other == own else None)
            if place is None:
                continue
            rows = part.tile.rows_seen_by(
                np.arange(place - PLACE_KEYFRAMES, place + PLACE_KEYFRAMES + 1)
            )
            seen = match_place(query, [(part.tile, rows)], part.poses[place, :3, 3])
            fit = solver.solve(Matches(0, best_matches([seen]), prediction=prediction))
            if fit is not None:
                T, covariance = _imu_pose(fit.answer, T_imu_camera)
                yield Loop((own, index), (other, place), invert(part.poses[place]) @ T, covariance)
