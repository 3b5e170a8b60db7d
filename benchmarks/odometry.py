"""Odometry with no map, on real rigs other than EuRoC's: a car, and a camera in a hand."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vil_localizer._base import NS_PER_S
from vil_localizer.config import Config
from vil_localizer.evaluation import compare
from vil_localizer.formats import open_recording, read_calibration
from vil_localizer.formats.recordings import read_imu_table
from vil_localizer.fusion import Fuser
from vil_localizer.geometry import Trajectory, chi2_limit, level_anchor
from vil_localizer.messages import Estimate, Tracks
from vil_localizer.pipeline import Pipeline

from .common import DATA, print_table


def handheld_estimates(folder: Path, seconds: float = np.inf) -> tuple[list[Estimate], Fuser]:
    """The recording has tracks in place of images."""
    stored, events = (
        dict(np.load(folder / "tracks.npz")),
        list(read_imu_table(folder / "mav0/imu0/data.csv")),
    )
    ends = np.cumsum(stored["counts"])
    for k, stamp_ns in enumerate(stored["stamps_ns"].tolist()):
        rows = np.arange(ends[k] - stored["counts"][k], ends[k])
        rows = rows[np.argsort(stored["ids"][rows])]
        pixels = stored["pixels"][rows].astype(float)
        events.append(Tracks(stamp_ns, k % 8 == 0, stored["ids"][rows], pixels, pixels * np.nan))
    events.sort(key=lambda event: event.stamp_ns)
    fuser, estimates = Fuser(read_calibration(folder), Config()), []
    for event in events:
        if event.stamp_ns - events[0].stamp_ns < seconds * NS_PER_S:
            estimates += (
                fuser.on_tracks(event) if isinstance(event, Tracks) else fuser.on_imu(event)
            )
    return estimates, fuser


def handheld_row() -> tuple[str, str]:
    estimates, fuser = handheld_estimates(DATA / "handheld")
    places = np.array([e.odometry.T_odom_imu[:3, 3] for e in estimates if e.odometry])
    rig, box = fuser.calibration().rig, " x ".join(f"{side:.1f}" for side in np.ptp(places, axis=0))
    return "`handheld`, from its tracks", (
        f"{len(places)} of {len(estimates)} frames, inside {box} m; clock offset "
        f"{1e3 * rig.time_offset_s:.0f} ms, readout {1e3 * rig.readout_s:.0f} ms"
    )


def _drive(name: str, is_stereo: bool, skipped_s: float) -> tuple[int, float, int]:
    """Frames with odometry, their aligned RMSE, and how many are outside their 99.9% ellipsoid."""
    recording = open_recording(DATA / name / "drive.bag", DATA / name / "camchain-imucam.yaml")
    events, truth = list(recording.events()), recording.reference_poses()
    events = [e for e in events if e.stamp_ns - events[0].stamp_ns >= skipped_s * NS_PER_S]
    pipeline = Pipeline(recording.calibration(), None, Config(use_stereo=is_stereo))
    moving = [estimate for estimate in pipeline.run(events) if estimate.odometry]
    stamps = np.array([estimate.stamp_ns for estimate in moving])
    poses, true = np.array([e.odometry.T_odom_imu for e in moving]), truth.at(stamps)
    errors = (level_anchor(poses[0], true[0]) @ true - poses)[:, :3, 3:]
    covariances = np.array([e.odometry.covariance[:3, :3] for e in moving])
    chi2 = (errors * np.linalg.solve(covariances, errors)).sum(axis=(1, 2))
    rmse = compare(Trajectory(stamps, poses), truth, "se3").rmse
    return len(moving), rmse, int((chi2 > chi2_limit(3, 0.001)).sum())


def drive_rows() -> Iterator[tuple[str, str]]:
    for name in ("kitti_0013", "kitti_0005"):
        for is_stereo in (True, False):
            frames, errors, outside = zip(
                *(_drive(name, is_stereo, s) for s in (0, 0.5, 1, 2)), strict=True
            )
            yield (
                f"`{name}`, {'stereo' if is_stereo else 'mono'}",
                (
                    f"{frames[0]} frames, RMSE {errors[0]:.2f} m, {outside[0]} outside; "
                    f"later starts {min(errors[1:]):.2f} to {max(errors[1:]):.2f} m, "
                    f"{min(outside[1:])} to {max(outside[1:])} outside"
                ),
            )


def main() -> None:
    print_table("Odometry", ["Case", "Measured"], [handheld_row(), *drive_rows()])
