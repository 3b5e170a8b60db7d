"""Notices from the map's landmarks that the lens is not the calibrated one.

A wrong focal length or distortion moves every pose alike, so the filter alone would never see it.
Each answer is fitted again with both free; if they are clearly off, so is its pose, by as much as
that fit moves it.
"""

from typing import Any

import numpy as np

from ..._types import Array
from ...geometry import Camera, covering, cross_rows
from ...messages import MapAnswer

WRONG_LENS = (
    "the map's landmarks fit another focal length or distortion; use the calibration of this "
    "camera and mode, with no distortion if the images are rectified"
)
_MIN_POINTS = 25
_CLEAR_SIGMAS = 4.0
_HARMFUL_SHARE = 0.02  # of a pixel's distance from the centre
_ANSWERS_TO_BE_SURE = 3
_MEMORY = 0.6


def lens_misfit(camera: Camera, answer: MapAnswer) -> tuple[float, float, Array]:
    """The share by which pixels are off outward, that in sigmas, and the pose error it causes."""
    points, R = answer.points, answer.T_map_camera[:3, :3]
    offsets = points.positions - answer.T_map_camera[:3, 3]
    local, seen = offsets @ R, camera.to_normalized(points.pixels)
    expected, radii2 = local[:, :2] / local[:, 2:], (seen**2).sum(axis=1)
    by_place = (R.T[None, :2] - expected[:, :, None] * R[:, 2]) / local[:, 2:, None]
    by_lens = np.stack([seen, seen * radii2[:, None]], axis=2)
    by_pose = np.concatenate([-by_place, cross_rows(by_place, offsets[:, None])], axis=2)
    table = np.concatenate([by_pose, by_lens, (seen - expected)[:, :, None]], axis=2)
    upper: Any = np.linalg.qr((table / points.scales[:, None, None]).reshape(-1, 9), mode="r")
    lens = np.linalg.lstsq(upper[6:8, 6:8], upper[6:8, 8], rcond=None)[0]
    pose_error = np.linalg.lstsq(upper[:6, :6], upper[:6, 6:8] @ lens, rcond=None)[0]
    noise = max(abs(upper[8, 8]) / np.sqrt(2 * len(points) - 8), 1e-9)
    share = np.linalg.norm(by_lens @ lens) / np.linalg.norm(seen)
    return float(share), float(np.linalg.norm(upper[6:8, 8]) / noise), pose_error


class LensCheck:
    """`covariance` is what to add to the pose's. It is zero while the lens fits."""

    def __init__(self, camera: Camera) -> None:
        self._camera, self._misfits = camera, 0
        self.covariance = np.zeros((6, 6))

    @property
    def problem(self) -> str:
        return WRONG_LENS if self._misfits >= _ANSWERS_TO_BE_SURE else ""

    def observe(self, answer: MapAnswer) -> None:
        can_tell = len(answer.points) >= _MIN_POINTS
        if can_tell or not self.problem:  # a lone misfit may be chance, and must fade
            self.covariance = _MEMORY * self.covariance
        if not can_tell:
            return
        share, sigmas, error = lens_misfit(self._camera, answer)
        if share > _HARMFUL_SHARE and sigmas > _CLEAR_SIGMAS:
            self._misfits = min(self._misfits + 1, 2 * _ANSWERS_TO_BE_SURE)
            self.covariance = np.maximum(self.covariance, covering(error))
        elif share < _HARMFUL_SHARE:
            self._misfits = max(self._misfits - 1, 0)
