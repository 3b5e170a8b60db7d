"""Smooth made-up motions, and what an IMU would measure along them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from .._base import NS_PER_S, Array
from ..geometry import ImuNoise, Trajectory, log_rotation, make_transform
from ..messages import ImuSample

IMU_RATE_HZ = 200
START_NS = 1_700_000_000 * NS_PER_S
GRAVITY = 9.81

# Times in seconds to (n, 4, 4) poses of an IMU with x ahead and z up.
Path = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Motion:
    poses: Trajectory
    imu: list[ImuSample]


def wobble(rng: np.random.Generator, sizes: list[float]) -> Callable[[Array], Array]:
    """A smooth random signal with one column of about each size."""
    rates = rng.uniform(0.7, 2.2, (3, len(sizes)))
    phases = rng.uniform(0, 2 * np.pi, (3, len(sizes)))
    return lambda t: np.sin(t[:, None, None] * rates + phases).mean(axis=1) * 1.5 * sizes


def flight_round_room(seed: int, rest_s: float = 0.0) -> Path:
    """A lap every 20 s, looking outward, a little different for each seed."""
    rng = np.random.default_rng([seed, 2])
    radius, start = rng.uniform(1.3, 1.9), rng.uniform(0, 2 * np.pi)
    height, gaze = rng.uniform(1.3, 1.7), rng.uniform(0.2, 0.6)
    shake = wobble(rng, [0.2, 0.2, 0.2, 0.2, 0.08, 0.08])

    def poses(t: Array) -> Array:
        if rest_s:
            moving = np.maximum(t - rest_s, 0)
            t = moving**3 / (1 + moving**2)
        angle, offsets = start + 2 * np.pi * t / 20, shake(t)
        centre = np.column_stack(
            [radius * np.cos(angle), 0.5 + radius * np.sin(angle), 0 * t + height]
        )
        angles = offsets[:, 3:] + np.column_stack([angle + gaze, 0 * t + 0.15, 0 * t])
        return make_transform(
            Rotation.from_euler("ZYX", angles).as_matrix(), centre + offsets[:, :3]
        )

    return poses


def measure(path: Path, duration_s: float, noise: ImuNoise | None, seed: int) -> Motion:
    """Poses and IMU samples along a path, with white noise and wandering biases unless None."""
    ticks = np.arange(round(duration_s * IMU_RATE_HZ) + 1)
    t, h = ticks / IMU_RATE_HZ, 1e-3
    before, now, after = path(t - h), path(t), path(t + h)
    rates = log_rotation(before[:, :3, :3].transpose(0, 2, 1) @ after[:, :3, :3]) / (2 * h)
    push = (before + after - 2 * now)[:, :3, 3] / h**2 + [0, 0, GRAVITY]
    readings = np.hstack([rates, np.einsum("nji,nj->ni", now[:, :3, :3], push)])
    if noise is not None:
        rng, root_rate = np.random.default_rng([seed, 3]), np.sqrt(IMU_RATE_HZ)
        white = np.repeat([noise.gyroscope_noise_density, noise.accelerometer_noise_density], 3)
        walk = np.repeat([noise.gyroscope_random_walk, noise.accelerometer_random_walk], 3)
        readings += rng.normal(size=6) * np.repeat([0.02, 0.08], 3)
        readings += rng.normal(size=readings.shape) * white * root_rate
        readings += np.cumsum(rng.normal(size=readings.shape) * walk / root_rate, axis=0)
    stamps = START_NS + ticks * (NS_PER_S // IMU_RATE_HZ)
    imu = [ImuSample(int(s), r[:3], r[3:]) for s, r in zip(stamps, readings, strict=True)]
    return Motion(Trajectory(stamps, now), imu)
