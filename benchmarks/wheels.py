"""Wheels and satellite fixes: a small robot with its camera dark, and a car with no camera."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyproj
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from vil_localizer._base import NS_PER_S, Array
from vil_localizer.config import Config
from vil_localizer.evaluation import compare
from vil_localizer.formats import open_recording
from vil_localizer.formats.recordings import write_wheels
from vil_localizer.fusion import Fuser
from vil_localizer.geometry import Trajectory, chi2_limit, invert, make_transform
from vil_localizer.maps import Map
from vil_localizer.messages import Estimate, GnssFix, ImuSample, StoredFrame, Tracks, WheelSample
from vil_localizer.pipeline import Pipeline
from vil_localizer.simulation.motion import START_NS, measure
from vil_localizer.simulation.record import default_rig, record
from vil_localizer.simulation.scene import room

from .common import DATA, point_map, print_table, rendered

RIG = default_rig(False)
T_BASE_IMU = make_transform(np.eye(3), np.array([0.15, 0.03, 0.3]))
FLOOR, DARK_S = 0.7, 15.0  # the base's height in the rendered room


def _table(path: Path) -> tuple[Array, Array]:
    stamps = np.loadtxt(path, np.int64, delimiter=",", usecols=0)
    return stamps, np.loadtxt(path, delimiter=",")[:, 1:]


def _on_floor(x: Array, y: Array, yaw: Array) -> Array:
    R = Rotation.from_rotvec(yaw[:, None] * [0, 0, 1]).as_matrix()
    return make_transform(R, np.column_stack([x, y, 0 * x + FLOOR])) @ T_BASE_IMU


def wifibot(name: str, data: Path = DATA) -> tuple[object, float, list[WheelSample]]:
    """The IMU's path, smoothed enough to have an acceleration; its duration; the real readings."""
    stamps, reference = _table(data / "wheels" / name / "reference.csv")
    reference[:, 2], times = np.unwrap(reference[:, 2]), (stamps - stamps[0]) / NS_PER_S
    even = np.arange(0, times[-1], 0.02)
    columns = [gaussian_filter1d(np.interp(even, times, each), 3) for each in reference.T]
    spline = CubicSpline(even, np.column_stack(columns))
    read_ns, readings = _table(data / "wheels" / name / "wheels.csv")
    wheels = map(WheelSample, (read_ns - stamps[0] + START_NS).tolist(), *readings.T.tolist())
    return lambda t: _on_floor(*spline(t).T), float(even[-1]), list(wheels)


def _drive(name: str) -> Path:
    def render(folder: Path) -> None:
        path, seconds, wheels = wifibot(name)
        record(folder, room(0), RIG, measure(path, seconds, RIG.imu_noise, 1), 1, 15)
        write_wheels(folder, invert(T_BASE_IMU), wheels)

    return rendered(name, render)


def _survey() -> Path:
    def spiral(t: Array) -> Array:
        return _on_floor(1.1 * np.cos(t / 6), 0.9 + 1.1 * np.sin(t / 6), 0.75 * t)

    motion = measure(spiral, 38, RIG.imu_noise, 2)
    return rendered("floor_survey", lambda folder: record(folder, room(0), RIG, motion, 2, 5))


def judged(estimates: list[Estimate], truth: Trajectory) -> tuple[Array, Array, Array]:
    """For each map pose: its stamp, its error, and whether it is misleading."""
    located = [
        e for e in estimates if e.T_map_imu is not None and truth.covers(np.array([e.stamp_ns]))
    ]
    stamps = np.array([e.stamp_ns for e in located])
    result = compare(Trajectory(stamps, np.array([e.T_map_imu for e in located])), truth)
    covariances, errors = (
        np.array([e.covariance[:3, :3] for e in located]),
        result.errors[:, :3, None],
    )
    chi2 = (errors * np.linalg.solve(covariances, errors)).sum(axis=(1, 2))
    return stamps, result.distances, (result.distances > 0.05) & (chi2 > chi2_limit(3, 0.001))


def dark_run(name: str, dark_from_s: float, has_wheels: bool, noise: float = 0.0) -> str:
    recording, rng = open_recording(_drive(name)), np.random.default_rng(0)

    def dark() -> Array:
        return rng.normal(4 * noise, noise, (480, 752)).clip(0, 255).astype(np.uint8)

    def darkened(event: object) -> object:
        is_dark = 0 <= (event.stamp_ns - START_NS) / NS_PER_S - dark_from_s < DARK_S
        return (
            replace(event, load_image=dark) if is_dark and isinstance(event, StoredFrame) else event
        )

    pipeline = Pipeline(recording.calibration(), Map(point_map(_survey())))
    pipeline.fuser.set_base(recording.base_mount() if has_wheels else None)
    estimates = list(pipeline.run(map(darkened, recording.all_events())))
    _, errors, misleading = judged(estimates, recording.reference_poses())
    share = len(errors) / len(estimates)
    return f"{share:.1%} of frames, worst {errors.max():.3f} m, {misleading.sum()} misleading"


def wifibot_rows() -> Iterator[tuple[str, str]]:
    for name, starts in (("wifibot_1", (6, 14)), ("wifibot_2", (12, 52, 85))):
        for start_s in starts:
            yield f"`{name}`, black from {start_s} s", dark_run(name, start_s, True)
    yield "`wifibot_1`, dark and noisy from 10 s", dark_run("wifibot_1", 10, True, 2.0)
    yield "`wifibot_1`, black from 6 s, no wheels", dark_run("wifibot_1", 6, False)


def highway(data: Path, outage_s: tuple[float, float]) -> tuple[list[Estimate], Trajectory]:
    """The base is stated to lie along the IMU's axes, which are about 4° off."""
    folder = data / "wheels/highway"
    stamps, reference = _table(folder / "reference.csv")
    poses = make_transform(Rotation.from_quat(reference[:, 3:]).as_matrix(), reference[:, :3])
    local = "+proj=tmerc +lat_0=37.72100001 +lon_0=-122.47229909 +ellps=WGS84"
    to_map = pyproj.Transformer.from_crs(4326, local, always_xy=True).transform
    events: list = [Tracks(stamp_ns) for stamp_ns in stamps.tolist()]
    for name, make in {
        "imu": lambda t, row: ImuSample(t, row[:3], row[3:]),
        "wheels": lambda t, row: WheelSample(t, row[2:].mean(), (row[3] - row[2]) / 1.6),
        "gnss": lambda t, row: GnssFix(
            t, np.array([*to_map(row[1], row[0]), row[2] - 31.64]), np.array([2.0, 2.0, 4.0])
        ),
    }.items():
        read_ns, rows = _table(folder / f"{name}.csv")
        events += map(make, read_ns.tolist(), rows)
    fuser, estimates = Fuser(RIG, Config(wheel_base="ackermann", max_position_sigma=50)), []
    fuser.set_base(np.eye(4))
    inputs = {ImuSample: fuser.on_imu, Tracks: fuser.on_tracks, WheelSample: fuser.on_wheels}
    for event in sorted(events, key=lambda event: event.stamp_ns):
        is_out = outage_s[0] <= (event.stamp_ns - stamps[0]) / NS_PER_S < outage_s[1]
        if not (is_out and isinstance(event, GnssFix)):
            estimates += inputs.get(type(event), fuser.on_fix)(event) or []
    return estimates, Trajectory(stamps, poses)


def highway_rows() -> Iterator[tuple[str, str]]:
    estimates, truth = highway(DATA, (0, 0))
    stamps, errors, misleading = judged(estimates, truth)
    yield (
        "`highway`: IMU, wheels and GNSS",
        (
            f"from {(stamps[0] - truth.stamps_ns[0]) / NS_PER_S:.1f} s; RMSE "
            f"{np.sqrt(np.mean(errors**2)):.2f} m, worst {errors.max():.2f} m, "
            f"{misleading.sum()} misleading"
        ),
    )
    for start_s in (10, 25):
        estimates, _ = highway(DATA, (start_s, start_s + 30))
        stamps, errors, misleading = judged(estimates, truth)
        end = np.searchsorted(stamps, truth.stamps_ns[0] + (start_s + 30) * NS_PER_S) - 1
        last = next(e for e in estimates if e.stamp_ns == stamps[end])
        sigma = last.covariance[:3, :3].trace() ** 0.5
        yield (
            f"The same, with no fix for 30 s from {start_s} s",
            (
                f"{errors[end]:.1f} m at its end, with σ = {sigma:.1f} m; "
                f"{misleading.sum()} misleading"
            ),
        )


def main() -> None:
    print_table("Wheels and GNSS", ["Case", "Measured"], [*wifibot_rows(), *highway_rows()])
