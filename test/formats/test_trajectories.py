"""Trajectories that do not say all: no names for the quaternion, or no stamps."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from vil_localizer.errors import InputError
from vil_localizer.formats import open_recording, read_trajectory, write_tum
from vil_localizer.formats.recordings import ImuTable
from vil_localizer.geometry import Trajectory, invert


def saved(path, truth, order, separator=" ", stamp="{}", columns=slice(None)):
    xyzw = Rotation.from_matrix(truth.poses[:, :3, :3]).as_quat()
    table = np.hstack([truth.positions, np.roll(xyzw, order == "wxyz", axis=1)]).tolist()
    rows = ([stamp.format(ns), *row] for ns, row in zip(truth.stamps_ns, table, strict=True))
    path.write_text("\n".join(separator.join(np.array(row, str)[columns]) for row in rows))
    return path


def assert_same(trajectory, truth):
    assert np.array_equal(trajectory.stamps_ns, truth.stamps_ns)
    np.testing.assert_allclose(trajectory.poses, truth.poses, atol=1e-5)


@pytest.mark.parametrize(("order", "separator"), [("xyzw", " "), ("wxyz", ",")])
def test_the_usual_order_is_not_taken_in_silence(room_truth, tmp_path, caplog, order, separator):
    path = saved(tmp_path / "a", room_truth, order, separator, "{}.000000")
    assert_same(read_trajectory(path), room_truth)
    assert f"read as {order}" in caplog.text


@pytest.mark.parametrize("order", ["xyzw", "wxyz"])
@pytest.mark.parametrize("separator", [" ", ","])
def test_the_gyroscope_tells_the_order(
    room_flight, room_truth, room_rig, tmp_path, order, separator
):
    of_camera = Trajectory(
        room_truth.stamps_ns, room_truth.poses @ room_rig.cameras[0].T_imu_camera
    )
    for truth in (room_truth, of_camera):
        path = saved(tmp_path / "a", truth, order, separator)
        assert_same(read_trajectory(path, open_recording(room_flight)), truth)


@pytest.mark.parametrize("order", ["xyzw", "wxyz"])
def test_a_drive_tells_the_order_itself(data, tmp_path, order):
    drive = read_trajectory(data / "kitti_0005/groundtruth.tum")
    from_start = Trajectory(drive.stamps_ns, invert(drive.poses[0]) @ drive.poses)
    for truth in (drive, from_start):
        for separator in " ,":
            assert_same(read_trajectory(saved(tmp_path / "a", truth, order, separator)), truth)


def test_a_tum_file_keeps_its_order_but_a_doubt_is_voiced(data, tmp_path, caplog):
    drive = read_trajectory(data / "kitti_0005/groundtruth.tum")
    assert not caplog.text
    read_trajectory(saved(tmp_path / "a", drive, "wxyz", stamp="{}e-9"))
    assert "read as xyzw, which is TUM's order, but only as wxyz" in caplog.text


@pytest.mark.parametrize("columns", [[1, 2, 3, 4, 5, 6, 7, 0], [0, 4, 5, 6, 7, 1, 2, 3]])
def test_unnamed_columns_in_another_order(room_truth, tmp_path, columns):
    assert_same(
        read_trajectory(saved(tmp_path / "a", room_truth, "xyzw", columns=columns)), room_truth
    )


def test_seconds_and_nanoseconds_in_two_columns(tmp_path):
    (tmp_path / "a").write_text("#sec,nsec,x,y,z,qx,qy,qz,qw\n1583836591,182590976,1,2,3,0,0,0,1\n")
    assert read_trajectory(tmp_path / "a").stamps_ns.tolist() == [1583836591182590976]
    (tmp_path / "a").write_text("ax,ay,az,wx,wy,wz,stamp.sec,stamp.nanosec\n0,0,9,0,0,0,7,25\n")
    assert [sample.stamp_ns for sample in ImuTable(tmp_path / "a")] == [7_000_000_025]


def test_euler_angles_are_refused(tmp_path):
    (tmp_path / "a").write_text("time,x,y,z,roll,pitch,yaw\n1,2,3,4,0,0,1\n")
    with pytest.raises(InputError, match="Euler angles"):
        read_trajectory(tmp_path / "a")


def test_kitti_rows_take_their_stamps_from_wherever_there_are_some(
    room_flight, room_truth, tmp_path
):
    recording, path = open_recording(room_flight), tmp_path / "poses.txt"
    stamps_ns = np.array([frame.stamp_ns for frame in recording.frames()])
    truth = Trajectory(stamps_ns, room_truth.at(stamps_ns))
    rows = truth.poses[:, :3].reshape(-1, 12)
    np.savetxt(path, rows, "%e")
    with pytest.raises(InputError, match=r"no stamps; put them in a times\.txt"):
        read_trajectory(path)
    assert_same(read_trajectory(path, recording), truth)
    np.savetxt(tmp_path / "times.txt", stamps_ns, "%d")
    assert_same(read_trajectory(path), truth)
    np.savetxt(path, rows[1:])
    with pytest.raises(InputError, match="89 poses do not pair with the 90 frames"):
        read_trajectory(path, recording)
    np.savetxt(path, np.c_[np.arange(90), truth.poses.reshape(-1, 16)][::3], "%g")
    assert_same(read_trajectory(path, recording), Trajectory(stamps_ns[::3], truth.poses[::3]))
    np.savetxt(path, np.c_[np.arange(90) / 10, rows], "%e")
    assert_same(read_trajectory(path), Trajectory(np.arange(90) * 10**8, truth.poses))


def test_eval_pairs_kitti_rows_by_their_order(vil, room_truth, tmp_path):
    rows = room_truth.poses[:, :3].reshape(-1, 12)
    np.savetxt(tmp_path / "a.txt", rows)
    np.savetxt(tmp_path / "b.txt", rows + 0.5 * np.eye(12)[3])
    write_tum(tmp_path / "a.tum", room_truth)
    for reference in ("a.txt", "a.tum"):
        printed = vil("eval", tmp_path / "b.txt", tmp_path / reference, "--json")
        summary = json.JSONDecoder().raw_decode(printed[printed.index("{") :])[0]
        assert (summary["poses"], round(summary["rmse"], 4)) == (len(rows), 0.5)
