import numpy as np

from vil_localizer.geometry.rotations import exp_twist
from vil_localizer.geometry.segments import merge_collinear, parts_in_view, points_along, project
from vil_localizer.geometry.transforms import log_twist

BOUNDS = np.array([[-0.8, -0.5], [0.8, 0.5]])


def test_clipping_matches_dense_sampling():
    segments = np.random.default_rng(0).uniform(-3, 3, (300, 2, 3))
    samples = points_along(segments, np.linspace(0, 1, 2001)[None])
    seen = project(samples, np.eye(4))
    inside = (samples[..., 2] > 0.1) & ((seen > BOUNDS[0]) & (seen < BOUNDS[1])).all(axis=2)
    rows, parts = parts_in_view(segments, np.eye(4), BOUNDS)
    assert rows.tolist() == np.flatnonzero(inside.any(axis=1)).tolist()
    assert (
        ~inside[rows, 0] & ~inside[rows, -1]
    ).any()  # some cross the view with both ends outside
    np.testing.assert_allclose(
        parts, [samples[row][inside[row]][[0, -1]] for row in rows], atol=0.005
    )


def test_merging_joins_pieces_but_not_across_gaps_or_side_by_side():
    pieces = np.array(
        [[[0, 0], [10, 0]], [[25, 0.1], [12, 0.1]], [[40, 0], [50, 0]], [[0, 3], [20, 3]]], float
    )
    merged = np.sort(merge_collinear(pieces, 1.0, 5.0, 5.0)[:, :, 0], axis=1)
    np.testing.assert_allclose(sorted(merged.tolist()), [[0, 20], [0, 25], [40, 50]], atol=0.01)


def test_the_logarithm_inverts_the_exponential():
    twists = np.random.default_rng(0).uniform(-1.5, 1.5, (20, 6)) * np.logspace(-8, 0, 20)[:, None]
    np.testing.assert_allclose(log_twist(exp_twist(twists)), twists, atol=1e-10)
