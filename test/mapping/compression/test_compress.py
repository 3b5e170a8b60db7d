import itertools
import json
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import numpy as np
import pytest
from distributed import Client

from vil_localizer.formats import open_recording
from vil_localizer.mapping import Compression, build_point_map, compress_map
from vil_localizer.mapping.compression.selection import by_integer_program, by_observation_count
from vil_localizer.mapping.compression.summaries import summarized
from vil_localizer.maps import Map
from vil_localizer.maps.points import Landmarks
from vil_localizer.simulation import simulate


def landmarks_seen_by(sees, descriptors=None, owners=None):
    keyframes, observed = np.nonzero(sees)
    count = sees.shape[1]
    owners = np.arange(count) if owners is None else owners
    descriptors = np.zeros((count, 128), np.uint8) if descriptors is None else descriptors
    views, angles = np.ones((len(owners), 3)), np.zeros(len(owners))
    return Landmarks(
        np.zeros((count, 3)),
        np.zeros((count, 3, 3)),
        descriptors,
        owners,
        views,
        angles,
        observed,
        keyframes,
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_integer_program_is_as_good_as_brute_force(seed):
    sees = np.random.default_rng(seed).uniform(size=(5, 12)) < np.array(
        [[0.9], [0.9], [0.6], [0.3], [0.25]]
    )
    sees[0, ~sees.any(axis=0)] = True
    counts = sees.sum(axis=0)
    coverage = np.floor(0.8 * 6 * counts.mean() / sees.any(axis=1).sum())

    def cost(rows):
        return (
            10 * np.maximum(coverage - sees[:, rows].sum(axis=1), 0).sum()
            - counts[rows].sum() / counts.max()
        )

    chosen = by_integer_program(landmarks_seen_by(sees), 6, 10.0)
    best = min(cost(list(rows)) for rows in itertools.combinations(range(12), 6))
    assert len(chosen) == 6
    assert cost(chosen) <= best + 0.011 * abs(best)


def test_the_heuristic_keeps_something_for_a_poor_keyframe():
    sees = np.zeros((4, 10), bool)
    sees[:3, :9], sees[3, 9] = True, True
    assert 9 in by_observation_count(landmarks_seen_by(sees), 3)


def test_summaries_are_the_means_of_a_landmarks_modes():
    descriptors = np.repeat(np.array([10, 14, 200, 204, 77], np.uint8)[:, None], 128, axis=1)
    kept = summarized(
        landmarks_seen_by(np.ones((1, 2), bool), descriptors, np.array([0, 0, 0, 0, 1])), 0.5
    )
    assert (kept.descriptors[:, 0].tolist(), kept.descriptor_landmarks.tolist()) == (
        [12, 202, 77],
        [0, 0, 1],
    )


def test_the_real_map_shrinks_tenfold_and_still_localizes(vil, data, room_map, tmp_path):
    vil("map", "compress", room_map.path, "-o", tmp_path / "small", "--selection", "ilp")
    assert 10 * Map(tmp_path / "small").summary()["bytes"] < room_map.summary()["bytes"]
    vil("localize", data / "euroc/V1_01_flight", "--map", tmp_path / "small", "-o", tmp_path)
    error = json.loads((tmp_path / "summary.json").read_text())["map_error"]
    assert error["poses"] >= 60
    assert error["rmse"] <= 0.04
    assert "another folder" in vil("map", "compress", room_map.path, "-o", room_map.path, code=2)
    assert "compress that again" in vil(
        "map", "register", tmp_path / "small", "--poses", data / "euroc/V1_01_survey", code=2
    )


def test_a_cluster_that_loses_a_worker_builds_the_same_map(tmp_path):
    simulate(tmp_path / "survey", duration_s=10, rate_hz=8)
    survey = open_recording(tmp_path / "survey")
    settings = Compression(tile_size=5.0)
    with ExitStack() as stack:

        def start(*arguments):
            process = subprocess.Popen(
                [
                    sys.executable,
                    "-m",
                    *arguments,
                    "--host",
                    "127.0.0.1",
                    "--no-dashboard",
                    "--dashboard-address",
                    "127.0.0.1:0",
                ],
                cwd=tmp_path,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        file = tmp_path / "scheduler.json"
        start("distributed.cli.dask_scheduler", "--port", "0", "--scheduler-file", file)
        workers = [
            start(
                "distributed.cli.dask_worker",
                "--scheduler-file",
                file,
                "--nthreads",
                "1",
                "--no-nanny",
            )
            for _ in range(2)
        ]
        with Client(scheduler_file=str(file), set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address

            def kill_when_busy():
                deadline = time.monotonic() + 120
                while not all(client.processing().values()) and time.monotonic() < deadline:
                    time.sleep(0.02)
                workers[0].kill()

            killer = threading.Thread(target=kill_when_busy)
            killer.start()
            build_point_map([survey], tmp_path / "there", scheduler=address)
            assert workers[0].poll() is not None
            killer.join()
        compress_map(tmp_path / "there", tmp_path / "there_small", settings, address)
    compress_map(
        build_point_map([survey], tmp_path / "here").path, tmp_path / "here_small", settings
    )
    for name in ("here", "here_small"):
        assert (tmp_path / name / "map.json").read_text() == (
            tmp_path / f"t{name}" / "map.json"
        ).read_text()
    assert len(Map(tmp_path / "here_small").tile_names("points")) > 4
