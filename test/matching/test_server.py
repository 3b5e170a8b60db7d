import numpy as np
import pytest
from scipy.spatial.distance import cdist

from vil_localizer.config import Config
from vil_localizer.features.describer import describe
from vil_localizer.formats import open_recording
from vil_localizer.geometry import Rig
from vil_localizer.matching import MapServer
from vil_localizer.matching.nearest import pair_up
from vil_localizer.matching.points.places import Place, best_matches
from vil_localizer.messages import Keypoints, PointMatches, Prediction
from vil_localizer.solvers import PoseSolver


def test_a_twin_elsewhere_spoils_a_match_but_one_in_the_same_place_does_not():
    descriptors = np.random.default_rng(0).uniform(0, 90, (50, 128)).astype(np.float32)
    positions = np.arange(150.0).reshape(50, 3)
    descriptors[10], descriptors[11], positions[11] = descriptors[0], descriptors[1], positions[1]
    pairs = pair_up(descriptors[:3] + 2, descriptors, positions, np.full(50, 0.01))
    assert pairs.is_clear.tolist() == [False, True, True]
    assert pairs.rows[2] == 2
    np.testing.assert_allclose(pairs.distances2, 128 * 4, rtol=1e-2)


@pytest.mark.parametrize("count", [1, 5, 70, 3000])
def test_shortlists_pair_as_brute_force_does(room_map, count):
    marks = room_map.indexed_landmarks("0_0")
    queries, descriptors = marks.descriptors[1::100].astype(np.float32), marks.descriptors[::10]
    descriptors, distances2 = descriptors[:count], cdist(queries, descriptors[:count]) ** 2
    nearest = distances2.argmin(axis=1)
    is_mutual = distances2.argmin(axis=0)[nearest] == np.arange(len(queries))
    for codebook, least in ((None, 1.0), (marks.index.vocabulary, 0.98)):
        pairs = pair_up(queries, descriptors, np.zeros((count, 3)), np.ones(count), codebook)
        agrees = (pairs.rows == nearest) & (pairs.is_mutual == is_mutual & ~pairs.is_clear)
        assert agrees.mean() >= least
        true = distances2[np.arange(len(queries)), pairs.rows]
        np.testing.assert_allclose(pairs.distances2, true, atol=10)


def test_finds_the_place_with_no_prior_a_right_one_or_an_unconfirmed_wrong_one(data, room_map):
    flight = open_recording(data / "euroc/V1_01_flight")
    camera, frame = flight.calibration().cameras[0], next(flight.frames()).load()
    truth = flight.reference_poses().at(np.array([frame.stamp_ns]))[0] @ camera.T_imu_camera
    server = MapServer(room_map, camera)
    solver = PoseSolver(Rig((camera,)), Config())
    keypoints = describe(frame, 800)
    right = Prediction(
        frame.stamp_ns, T_map_camera=truth, covariance=4e-4 * np.eye(6), is_confirmed=True
    )
    wrong = Prediction(
        frame.stamp_ns, T_map_camera=truth @ np.diag([-1, 1, -1, 1]), covariance=4e-4 * np.eye(6)
    )
    for prediction in (None, right, wrong):
        answer = solver.solve(server.match(keypoints, prediction))
        assert np.linalg.norm(answer.T_map_camera[:3, 3] - truth[:3, 3]) < 0.06
    assert len(server.match(Keypoints(0)).points) == 0


@pytest.mark.parametrize(("rivals", "support", "each"), [(1, 9, 250), (5, 9, 80), (5, 2, 50)])
def test_well_supported_rivals_each_keep_enough_matches_to_be_found(rivals, support, each):
    def place(k):
        rows, ones = np.arange(300), np.ones(300)
        seen = np.zeros((300, 2)), ones, rows
        matches = PointMatches(*seen, 1000 * k + rows, np.zeros((300, 3)), np.zeros((300, 3, 3)))
        return Place(matches, rows, ones, np.full(300, support))

    offered = best_matches([place(k) for k in range(rivals)])
    assert np.bincount(offered.landmark_ids // 1000).tolist() == [each] * rivals
