"""Renders a motion through a scene into a recording."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._base import NS_PER_S, Array, Progress, silent
from ..errors import InputError
from ..formats import IMU_FOLDER, find_mav_folder, read_trajectory
from ..formats.calibration import read_euroc_imu_noise
from ..formats.recordings import read_imu_table, write_euroc
from ..geometry import OPTICAL_AXES, Camera, Rig, level_rotation, make_transform, yaw_rotation
from ..messages import Frame
from .motion import Motion, flight_round_room, measure
from .render import Renderer, shutter_shares
from .scene import Panel, room


def default_rig(stereo: bool, R_imu_camera: Array = OPTICAL_AXES, baseline: float = 0.11) -> Rig:
    """A wide-angle 752x480 camera, or two."""
    K = np.array([[458.0, 0, 372.0], [0, 457.0, 244.0], [0, 0, 1]])
    distortion = np.array([-0.28, 0.074, 2e-4, 2e-5])
    mounts = [
        make_transform(R_imu_camera, R_imu_camera @ [x, 0.02, 0.03])
        for x in (-0.05, baseline - 0.05)
    ]
    return Rig(tuple(Camera(K, 752, 480, "radtan", distortion, T) for T in mounts[: 1 + stereo]))


def _read_motion(path: Path, duration_s: float | None, stereo: bool) -> tuple[Motion, Rig]:
    """A real motion, and a rig whose camera is about upright along it."""
    folder = find_mav_folder(path)
    if folder is None:
        raise InputError(f"{path}: not a EuRoC folder with an IMU and reference poses")
    poses = read_trajectory(folder)
    end_ns = (
        poses.stamps_ns[-1] if duration_s is None else poses.stamps_ns[0] + duration_s * NS_PER_S
    )
    imu = [s for s in read_imu_table(folder / IMU_FOLDER / "data.csv") if s.stamp_ns <= end_ns]
    up = poses.poses[:, 2, :3].mean(axis=0)
    if abs(up[2]) > 0.7:  # z is up or down, so look along x instead
        R_imu_camera = level_rotation(up).T @ OPTICAL_AXES
    else:
        R_imu_camera = yaw_rotation(np.round(np.arctan2(up[0], -up[1]) / (np.pi / 2)) * np.pi / 2)
    rig = replace(default_rig(stereo, R_imu_camera), imu_noise=read_euroc_imu_noise(folder))
    return Motion(poses, imu), rig


def frame_stamps(motion: Motion, rate_hz: float) -> Array:
    first = max(motion.poses.stamps_ns[0], motion.imu[0].stamp_ns)
    last = min(motion.poses.stamps_ns[-1], motion.imu[-1].stamp_ns)
    return np.arange(first, last, round(NS_PER_S / rate_hz))


def render_frames(
    panels: Sequence[Panel], rig: Rig, motion: Motion, stamps: Array, seed: int
) -> Iterator[Frame]:
    rng = np.random.default_rng([seed, 4])
    renderer, brightness = Renderer(panels, rng), rng.uniform(0.75, 1.1)
    imu_stamps = np.array([sample.stamp_ns for sample in motion.imu])
    offset_ns = round(rig.time_offset_s * NS_PER_S)
    delays = [
        np.round(rig.readout_s * NS_PER_S * shutter_shares(c)).astype(int) for c in rig.cameras
    ]
    for stamp in stamps.tolist():
        turning = motion.imu[np.searchsorted(imu_stamps, stamp)].angular_velocity
        gain = brightness * (1 + 0.1 * np.sin((stamp - stamps[0]) / NS_PER_S))
        images = (
            renderer.render(camera, motion.poses.at(stamp + delays_ns), turning, gain)
            for camera, delays_ns in zip(rig.cameras, delays, strict=True)
        )
        yield Frame(stamp - offset_ns, *images)


def record(
    path: Path,
    panels: Sequence[Panel],
    rig: Rig,
    motion: Motion,
    seed: int,
    rate_hz: float = 20.0,
    progress: Progress = silent,
    stated: Rig | None = None,
    stamps_ns: Array | None = None,
) -> None:
    """The sensors behave as `rig` says. The folder's calibration is `stated`, if that is given.

    `stamps_ns`, on the IMU's clock, replace the even rate.
    """
    stamps = frame_stamps(motion, rate_hz) if stamps_ns is None else stamps_ns
    frames = progress(render_frames(panels, rig, motion, stamps, seed), "Rendering", len(stamps))
    imu = (replace(s, acceleration=s.acceleration / rig.accelerometer_scale) for s in motion.imu)
    write_euroc(path, stated or rig, frames, imu, motion.poses)


def simulate(
    path: str | Path,
    *,
    scene_seed: int = 0,
    seed: int = 0,
    duration_s: float | None = None,
    rate_hz: float = 20.0,
    rest_s: float = 0.0,
    stereo: bool = False,
    rig: Rig | None = None,
    motion: str | Path | None = None,
    progress: Progress = silent,
) -> None:
    """Write a EuRoC folder of a flight through a furnished room.

    `scene_seed` chooses the room, and `seed` the flight, the lighting and the noise. `motion` is a
    EuRoC folder whose reference poses and real IMU replace the made-up flight. The sensors have the
    clock offset, the readout and the accelerometer scale of `rig`.
    """
    if motion is None:
        rig = rig or default_rig(stereo)
        flown = measure(flight_round_room(seed, rest_s), duration_s or 20.0, rig.imu_noise, seed)
    else:
        flown, fitting_rig = _read_motion(Path(motion), duration_s, stereo)
        rig = rig or fitting_rig
    record(Path(path), room(scene_seed, flown.poses.positions), rig, flown, seed, rate_hz, progress)
