"""Each format, in random legal shapes, gives the same values; spoilt, a value or our own error."""

import functools
import os
import re
import time

import numpy as np
import pytest
import rig_shapes as rigs

import file_shapes as shapes
from vil_localizer.config import Config
from vil_localizer.errors import InputError
from vil_localizer.formats import (
    describe_file,
    read_calibration,
    read_cloud,
    read_lines,
    read_trajectory,
)
from vil_localizer.formats.recordings import ImageTable, ImuTable, WheelTable

ROUNDS = int(os.environ.get("VIL_FUZZ_ROUNDS", "40"))
STAMPS = shapes.some_stamps()
WORDS = [b"0", b"-1", b"1e999", b"nan", b"99999999", b"9" * 30, b"", b"\n", b'"', b"list", b"x"]


def generators(rounds=ROUNDS):
    return map(np.random.default_rng, range(rounds))


@pytest.mark.parametrize("write", shapes.CLOUD_WRITERS)
def test_clouds(tmp_path, write):
    for rng in generators():
        points = shapes.some_points(rng)
        np.testing.assert_allclose(read_cloud(write(rng, tmp_path, points)), points, atol=1e-9)


@pytest.mark.parametrize("write", rigs.WRITERS)
def test_calibrations(tmp_path, caplog, write):
    rays = np.mgrid[-0.5:0.5:3j, -0.3:0.3:3j, 1:2].reshape(3, -1).T
    for rng in generators(ROUNDS // 3):
        rig = rigs.some_rig(rng, write)
        read = read_calibration(write(rng, tmp_path, rig))
        for camera, truth in zip(read.cameras, rig.cameras, strict=True):
            assert (camera.width, camera.height) == (truth.width, truth.height)
            np.testing.assert_allclose(camera.project(rays), truth.project(rays), atol=1e-6)
            np.testing.assert_allclose(camera.T_imu_camera, truth.T_imu_camera, atol=1e-9)
        assert read.imu_noise == rig.imu_noise
        assert read.time_offset_s == pytest.approx(rig.time_offset_s)
    assert not caplog.text


def test_trajectories(tmp_path, caplog):
    for rng in generators():
        poses = shapes.some_poses(rng)
        trajectory = read_trajectory(shapes.write_named_poses(rng, tmp_path, STAMPS, poses))
        assert np.array_equal(trajectory.stamps_ns, STAMPS)
        np.testing.assert_allclose(trajectory.poses, poses, atol=1e-9)
    assert not caplog.text


def test_imu_tables(tmp_path):
    for rng in generators():
        readings = rng.normal(size=(len(STAMPS), 6))
        samples = list(ImuTable(shapes.write_named_imu(rng, tmp_path, STAMPS, readings)))
        assert [sample.stamp_ns for sample in samples] == STAMPS.tolist()
        np.testing.assert_allclose(
            [[*s.angular_velocity, *s.acceleration] for s in samples], readings
        )


def test_tables_of_wheels_images_and_lines(tmp_path):
    names = [f"{stamp}.png" for stamp in STAMPS]
    for rng in generators():
        times, values = shapes.time_columns(rng, STAMPS), rng.random((6, len(STAMPS)))
        wheels = times | {"speed [km/h]": 3.6 * values[0], "yaw_rate": values[1]}
        samples = list(WheelTable(shapes.write_table(rng, tmp_path / "a", wheels)))
        np.testing.assert_allclose([[s.speed, s.yaw_rate] for s in samples], values[:2].T)
        images = ImageTable(shapes.write_table(rng, tmp_path / "a", times | {"filename": names}))
        assert list(images) == list(zip(STAMPS, names, strict=True))
        ends = dict(zip(["x1", "y1", "z1", "x2", "y2", "z2"], values, strict=True))
        segments = read_lines(shapes.write_table(rng, tmp_path / "a", ends))
        np.testing.assert_allclose(segments.reshape(-1, 6), values.T)


@pytest.mark.parametrize("place", [0, 3, 6])
@pytest.mark.parametrize("start_ns", [0, shapes.START_NS])
@pytest.mark.parametrize("is_numbered", [False, True])
def test_the_time_of_a_table_without_names_is_found(tmp_path, place, start_ns, is_numbered):
    readings = np.random.default_rng(0).normal([0, 0, 0, 0, 0, 9.8], 0.1, (20, 6))
    stamps = (start_ns + 5_000_000 * np.arange(20)).tolist()
    rows = [
        [k] * is_numbered + [*row[:place], stamps[k], *row[place:]]
        for k, row in enumerate(readings)
    ]
    (tmp_path / "a").write_text("\n".join(",".join(map(str, row)) for row in rows))
    samples = list(ImuTable(tmp_path / "a"))
    assert [sample.stamp_ns for sample in samples] == stamps
    np.testing.assert_array_equal(
        [[*s.angular_velocity, *s.acceleration] for s in samples], readings
    )


def spoilt(rng, content):
    for _ in range(rng.integers(1, 4)):
        reach = len(content) if rng.random() < 0.5 else min(len(content), 300)
        at, words = rng.integers(reach + 1), list(re.finditer(rb"[\w.]+", content[:reach]))
        start, end = shapes.pick(rng, words).span() if words else (0, 0)
        content = shapes.pick(
            rng,
            [
                content[:at],
                content[:at] + rng.bytes(2) + content[at + 2 :],
                content[:at] + content[at + rng.integers(40) :],
                *[content[:start] + shapes.pick(rng, WORDS) + content[end:]] * 3,
            ],
        )
    return content


def write_kitti(rng, folder, _):
    rows = np.column_stack([np.arange(12), shapes.some_poses(rng)[:, :3].reshape(-1, 12)])
    np.savetxt(folder / "kitti.txt", rows[:, rng.integers(2) :], "%g")
    return folder / "kitti.txt"


def write_unnamed_poses(rng, folder, points):
    turn = np.linspace(0, 2, len(points))
    rows = np.column_stack([5 * turn, points, 0 * turn, 0 * turn, np.sin(turn), np.cos(turn)])
    np.savetxt(folder / "poses.txt", rows, "%g")
    return folder / "poses.txt"


def write_poses(rng, folder, _):
    return shapes.write_named_poses(rng, folder, STAMPS, shapes.some_poses(rng))


def write_imu(rng, folder, _):
    return shapes.write_named_imu(rng, folder, STAMPS, rng.normal(size=(len(STAMPS), 6)))


def of_a_rig(write):
    @functools.wraps(write)
    def write_some(rng, folder, _):
        return write(rng, folder, rigs.some_rig(rng, write))

    return write_some


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "write",
    [
        *shapes.CLOUD_WRITERS,
        *map(of_a_rig, [*rigs.WRITERS, rigs.write_kitti_raw]),
        write_kitti,
        write_unnamed_poses,
        write_poses,
        write_imu,
    ],
)
def test_a_spoilt_file_gives_a_value_or_an_error_that_names_it(tmp_path, write):
    refusals, slowest = [], 0
    for rng in generators(ROUNDS // 2):
        path = write(rng, tmp_path, shapes.some_points(rng))
        path.write_bytes(spoilt(rng, path.read_bytes()))
        start = time.process_time()
        try:
            describe_file(path, Config())
        except InputError as error:
            refusals.append(str(error))
        slowest = max(slowest, time.process_time() - start)
    assert refusals
    assert [text for text in refusals if not text.startswith(str(tmp_path)) or "\n" in text] == []
    assert slowest < 10  # a kernel may be compiled meanwhile
