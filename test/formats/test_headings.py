"""Tables as loggers, drivers and survey tools head them, and tables with no heading at all."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import file_shapes as shapes
from vil_localizer.config import Config
from vil_localizer.errors import InputError
from vil_localizer.formats import describe_file, read_cloud, read_trajectory
from vil_localizer.formats.recordings import ImuTable

RNG = np.random.default_rng(0)
STAMPS, POSES = shapes.some_stamps(), shapes.some_poses(RNG)
POINTS = POSES[:, :3, 3]
RATES, FORCES = RNG.normal(0, 0.1, (12, 3)), RNG.normal([0, 0, 9.8], 0.1, (12, 3))
XYZW = Rotation.from_matrix(POSES[:, :3, :3]).as_quat()
COLUMNS = {
    "ns": STAMPS,
    "s": [f"{ns // 10**9}.{ns % 10**9:09d}" for ns in STAMPS],
    "split": np.column_stack(divmod(STAMPS, 10**9)),
    "id": 1001 + 3 * np.arange(12),
    **dict(zip("xyz", POINTS.T, strict=True)),
    "p": POINTS,
    "xyzw": XYZW,
    "wxyz": np.roll(XYZW, 1, axis=1),
    "by_column": POSES.transpose(0, 2, 1).reshape(-1, 16),
    "w": RATES,
    "w_zyx": RATES[:, ::-1],
    "w_deg": np.degrees(RATES),
    "w_mdeg": 1000 * np.degrees(RATES),
    "a": FORCES,
}


def table(folder, heading, row, encoding="utf-8"):
    def cells(k):
        return {key: ",".join(map(str, np.ravel(each[k]))) for key, each in COLUMNS.items()}

    lines = [heading, *(row.format(**cells(k)) for k in range(12))]
    (folder / "a.csv").write_text("\n".join(lines), encoding)
    return folder / "a.csv"


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        (
            "t,FreeAcc_X,FreeAcc_Y,FreeAcc_Z,Acc_X,Acc_Y,Acc_Z,Gyr_X,Gyr_Y,Gyr_Z",
            "{s},0,0,0,{a},{w}",
        ),
        ("t,gyro_bias_x,gyro_bias_y,gyro_bias_z,wx,wy,wz,ax,ay,az", "{s},0,0,0,{w},{a}"),
        ("t,ang_acc_x,ang_acc_y,ang_acc_z,wx,wy,wz,ax,ay,az", "{s},0,0,0,{w},{a}"),
        (
            "timestamp,gyro_rad[0],gyro_rad[1],gyro_rad[2],dt,acc_m_s2[0],acc_m_s2[1],acc_m_s2[2]",
            "{ns},{w},4000,{a}",
        ),
        ("t,ax,ay,az,yaw_rate,pitch_rate,roll_rate", "{s},{a},{w_zyx}"),
        ("t,AccX,AccY,AccZ,AsX(°/s),AsY(°/s),AsZ(°/s)", "{s},{a},{w_deg}"),
        ("t,A_X,A_Y,A_Z,G_X [mdps],G_Y [mdps],G_Z [mdps]", "{s},{a},{w_mdeg}"),
        ("", "{split},{w},{a}"),
        ("", "{split},imu,{xyzw}" + ",0" * 9 + ",{w}" + ",0" * 9 + ",{a}" + ",0" * 9),
    ],
)
def test_imu_tables(tmp_path, caplog, heading, row):
    samples = list(ImuTable(table(tmp_path, heading, row, "cp1252")))
    assert [sample.stamp_ns for sample in samples] == STAMPS.tolist()
    np.testing.assert_allclose([sample.angular_velocity for sample in samples], RATES)
    np.testing.assert_allclose([sample.acceleration for sample in samples], FORCES)
    assert not caplog.text


@pytest.mark.parametrize(
    ("heading", "row", "doubt"),
    [
        ("", "{s},31.5,{w},{a}", "the gyroscope is taken from columns 2, 3, 4"),
        ("t,wx [LSB],wy [LSB],wz [LSB],ax,ay,az", "{s},{w},{a}", "'wx [LSB]' has no known unit"),
    ],
)
def test_a_guess_about_an_imu_table_is_voiced(tmp_path, caplog, heading, row, doubt):
    list(ImuTable(table(tmp_path, heading, row)))
    assert doubt in caplog.text


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("t,x,y,z,q0,q1,q2,q3", "{s},{p},{wxyz}"),
        ("t,x,y,z,qr,qi,qj,qk", "{s},{p},{wxyz}"),
        ("t,x,y,z,w,qx,qy,qz", "{s},{p},{wxyz}"),
        ("# Columns are the time, the position (x y z) and the turn (w x y z)", "{s},{p},{wxyz}"),
        ("# quaternion order: wxyz", "{s},{p},{wxyz}"),
        ("t,pos_std_x,pos_std_y,pos_std_z,px,py,pz,qx,qy,qz,qw", "{s},1,1,1,{p},{xyzw}"),
        ("t,qw_a_b,qx_a_b,qy_a_b,qz_a_b,tx_a_b,ty_a_b,tz_a_b", "{s},{wxyz},{p}"),
        ("", "{split},map,base_link,{p},{xyzw}"),
        ("", "{s},{by_column}"),
    ],
)
def test_trajectories(tmp_path, heading, row):
    trajectory = read_trajectory(table(tmp_path, heading, row))
    assert np.array_equal(trajectory.stamps_ns, STAMPS)
    np.testing.assert_allclose(trajectory.poses, POSES, atol=1e-9)


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("id\tnote\tx\ty\tz\ti", "{id}\t\t{x}\t{y}\t{z}\t1"),
        ("note\tx\ty\tz\ti", "\t{x}\t{y}\t{z}\t1"),
        ("id\tnote\tx\ty\tz", "{id}\ttop of kerb\t{x}\t{y}\t{z}"),
        ("z\t\ty\t\tx", "{z}\t{y}\t{x}"),
        ("x\ty z", "{x}\t{y} {z}"),
        ("utm_n,utm_e,alt", "{y},{x},{z}"),
        ("ROW,RANGE (mm),X1 (m),Y1 (m),Z1 (m)", "1,4,{p}"),
        ("", "{id},{p}"),
        (",x,y,z", "0,{p}\n1,,,\n2,NA,NA,NA"),
    ],
)
def test_clouds(tmp_path, heading, row):
    np.testing.assert_allclose(read_cloud(table(tmp_path, heading, row)), POINTS)


@pytest.mark.parametrize(("north", "is_coarse"), [(5412345, True), (5412, False)])
def test_single_precision_far_from_the_origin_is_named(tmp_path, caplog, north, is_coarse):
    header = b"FIELDS x y z\nPOINTS 1\nDATA binary\n"
    (tmp_path / "a.pcd").write_bytes(header + np.array([1, north, 3], "<f4").tobytes())
    assert read_cloud(tmp_path / "a.pcd").tolist() == [[1, north, 3]]
    assert ("steps of 0.5 m" in caplog.text) == is_coarse == bool(caplog.text)


def test_inspect_knows_a_calibration_in_a_text_file_and_says_what_else_it_tried(tmp_path):
    info = "header:\n  frame_id: c\nheight: 48\nwidth: 64\ndistortion_model: plumb_bob\n"
    info += "d: [0, 0, 0, 0, 0]\nk: [50, 0, 32, 0, 50, 24, 0, 0, 1]\n---\n"
    (tmp_path / "a.txt").write_text(info * 2)
    assert "fx 50," in dict(describe_file(tmp_path / "a.txt", Config()))["cam0 intrinsics"]
    (tmp_path / "a.txt").write_text("1 OPENCV 752 480\n")
    with pytest.raises(InputError, match="it was taken for a cloud"):
        describe_file(tmp_path / "a.txt", Config())
