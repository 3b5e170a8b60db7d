import numpy as np
import pytest
from scipy.linalg import block_diag

from vil_localizer.fusion.filter import DivergedError, Vector
from vil_localizer.fusion.filter.state import State


def three_blocks():
    rng, state = np.random.default_rng(0), State()
    blocks = [state.add(Vector(np.zeros(size)), np.eye(size)) for size in (2, 3, 4)]
    root = rng.normal(size=(9, 9))
    state.P = root @ root.T
    return rng, state, *blocks


def test_a_block_grows_and_shrinks_in_the_middle_as_dense_algebra_says():
    rng, state, _, middle, last = three_blocks()
    P, J = state.P.copy(), rng.normal(size=(2, 9))
    middle.value = np.zeros(5)
    state.extend(middle, J, 0.5 * np.eye(2))
    A = np.vstack([np.eye(9)[:5], J, np.eye(9)[5:]])
    expected = A @ P @ A.T + block_diag(np.zeros((5, 5)), 0.5 * np.eye(2), np.zeros((4, 4)))
    np.testing.assert_allclose(state.P, expected)
    middle.value = np.zeros(4)
    state.marginalize(middle, np.array([1]))
    np.testing.assert_allclose(state.P, np.delete(np.delete(expected, 3, 0), 3, 1))
    np.testing.assert_allclose(state.covariance(last), P[5:, 5:])


def test_an_update_corrects_every_block():
    rng, state, *blocks = three_blocks()
    P, H, residual = state.P.copy(), state.jacobian({blocks[1]: np.eye(3)}), rng.normal(size=3)
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(3))
    assert not state.update(H, 100 * residual, max_chi2=10)
    assert state.update(H, residual)
    np.testing.assert_allclose(np.concatenate([b.value for b in blocks]), gain @ residual)
    np.testing.assert_allclose(state.P, P - gain @ H @ P, atol=1e-12)


@pytest.mark.parametrize(("sign", "residual"), [(-1, 0.0), (1, np.nan)])
def test_an_update_that_cannot_be_made_is_an_error(sign, residual):
    _, state, *_ = three_blocks()
    state.P *= sign
    with pytest.raises(DivergedError):
        state.update(np.eye(9), np.full(9, residual))


def test_holding_a_block_gives_the_filter_without_it_until_it_is_released():
    rng, state, first, middle, last = three_blocks()
    held, P = state.slice(middle), state.P.copy()
    state.hold(middle, np.zeros((3, 3)))
    H, measured = rng.normal(size=(6, 9)), rng.normal(size=6)

    def values():
        return np.concatenate([first.value, middle.value, last.value])

    for rows in (slice(3), slice(3, 6)):
        state.update(H[rows], measured[rows] - H[rows] @ values())

    def posterior(prior):
        gain = prior @ H.T @ np.linalg.inv(H @ prior @ H.T + np.eye(6))
        return gain @ measured, prior - gain @ H @ prior

    known, covariance = posterior(P - P[:, held] @ np.linalg.solve(P[held, held], P[held]))
    free, wide = posterior(P)
    np.testing.assert_allclose(values(), known, atol=1e-9)
    np.testing.assert_allclose(state.spread_if_held(np.eye(9)), covariance, atol=1e-9)
    np.testing.assert_allclose(state.spread(np.eye(9)), wide + np.outer(*[free - known] * 2))
    state.release(middle)
    np.testing.assert_allclose(values(), free)


def test_a_considered_block_gives_the_schmidt_filter():
    rng, state, *blocks = three_blocks()
    considered, root = state.consider(Vector(np.zeros(2))), rng.normal(size=(11, 11))
    state.P = root @ root.T
    P, H, residual = state.P.copy(), rng.normal(size=(4, 11)), rng.normal(size=4)
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(4))
    gain[9:] = 0.0
    state.update(H, residual)
    kept = np.eye(11) - gain @ H
    np.testing.assert_allclose(state.P, kept @ P @ kept.T + gain @ gain.T, atol=1e-10)
    values = np.concatenate([each.value for each in (*blocks, considered)])
    np.testing.assert_allclose(values, gain @ residual)
