"""Poses for a recording that has none, from the cloud or the bare lines that the map has."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..._base import NS_PER_S, Array, Progress
from ...config import Config
from ...errors import MapError
from ...formats import Recording
from ...geometry import Trajectory, invert
from ...maps import CLOUD, LINES, Map, VisualMap
from ...messages import Estimate
from ...pipeline import Pipeline
from .checkpoints import Arrays

_SETTLING_NS = NS_PER_S
_FARTHEST_BACK_NS = 5 * NS_PER_S
_MAX_SIGMA_RATIO = 3.0  # to the usual; a vaguer pose has coasted outside the scan


class _Scan(Map):
    """Less any visual layers, which are about to be replaced and may be in another frame."""

    @property
    def layers(self) -> list[str]:
        return [layer for layer in super().layers if layer in (CLOUD, LINES)]


def scan_at(path: Path) -> Map | None:
    if not (path / "map.json").exists():
        return None
    scan = _Scan(path)
    return scan if scan.needs.landmarks or scan.needs.bare_lines else None


@dataclass(frozen=True, eq=False)
class ScanPoses:
    trajectory: Trajectory
    sigmas: Array  # typical of one axis: metres, radians

    @classmethod
    def unpacked(cls, arrays: Arrays) -> "ScanPoses":
        return cls(Trajectory(arrays["stamps_ns"], arrays["poses"]), arrays["sigmas"])


def _reckoned_back(estimates: list[Estimate]) -> dict[int, Array]:
    """Odometry places the frames of one filter from before the scan was recognized."""
    located = [estimate for estimate in estimates if estimate.T_map_imu is not None]
    if not located:
        return {}
    first_ns = located[0].stamp_ns
    settled = [each for each in located if each.stamp_ns <= first_ns + _SETTLING_NS][-1]
    assert settled.odometry is not None
    T_map_odom = np.asarray(settled.T_map_imu) @ invert(settled.odometry.T_odom_imu)
    return {
        each.stamp_ns: T_map_odom @ each.odometry.T_odom_imu
        for each in estimates
        if each.odometry
        and not each.odometry.scale_sigma
        and first_ns - _FARTHEST_BACK_NS < each.stamp_ns < first_ns
    }


def localize_in_scan(
    recording: Recording, scan: Map, config: Config, initial_pose: Array | None, progress: Progress
) -> Arrays:
    """The arrays of a `ScanPoses`."""
    pipeline, runs = Pipeline(recording.calibration(), scan, config), dict[int, list[Estimate]]()
    if initial_pose is not None:
        pipeline.fuser.set_initial_pose(initial_pose)
    for estimate in progress(pipeline.run(recording.events()), "Localizing in the scan", None):
        run = runs.setdefault(pipeline.fuser.counts["filters started"], [])
        run.append(replace(estimate, prediction=None))
    located = [e for run in runs.values() for e in run if e.covariance is not None]
    if not located:
        raise MapError(
            f"{recording.path}: no place in it was recognized in the scan of {scan.path}, which is "
            "unchanged; give --initial-pose, or build into a new map"
        )
    variances = np.array([np.diagonal(np.asarray(each.covariance)) for each in located])
    sigmas = np.sqrt(variances.reshape(-1, 2, 3).mean(axis=2))
    usual = np.median(sigmas, axis=0)
    poses = {stamp: T for run in runs.values() for stamp, T in _reckoned_back(run).items()}
    for each, own in zip(located, sigmas, strict=True):
        if own[0] < _MAX_SIGMA_RATIO * usual[0]:
            poses[each.stamp_ns] = np.asarray(each.T_map_imu)
    stamps = sorted(poses)
    return {
        "stamps_ns": np.array(stamps),
        "poses": np.array([poses[stamp] for stamp in stamps]),
        "sigmas": usual,
    }


def with_error_of(found: list[ScanPoses], visual: VisualMap) -> VisualMap:
    """The images cannot show how far all the poses are off together."""
    if not found:
        return visual
    metres, radians = np.hypot(visual.points.map_sigma, np.max([f.sigmas for f in found], axis=0))
    return replace(visual, points=replace(visual.points, map_sigma=(float(metres), float(radians))))
