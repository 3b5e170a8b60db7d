import numpy as np

from vil_localizer.mapping.free_space import SeenSurfaces

ORIGINS = np.array([[-0.3, 0, 0], [0, 0, 0], [0.3, 0, 0]])


def contradicted(landmarks, points, sigma=0.01):
    """Every view sees every point."""

    def sightings(count):
        return np.repeat(np.arange(count), 3), np.tile(np.arange(3), count)

    owners, views = sightings(len(landmarks))
    surfaces = SeenSurfaces(ORIGINS, views, landmarks[owners])
    sigmas = np.full(len(points), sigma)
    return surfaces.contradict(points, sigmas, *sightings(len(points)), points is landmarks)


def test_only_points_behind_a_wall_or_in_the_space_before_it_are_contradicted():
    rng = np.random.default_rng(0)
    wall = rng.uniform([-3, 4, -1], [3, 4, 2], (600, 3))
    floor = rng.uniform([-3, 1.5, -1], [3, 4, -1], (600, 3))
    box = rng.uniform([1, 2, 0], [1.4, 2, 0.4], (40, 3))
    strays = np.array([[0, 45, 3], [-1, 6, 1], [-0.5, 2, 0.3]])
    landmarks = np.vstack([strays, wall, floor, box])
    is_stray = contradicted(landmarks, landmarks)
    assert is_stray[:3].all()
    assert is_stray[3:].mean() < 0.01
    assert not contradicted(landmarks[3:], strays[1:2], sigma=1.0).any()
