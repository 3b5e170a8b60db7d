import numpy as np
import pytest

from support import shifted
from vil_localizer.features.pacing import Pacing
from vil_localizer.messages import Needs, Prediction

VISUAL, BARE, CLOUD = Needs(segments=True), Needs(bare_lines=True), Needs(landmarks=True)


@pytest.mark.parametrize(
    ("needs", "speed", "sigma", "is_localized", "is_confirmed", "queries", "with_lines"),
    [
        (VISUAL, 0.1, 0.01, True, True, 8, 0),
        (VISUAL, 2.0, 0.01, True, True, 16, 0),
        (VISUAL, 0.1, 0.2, True, True, 16, 16),
        (VISUAL, 0.1, 0.2, True, False, 4, 2),
        (VISUAL, 0.1, 0.2, False, False, 16, 16),
        (BARE, 0.1, 0.01, True, True, 16, 16),
        (CLOUD, 0.1, 0.2, True, False, 16, 8),
    ],
)
def test_how_many_of_sixteen_keyframes_are_described(
    needs, speed, sigma, is_localized, is_confirmed, queries, with_lines
):
    pacing, turns = Pacing(), []
    for k in range(24):
        turns.append([(taken := pacing.takes_turn(needs)), taken and pacing.wants_segments])
        pose = {"T_map_camera": shifted(speed * k), "covariance": sigma**2 * np.eye(6)}
        pacing.observe(
            Prediction(k * 10**9, **pose, is_localized=is_localized, is_confirmed=is_confirmed)
        )
    assert np.sum(turns[-16:], axis=0).tolist() == [queries, with_lines]
    pacing.hurry()
    assert pacing.takes_turn(needs)
    assert pacing.wants_segments


def test_lines_rest_only_while_points_hold_the_pose():
    pacing, pose = Pacing(), {"T_map_camera": np.eye(4), "covariance": 0.04 * np.eye(6)}
    for is_held in (True, False):
        pacing.observe(Prediction(0, **pose, is_confirmed=True, is_held_by_points=is_held))
        assert pacing.takes_turn(VISUAL)
        assert pacing.wants_segments is not is_held
