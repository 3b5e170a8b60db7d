"""Fits one rigid correction to the line matches of several keyframes at once (Yu et al. 2020).

Odometry holds the keyframes together. Coordinates are the map's, less the newest camera's
predicted position, and a correction is a transform of them.
"""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...geometry import Camera, cross_rows, exp_rotation, make_transform, plane_normals, pose_error
from .pairing import LinePairs, pair_lines

_MAX_PAIRS_A_FRAME = 40
SCORE_GATE = 2.0
# Shifts of the image, in normalized coordinates, that leave only chance matches.
_DECOY_SHIFTS = [size * np.array([np.cos(k), np.sin(k)]) for k, size in enumerate([0.05, 0.09] * 3)]


@dataclass(frozen=True, eq=False)
class LineFrame:
    T_camera: Array  # predicted
    segments: Array
    ends: Array
    sigmas: Array


@dataclass(frozen=True, eq=False)
class LineFit:
    correction: Array
    information: Array  # from the lines alone: position, then rotation
    score: float


class LineWindow:
    def __init__(
        self, frames: list[LineFrame], camera: Camera, bounds: Array, prior_information: Array
    ) -> None:
        self.frames, self._prior = frames, prior_information
        self._view = bounds, camera.focal_px
        self._normals = [plane_normals(frame.segments) for frame in frames]

    def pairs(
        self, frame: LineFrame, correction: Array, gate: float, shift: Array | float = 0.0
    ) -> LinePairs:
        lines = frame.ends, frame.sigmas
        return pair_lines(
            frame.segments + shift, *lines, correction @ frame.T_camera, *self._view, gate
        )

    def fit(self, correction: Array, gates: tuple[float, ...]) -> LineFit:
        """Match and take a step, once for each of the ever tighter gates."""
        for gate in gates:
            information, gradient = self._normal_equations(correction, gate)
            pull = self._prior @ pose_error(correction, np.eye(4))
            step = -np.linalg.solve(information + self._prior, gradient + pull)
            correction = make_transform(
                exp_rotation(step[3:]) @ correction[:3, :3], correction[:3, 3] + step[:3]
            )
        return LineFit(correction, information, self.score(correction))

    def score(self, correction: Array, shift: Array | float = 0.0) -> float:
        """How much of the segments lies on map lines. Long ones count, but not in proportion."""
        pairs = (self.pairs(frame, correction, SCORE_GATE, shift) for frame in self.frames)
        return float(
            sum(np.sqrt(p.overlaps_px) @ (1 - (p.misfits / SCORE_GATE) ** 2) for p in pairs)
        )

    def chance_score(self, correction: Array) -> float:
        return float(np.mean([self.score(correction, shift) for shift in _DECOY_SHIFTS]))

    def _normal_equations(self, correction: Array, gate: float) -> tuple[Array, Array]:
        columns = []
        for frame, normals in zip(self.frames, self._normals, strict=True):
            pairs, T = self.pairs(frame, correction, gate), correction @ frame.T_camera
            kept = slice(_MAX_PAIRS_A_FRAME)
            normals, places = normals[pairs.segments[kept]], pairs.places[kept] - T[:3, 3]
            gains = self._view[1] / (np.hypot(*normals[:, :2].T) * pairs.sigmas_px[kept])
            gains /= np.sqrt(1 + (2 * pairs.misfits[kept] / gate) ** 2 * 2)  # Cauchy
            by_place = (normals @ T[:3, :3].T)[:, None] * (gains[:, None] / (places @ T[:3, 2]))[
                :, :, None
            ]
            columns.append(
                np.concatenate([by_place, places, places + T[:3, 3] - correction[:3, 3]], axis=2)
            )
        by_place, from_camera, from_pivot = (
            np.concatenate(columns).reshape(-1, 3, 3).transpose(1, 0, 2)
        )
        J = np.hstack([-by_place, cross_rows(by_place, from_pivot)])
        # The frames see the same lines, and so share those lines' errors.
        share = 1 / len(self.frames)
        return share * J.T @ J, share * J.T @ (by_place * from_camera).sum(axis=1)
