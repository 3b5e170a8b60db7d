"""The Schmidt blocks, on a robot whose odometry is exact, so that only the map's error is left."""

import numpy as np
import pytest

from support import shifted
from vil_localizer.fusion.filter import Vector
from vil_localizer.fusion.filter.map_error import MapError
from vil_localizer.fusion.filter.state import State
from vil_localizer.geometry import skew

MAP_SIGMA = np.array([0.02, 0.0])
SHARP = np.diag(np.repeat([3.0, 1.0], 3) ** 2) / 0.002**2  # of things 3 m away


def position_sigma_after(views):
    """Each view is its information, and where the camera is. The pose's error is one block."""
    state = State()
    pose, map_error = state.add(Vector(np.zeros(6)), np.eye(6)), MapError(state)
    for information, x in views:
        to_camera = np.eye(6)
        to_camera[3:, :3] = -skew(np.array([x, 0.0, 0.0]))
        information = to_camera.T @ information @ to_camera
        in_view = map_error.columns_in_view(information, MAP_SIGMA, shifted(x))
        H = state.jacobian({pose: np.linalg.cholesky(information).T})
        for columns in in_view:
            H[:, columns] = H[:, :6]
        state.update(H, np.zeros(6))
    assert np.linalg.eigvalsh(state.P)[0] > -1e-12
    assert len(state) <= 6 + 4 * 6
    return np.sqrt(state.covariance(pose)[3, 3])


def test_the_same_view_again_gains_nothing():
    assert position_sigma_after([(SHARP, 0)] * 500) == pytest.approx(np.hypot(0.02, 0.002), 0.01)


def test_nor_do_views_of_one_place_that_keep_changing():
    roots = np.eye(6) + 0.3 * np.random.default_rng(0).normal(size=(500, 6, 6))
    views = [(SHARP**0.5 @ root @ root.T @ SHARP**0.5, 0) for root in roots]
    assert position_sigma_after(views) > 0.02


def test_a_sharp_view_is_not_held_back_by_a_vague_one_before_it():
    assert position_sigma_after([(SHARP / 1e4, 0), (SHARP, 0)]) < 0.021


def test_places_far_apart_err_independently():
    far = position_sigma_after([(SHARP, 0), (SHARP, 15)])
    assert far == pytest.approx(position_sigma_after([(SHARP, 0)]) / np.sqrt(2), 0.05)


def test_a_long_way_needs_no_more_blocks():
    assert position_sigma_after([(SHARP, 0.5 * k) for k in range(100)]) < 0.02
