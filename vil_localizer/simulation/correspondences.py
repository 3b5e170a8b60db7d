"""Random pose problems with known answers, for testing and measuring the solvers."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from .._base import Array
from ..geometry import exp_rotation, invert, make_transform, pose_error, transform_points

WIDTH, HEIGHT = 640, 480
PLAIN_K = np.array([[800.0, 0, WIDTH / 2], [0, 800.0, HEIGHT / 2], [0, 0, 1]])


@dataclass(frozen=True, eq=False)
class PoseProblem:
    K: Array
    T_camera_map: Array
    matches: dict[str, Array]  # the solvers' points2d, points3d, lines2d and lines3d
    exact_matches: dict[str, Array]  # without noise or outliers
    gravity: Array
    is_inlier: Array  # points, then lines

    def error(self, T_camera_map: Array) -> Array:
        return pose_error(invert(self.T_camera_map), invert(T_camera_map))

    def is_solved_by(self, T_camera_map: Array | None) -> bool:
        """Within 0.1 m and 1 degree."""
        if T_camera_map is None or not np.isfinite(T_camera_map).all():
            return False
        metres, radians = np.linalg.norm(self.error(T_camera_map).reshape(2, 3), axis=1)
        return bool(metres < 0.1 and np.degrees(radians) < 1)


def _random_pixels(rng: np.random.Generator, count: int) -> Array:
    return rng.uniform([0, 0], [WIDTH, HEIGHT], (count, 2))


def _bounded_noise(rng: np.random.Generator, count: int, radius: float) -> Array:
    angle, length = rng.uniform(0, 2 * np.pi, count), radius * np.sqrt(rng.uniform(size=count))
    return np.column_stack([np.cos(angle), np.sin(angle)]) * length[:, None]


def random_problem(
    seed: int,
    points: int,
    lines: int = 0,
    *,
    outlier_share: float = 0.0,
    noise_within_px: float = 2.0,
    sigma_px: tuple[float, float] | None = None,
    gravity_sigma_deg: float = 0.0,
    planar: bool = False,
    offset: tuple[float, float, float] = (0.0, 0.0, 0.0),
    K: Array = PLAIN_K,
) -> PoseProblem:
    """Features 2 to 6 m from a random camera. An outlier is a landmark in view, seen elsewhere.

    `sigma_px` replaces the bounded noise by Gaussian noise on points and on segment ends.
    """
    rng = np.random.default_rng(seed)
    R = Rotation.from_quat(rng.normal(size=4)).as_matrix()
    T_map_camera = make_transform(R, rng.uniform(-2, 2, 3) + offset)
    count = points + 2 * lines
    exact = _random_pixels(rng, count)
    rays = np.column_stack([exact, np.ones(count)]) @ np.linalg.inv(K).T
    depths = 4 / (rays @ [*rng.uniform(-0.7, 0.7, 2), 1]) if planar else rng.uniform(2, 6, count)
    places = transform_points(T_map_camera, rays * depths[:, None])
    if sigma_px is None:
        seen = exact + _bounded_noise(rng, count, noise_within_px)
    else:
        seen = (
            exact + rng.normal(size=(count, 2)) * np.repeat(sigma_px, [points, 2 * lines])[:, None]
        )
    is_inlier = rng.permutation(points + lines) >= round(outlier_share * (points + lines))
    wrong = ~np.concatenate([is_inlier[:points], np.repeat(is_inlier[points:], 2)])
    seen[wrong] = _random_pixels(rng, int(wrong.sum()))

    def as_matches(pixels: Array) -> dict[str, Array]:
        return {
            "points2d": pixels[:points],
            "points3d": places[:points],
            "lines2d": pixels[points:].reshape(-1, 2, 2),
            "lines3d": places[points:].reshape(-1, 2, 3),
        }

    tilt = exp_rotation(np.radians(gravity_sigma_deg) * rng.normal(size=3) * [1, 1, 0])
    gravity = R.T @ tilt @ [0, 0, -1.0]
    return PoseProblem(
        K, invert(T_map_camera), as_matches(seen), as_matches(exact), gravity, is_inlier
    )
