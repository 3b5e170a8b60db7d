import numpy as np
import pytest
from scipy.spatial.distance import cdist

from vil_localizer.registration.cloud.kd_tree import build_tree, nearest_points

RNG = np.random.default_rng(0)
CLOUDS = {
    "scattered": RNG.normal(size=(3000, 3)) * [30, 5, 1],
    "flat grid in UTM": np.mgrid[:50, :50, :1].reshape(3, -1).T * 0.2 + [691_000, 5_334_000, 500],
    "repeated points": np.repeat(RNG.normal(size=(5, 3)), 100, axis=0),
    "ever closer": np.outer(0.5 ** np.arange(-5, 140), [1, 1, 1]),
    "fewer than asked for": RNG.normal(size=(2, 3)),
}


@pytest.mark.parametrize("slack", [0.0, 0.3])
@pytest.mark.parametrize("name", CLOUDS)
def test_the_neighbours_are_those_of_a_brute_force_search(name, slack):
    points, rng = CLOUDS[name], np.random.default_rng(1)
    places = rng.choice(points, 300) + rng.normal(size=(300, 3)) * np.logspace(-2, 2, 300)[:, None]
    count, distances = min(6, len(points)), cdist(places, points)
    rows = nearest_points(build_tree(points), places, count, slack)
    found, best = np.take_along_axis(distances, rows, 1), np.sort(distances)[:, :count]
    assert (found <= (1 + slack) * best + 1e-4).all()
    assert (np.diff(np.sort(rows)) > 0).all()
