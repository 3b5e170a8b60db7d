"""Errors of a trajectory against a reference."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._base import Array
from ..errors import InputError
from ..geometry import Trajectory, fit_similarity, pose_error

Alignment = Literal["none", "se3", "sim3"]


@dataclass(frozen=True, eq=False)
class Comparison:
    rows: Array  # of the estimate, where the reference has a pose
    errors: Array  # (rows, 6): position, then rotation, in the reference's frame
    alignment: Alignment
    T_reference_estimate: Array
    scale: float

    @property
    def distances(self) -> Array:
        return np.linalg.norm(self.errors[:, :3], axis=1)

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.distances**2)))

    def nees(self, covariances: Array) -> Array:
        """Normalized squared errors, given a covariance for each row of the estimate."""
        solved = np.linalg.solve(covariances[self.rows], self.errors[:, :, None])[:, :, 0]
        return (self.errors * solved).sum(axis=1)

    def summary(self) -> dict[str, float | int | str]:
        angles = np.degrees(np.linalg.norm(self.errors[:, 3:], axis=1))
        return {
            "alignment": self.alignment,
            "poses": len(self.rows),
            "rmse": self.rmse,
            "mean": float(self.distances.mean()),
            "median": float(np.median(self.distances)),
            "max": float(self.distances.max()),
            "rotation_rmse_deg": float(np.sqrt(np.mean(angles**2))),
            "scale": self.scale,
        }


def compare(
    estimate: Trajectory, reference: Trajectory, alignment: Alignment = "none"
) -> Comparison:
    """The reference is interpolated at the estimate's stamps."""
    rows = np.flatnonzero(reference.covers(estimate.stamps_ns))
    if len(rows) == 0:
        raise InputError(
            "the estimate and the reference have no time in common; check their stamps"
        )
    truth, poses = reference.at(estimate.stamps_ns[rows]), estimate.poses[rows]
    T, scale = np.eye(4), 1.0
    if alignment != "none":
        T, scale = fit_similarity(poses[:, :3, 3], truth[:, :3, 3], alignment == "sim3")
        poses[:, :3, 3] *= scale
    return Comparison(rows, pose_error(truth, T @ poses), alignment, T, scale)
