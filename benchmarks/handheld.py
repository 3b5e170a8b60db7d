"""A map with no poses, and another minute in it, from a hand-held camera with a faulty calibration.

The `handheld` recording has no images, so its motion, its shutter and its faults are rendered.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline, make_smoothing_spline
from scipy.spatial.transform import Rotation, RotationSpline

from vil_localizer._base import NS_PER_S, Array
from vil_localizer.evaluation import compare
from vil_localizer.formats import read_calibration, read_trajectory
from vil_localizer.formats.recordings import read_imu_table
from vil_localizer.geometry import (
    ImuNoise,
    Rig,
    Trajectory,
    chi2_limit,
    invert,
    make_transform,
    yaw_rotation,
)
from vil_localizer.simulation import motion
from vil_localizer.simulation.record import record
from vil_localizer.simulation.scene import Panel, room

from .common import DATA, Run, localize, print_table, rendered
from .mapping import build
from .odometry import handheld_estimates

REAL, SECONDS = DATA / "handheld", 60.0
_ROOM_SCALE, _MIDDLE = 0.6, np.array([0.0, 0.3, 1.3])
_WRIST = np.array([0.0, 0.06, -0.08])  # in the IMU's frame; the tremor turns about it


def true_rig() -> Rig:
    return replace(
        read_calibration(REAL),
        imu_noise=ImuNoise(2e-4, 2e-5, 2e-3, 5e-4),
        time_offset_s=-0.055,
        readout_s=0.027,
        accelerometer_scale=(1.02, 1.02, 1.02),
    )


@functools.cache
def real_motion() -> tuple[motion.Path, Array]:
    """The odometry's path, with the gyroscope's tremor between frames; and the frames' times."""
    moving = [each for each in handheld_estimates(REAL)[0] if each.odometry]
    start_ns, last = moving[0].stamp_ns, moving[-1].odometry
    times = np.array([each.stamp_ns - start_ns for each in moving]) / NS_PER_S
    poses = np.array([each.odometry.T_odom_imu for each in moving])
    imu = list(read_imu_table(REAL / "mav0/imu0/data.csv"))
    imu_times = np.array([s.stamp_ns - start_ns for s in imu]) / NS_PER_S - last.time_offset_s
    rates = np.array([s.angular_velocity for s in imu]) - last.biases[:3]
    turned = [np.eye(3)]
    steps = (rates[1:] + rates[:-1]) / 2 * np.diff(imu_times)[:, None]
    for step in Rotation.from_rotvec(steps).as_matrix():
        turned.append(turned[-1] @ step)
    felt = RotationSpline(imu_times, Rotation.from_matrix(turned))

    def smooth(values: Array, stiffness: float) -> CubicSpline:
        columns = [make_smoothing_spline(times, each, lam=stiffness)(times) for each in values.T]
        return CubicSpline(times, np.column_stack(columns))

    drifts = Rotation.from_matrix(poses[:, :3, :3]) * felt(times).inv()
    drift = smooth((drifts * drifts[0].inv()).as_rotvec(), 100.0)
    wrists = poses[:, :3, 3] + poses[:, :3, :3] @ _WRIST
    wrist = smooth(wrists - (wrists.min(axis=0) + wrists.max(axis=0)) / 2, 0.01)

    def path(t: Array) -> Array:
        R = (Rotation.from_rotvec(drift(t)) * drifts[0] * felt(t)).as_matrix()
        return make_transform(R, _MIDDLE + wrist(t) - R @ _WRIST)

    return path, times


def minute(is_second: bool) -> Path:
    """The second runs backward from the recording's end, 0.4 m and 20° away from the first."""

    def render(folder: Path) -> None:
        first, times = real_motion()
        aside = make_transform(yaw_rotation(np.radians(20)), np.array([0.35, -0.15, 0.1]))

        def second(t: Array) -> Array:
            return aside @ first(times[-1] - 0.1 - t)

        rig, seed = true_rig(), 1 + is_second
        moved = motion.measure(second if is_second else first, SECONDS, rig.imu_noise, seed)
        panels = [
            Panel(*(_ROOM_SCALE * side for side in (p.corner, p.across, p.up)), p.texture)
            for p in room(0)
        ]
        during = times[(times > 0.1) & (times < SECONDS - 0.1)]
        stamps_ns = motion.START_NS + np.round(during * NS_PER_S).astype(np.int64)
        record(folder, panels, rig, moved, seed, stated=read_calibration(REAL), stamps_ns=stamps_ns)

    return rendered(f"handheld_{1 + is_second}", render)


def _on_image_clock(recording: Path) -> Trajectory:
    truth = read_trajectory(recording)
    return Trajectory(truth.stamps_ns - round(true_rig().time_offset_s * NS_PER_S), truth.poses)


def _misleading(run: Run, T_true_map: Array) -> int:
    """Against the truth as the map has it: turned and shifted, but not scaled."""
    own = read_trajectory(run.folder / "trajectory.tum")
    errors = (invert(T_true_map) @ run.truth.at(own.stamps_ns) - own.poses)[:, :3, 3:]
    table = np.loadtxt(run.folder / "covariance.csv", delimiter=",", ndmin=2)
    covariances = table[:, 1:].reshape(-1, 6, 6)[:, :3, :3]
    chi2 = (errors * np.linalg.solve(covariances, errors)).sum(axis=(1, 2))
    return int(((np.linalg.norm(errors, axis=(1, 2)) > 0.05) & (chi2 > chi2_limit(3, 0.001))).sum())


def rows() -> Iterator[tuple[str, str]]:
    survey, query = minute(False), minute(True)
    path = build(survey)[0]
    own, truth = read_trajectory(path / "trajectory.tum"), _on_image_clock(survey)
    fit, scale = compare(own, truth, "se3"), compare(own, truth, "sim3").scale
    yield (
        "The map's trajectory, aligned",
        f"{len(own)} frames, {fit.rmse:.3f} m; scale off by {abs(scale - 1):.1%}",
    )
    run = replace(localize(query, path), truth=_on_image_clock(query))
    measured = f"{run.frames} of {run.summary['frames']} frames"
    if run.frames:
        error = compare(read_trajectory(run.folder / "trajectory.tum"), run.truth, "se3").rmse
        measured += f", {error:.3f} m; {_misleading(run, fit.T_reference_estimate)} misleading"
    yield "Another minute in that map, aligned", measured


def main() -> None:
    print_table("A hand-held camera, rendered", ["Case", "Measured"], list(rows()))
