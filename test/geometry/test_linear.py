import numpy as np
import pytest
from scipy import linalg, stats

from vil_localizer.geometry import chi2_limit
from vil_localizer.geometry.linear import generalized_eigh, pivoted_root, solve_lower_columns


@pytest.mark.parametrize(("rows", "size"), [(200, 60), (25, 60), (1, 4)])
def test_a_pivoted_root_keeps_the_normal_equations_and_drops_the_null_space(rows, size):
    rng = np.random.default_rng(rows)
    H, residual = rng.normal(size=(rows, size)) * np.logspace(0, 3, size), rng.normal(size=rows)
    information = H.T @ H
    root = pivoted_root(np.column_stack([information, H.T @ residual]), 1e-12 * information.max())
    R, scale = root[:, :-1], np.sqrt(information.diagonal())
    assert len(R) == min(rows, size)
    assert np.abs((R.T @ R - information) / np.outer(scale, scale)).max() < 1e-9
    assert np.abs((R.T @ root[:, -1] - H.T @ residual) / scale).max() < 1e-6


def test_triangular_and_generalized_eigen_solutions_are_scipys():
    A, B, X = np.random.default_rng(0).normal(size=(3, 18, 30))
    A, B = A @ A.T, B @ B.T
    L, solved = np.linalg.cholesky(B), X.copy()
    solve_lower_columns(L, solved)
    np.testing.assert_allclose(solved, linalg.solve_triangular(L, X, lower=True), atol=1e-12)
    for ours, theirs in zip(generalized_eigh(A, B), linalg.eigh(A, B), strict=True):
        np.testing.assert_allclose(np.abs(ours), np.abs(theirs), atol=1e-9)
    with pytest.raises(np.linalg.LinAlgError):
        generalized_eigh(A, -B)


def test_the_gates_refuse_one_sound_point_in_fifty():
    freedoms = np.arange(1, 250)
    np.testing.assert_allclose(
        stats.chi2.sf(chi2_limit(freedoms, 0.02), freedoms), 0.02, atol=0.0015
    )
