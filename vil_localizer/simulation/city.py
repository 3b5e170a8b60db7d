"""A synthetic city tile with no images: landmarks on facades, described by real descriptors."""

from dataclasses import dataclass

import numpy as np

from .._base import Array
from ..features import to_bytes
from ..geometry import (
    OPTICAL_AXES,
    Camera,
    exp_rotation,
    make_transform,
    project,
    starts_of,
    yaw_rotation,
)
from ..maps import Landmarks, PointMap
from ..messages import Keypoints

CAMERA = Camera(np.array([[458.0, 0, 376], [0, 458, 240], [0, 0, 1]]), 752, 480)
STREETS = np.array([-56.0, -19.0, 18.0, 55.0])  # their y; they run along x
_HALF_LENGTH, _HALF_WIDTH, _HEIGHT = 74.0, 8.0, 14.0
_KEYFRAME_STEP = 0.6
_KEYFRAMES_A_STREET = int(2 * _HALF_LENGTH / _KEYFRAME_STEP) + 1
_REPEATED_SHARE, _REPEATED_KINDS = 0.3, 3000
_QUERY_KEYPOINTS, _QUERY_LANDMARKS = 800, 200


@dataclass(frozen=True, eq=False)
class City:
    points: PointMap
    looks: Array  # each landmark's true descriptor and angle
    angles: Array
    repeatability: Array


class Looks:
    """New descriptors from real ones: blends of two, and real changes between views."""

    def __init__(self, real: Landmarks, rng: np.random.Generator) -> None:
        self._real, self._rng = real.descriptors.astype(np.float32), rng
        same = np.flatnonzero(np.diff(real.descriptor_landmarks) == 0)
        self._changes = (self._real[same + 1] - self._real[same]) / np.float32(np.sqrt(2))

    def new(self, count: int) -> Array:
        def some(size: int) -> Array:
            first, second = self._rng.integers(len(self._real), size=(2, size))
            return to_bytes(0.75 * self._real[first] + 0.25 * self._real[second] - 128)

        return np.concatenate(
            [some(len(part)) for part in np.array_split(np.arange(count), count // 50_000 + 1)]
        )

    def seen(self, looks: Array) -> Array:
        def some(part: Array) -> Array:
            return np.clip(
                part + 0.7 * self._changes[self._rng.integers(len(self._changes), size=len(part))],
                0,
                255,
            ).astype(np.uint8)

        return np.concatenate(
            [some(part) for part in np.array_split(looks, len(looks) // 50_000 + 1)]
        )


def make_city(count: int, looks: Looks, rng: np.random.Generator) -> City:
    """Four streets. Three in ten landmarks repeat one of a few thousand looks, as windows do."""
    street, side = rng.integers(len(STREETS), size=count), rng.choice([-1.0, 1.0], count)
    depth = _HALF_WIDTH + rng.uniform(0, 1.5, count)
    positions = np.column_stack(
        [
            rng.uniform(-_HALF_LENGTH, _HALF_LENGTH, count),
            STREETS[street] + side * depth,
            rng.uniform(0, _HEIGHT, count),
        ]
    )
    true, angles = looks.new(count), rng.uniform(0, 2 * np.pi, count)
    repeated = np.flatnonzero(rng.uniform(size=count) < _REPEATED_SHARE)
    kinds = rng.integers(min(_REPEATED_KINDS, count // 100), size=len(repeated))
    true[repeated], angles[repeated] = true[kinds], angles[kinds]

    # A few landmarks are seen again and again, and most hardly ever.
    observations = np.minimum(2 / rng.uniform(size=count) ** 0.6, 30).astype(int)
    owners = np.repeat(np.arange(count, dtype=np.int32), observations)
    places = np.clip(
        positions[owners, 0] + rng.normal(0, 3, len(owners)), -_HALF_LENGTH, _HALF_LENGTH
    )
    keyframes = street[owners] * _KEYFRAMES_A_STREET + (
        (places + _HALF_LENGTH) / _KEYFRAME_STEP
    ).astype(int)
    described = np.flatnonzero(np.arange(len(owners)) - starts_of(owners)[owners] < 3)
    xs = -_HALF_LENGTH + _KEYFRAME_STEP * np.arange(_KEYFRAMES_A_STREET)
    stations = np.array([[x, y, 1.7] for y in STREETS for x in xs])
    landmarks = Landmarks(
        positions=positions + rng.normal(0, 0.02, positions.shape),
        covariances=np.tile(np.eye(3, dtype=np.float32) * 0.02**2, (count, 1, 1)),
        descriptors=looks.seen(true[owners[described]]),
        descriptor_landmarks=owners[described],
        descriptor_views=(
            (stations[keyframes[described]] - positions[owners[described]]) * 2 / CAMERA.focal_px
        ).astype(np.float32),
        descriptor_angles=(angles[owners[described]] + rng.normal(0, 0.15, len(described))).astype(
            np.float32
        ),
        sighting_landmarks=owners,
        sighting_keyframes=keyframes.astype(np.int32),
    )
    poses = make_transform(np.tile(np.eye(3), (len(stations), 1, 1)), stations)
    return City(
        PointMap(landmarks, "upright_rootsift", (0.02, 0.001), np.arange(len(poses)), poses),
        true,
        angles,
        observations.astype(float) ** 2,
    )


def make_query(city: City, looks: Looks, rng: np.random.Generator) -> tuple[Keypoints, Array]:
    """Keypoints, of which up to a quarter are of mapped landmarks, and the true T_map_camera."""
    centre = np.array(
        [rng.uniform(-60, 60), rng.choice(STREETS) + rng.uniform(-3, 3), rng.uniform(1.2, 2)]
    )
    yaw = rng.choice([-1, 1]) * np.pi / 2 + rng.uniform(-0.7, 0.7)
    T = make_transform(
        yaw_rotation(yaw)
        @ OPTICAL_AXES
        @ exp_rotation(np.array([0.25, 0, 0]) + rng.normal(0, 0.05, 3)),
        centre,
    )
    positions = city.points.landmarks.positions
    offsets = positions - centre
    near = np.flatnonzero(
        (np.abs(offsets[:, 1]) < 13) & (np.abs(offsets[:, 0]) < 20) & (offsets @ T[:3, 2] > 1)
    )
    near = near[(np.abs(project(positions[near], T)) < [0.8, 0.5]).all(axis=1)]
    count = min(round(_QUERY_LANDMARKS * rng.uniform(0.1, 1)), len(near))
    seen = rng.choice(
        near, count, replace=False, p=city.repeatability[near] / city.repeatability[near].sum()
    )
    others, normalized = _QUERY_KEYPOINTS - count, project(positions[seen], T)
    pixels = CAMERA.to_pixels(normalized) + rng.normal(0, 0.7, (count, 2))
    angles = city.angles[seen] + CAMERA.down_at(pixels, -T[2, :3]) + rng.normal(0, 0.15, count)
    usual = np.hypot(_HALF_WIDTH + 1.5, positions[seen, 2] - 1.7)
    scales = np.maximum(
        2 * usual / np.linalg.norm(offsets[seen], axis=1) * rng.lognormal(0, 0.15, count), 1
    )
    keypoints = Keypoints(
        0,
        np.vstack([pixels, rng.uniform(0, [CAMERA.width, CAMERA.height], (others, 2))]),
        np.append(scales, rng.uniform(1, 3, others)),
        np.append(angles, rng.uniform(0, 2 * np.pi, others)),
        looks.seen(np.vstack([city.looks[seen], looks.new(others)])),
        np.full(_QUERY_KEYPOINTS, -1),
    )
    return keypoints, T
