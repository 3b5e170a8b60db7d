import json

import numpy as np

from benchmarks.common import first_pose, rough_start
from benchmarks.replay import clicked, replay, rough
from benchmarks.scans import held, stops
from vil_localizer.formats import open_recording, read_lines
from vil_localizer.fusion.measurements.lines import line_observations
from vil_localizer.geometry import Camera, Rig
from vil_localizer.geometry.point_update import PointUpdate
from vil_localizer.geometry.segments import project
from vil_localizer.mapping import add_lines
from vil_localizer.messages import LineMatches, MapLines


def test_the_real_flight_is_found_from_far_off(vil, data, room_lines, tmp_path):
    flight = data / "euroc/V1_01_flight"
    start = rough_start(first_pose(flight), 1, 1.5, 5)
    vil("localize", flight, "--map", room_lines.path, "-o", tmp_path, *start)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["frames_by_status"]["localized"] >= 40
    assert summary["map_error"]["rmse"] <= 0.04
    assert "The last view that it recognized" in (tmp_path / "report.html").read_text()


def test_a_click_with_no_height_is_enough(room_clip, room_lines):
    trial = replay(room_clip, room_lines, clicked(room_clip, 0))
    assert len(trial) >= 40
    assert trial.rmse <= 0.04
    assert trial.misleading == 0


def test_the_mirrored_lines_give_no_pose(data, room_clip, tmp_path):
    mirrored = add_lines(tmp_path, read_lines(data / "euroc/V1_lines.txt") * [-1, 1, 1])
    assert len(replay(room_clip.part(0, 3), mirrored, rough(room_clip, 0, 0.2, 3))) == 0


def test_a_robot_at_rest_gets_the_same_pose_from_an_exact_start_and_a_rough_one(data, room_lines):
    (clip,) = stops(data / "euroc/V1_01_flight", 40, 100)
    exact, off = (replay(clip, room_lines, rough(clip, 0, *by)) for by in ((0, 0), (0.2, 3)))
    assert exact.seconds[0] == off.seconds[0] <= 2
    assert max(exact.distances.max(), off.distances.max()) <= 0.07
    assert np.abs(exact.errors - off.errors)[:, :3].max() < 0.005


def test_a_stack_of_parallel_edges_does_not_lead_the_pose_astray(data, room_lines):
    """The edges of these mattresses have another minimum 0.16 m from the truth."""
    recording = open_recording(data / "euroc/V1_01_survey")
    frame = list(recording.frames())[69]
    T_map_imu = recording.reference_poses().at(np.array([frame.stamp_ns]))[0]
    clip = held(frame.load(), T_map_imu, recording.calibration().mono(), 17)
    trial = replay(clip, room_lines, rough(clip, 17, 0.2, 3))
    assert len(trial) > 10
    assert trial.distances.max() <= 0.07
    assert trial.misleading == 0


def test_parallel_lines_say_nothing_along_themselves():
    ends = np.random.default_rng(0).uniform([-1, -1, 3], [1, 0, 6], (8, 1, 3)) + np.array(
        [[0, 0, 0], [0, 1, 0]]
    )
    lines = LineMatches(
        project(ends, np.eye(4)), MapLines(np.arange(8), ends, np.tile(1e-4 * np.eye(3), (8, 1, 1)))
    )
    observations = line_observations(lines, 0, np.eye(4), np.eye(4), 450.0)
    update = PointUpdate.linearize(observations, Rig((Camera(np.eye(3), 2, 2),)), np.eye(4)[None])
    across, along, ahead = update.information(np.ones(16))[0].diagonal()[9:]
    assert along < 1e-6 * min(across, ahead)
