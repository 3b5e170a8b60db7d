"""Compression, query speed and serving, with the ablations of Lynen et al. 2020."""

import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from unittest import mock

import faiss
import numpy as np
import poselib

from vil_localizer._base import Array
from vil_localizer.config import Config
from vil_localizer.features import Attitude, describe
from vil_localizer.formats import open_recording
from vil_localizer.geometry import Camera, Rig
from vil_localizer.geometry.transforms import invert, make_transform, pose_error
from vil_localizer.mapping import Compression, compress_map
from vil_localizer.maps import Map
from vil_localizer.maps.store import NewLayer, NewTile, write_layers
from vil_localizer.matching import MapServer
from vil_localizer.matching.points import SearchableTile
from vil_localizer.matching.points import tile as tile_module
from vil_localizer.messages import Keypoints, PositionFix, Prediction
from vil_localizer.simulation.city import CAMERA, Looks, make_city, make_query
from vil_localizer.solvers import PoseSolver

from .common import OUT, localize, point_map, print_table, vil
from .points import EUROC, HALL, ROOM, Row

Query = tuple[Keypoints, Array]
Locator = Callable[[Keypoints, Array], tuple[Array | None, int]]
MAPS = OUT / "maps"
COMPRESSIONS = {
    "Compressed (the default)": Compression(),
    "Selected by the integer program": Compression(selection="ilp"),
    "No k-means summary": Compression(descriptor_share=1.0),
    "8-byte codes": Compression(code_bytes=8),
    "16-byte codes, half the descriptors, a quarter of the landmarks": Compression(
        keep=0.25, max_landmarks=200_000, descriptor_share=0.5, code_bytes=16
    ),
}
PEER_QUERIES = 10


def locator(
    map_: Map, camera: Camera = CAMERA, prior_sigma: float | None = 10.0, **settings: str
) -> Locator:
    config, rng = Config(**settings), np.random.default_rng(0)
    server, solver = MapServer(map_, camera, config), PoseSolver(Rig((camera,)), config)

    def locate(keypoints: Keypoints, T: Array) -> tuple[Array | None, int]:
        fix = prior_sigma and PositionFix(T[:2, 3] + rng.normal(0, prior_sigma, 2), prior_sigma)
        answer = solver.solve(server.match(keypoints, Prediction(0, -T[2, :3], 0.5), fix))
        return answer.T_map_camera if answer.has_pose else None, len(answer.points)

    return locate


def exact_then_poselib(map_: Map) -> Locator:
    """The nearest descriptor, a ratio test against the next other landmark, then RANSAC."""
    marks = map_.landmarks("0_0")
    descriptors = marks.descriptors.astype(np.float32)
    camera = {"model": "PINHOLE", "width": 752, "height": 480, "params": [458, 458, 376, 240]}

    def locate(keypoints: Keypoints, _: Array) -> tuple[Array | None, int]:
        # Left alone, faiss would not use BLAS for so few queries, and take five times as long.
        usual = faiss.cvar.distance_compute_blas_threshold
        faiss.cvar.distance_compute_blas_threshold = 1
        distances2, rows = faiss.knn(keypoints.descriptors.astype(np.float32), descriptors, 4)
        faiss.cvar.distance_compute_blas_threshold = usual
        owners = marks.descriptor_landmarks[rows]
        clear = (
            distances2[:, 0]
            < 0.9**2 * distances2[np.arange(len(rows)), (owners != owners[:, :1]).argmax(axis=1)]
        )
        pose, found = poselib.estimate_absolute_pose(
            keypoints.pixels[clear],
            marks.positions[owners[clear, 0]],
            camera,
            {"max_reproj_error": 4.0, "min_iterations": 50},
            {},
        )
        return invert(make_transform(pose.R, pose.t)), found["num_inliers"]

    return locate


def score(locate: Locator, queries: Sequence[Query], metres: float = 3.0) -> tuple[float, float]:
    """Average precision in percent, with answers ranked by inliers, and the mean milliseconds."""
    locate(*queries[0])
    start = time.process_time()
    answers = [locate(*query) for query in queries]
    milliseconds = 1e3 * (time.process_time() - start) / len(queries)
    ranked = sorted(((-inliers, k) for k, (T, inliers) in enumerate(answers) if T is not None))
    errors = np.array([pose_error(queries[k][1], answers[k][0]) for _, k in ranked]).reshape(
        -1, 2, 3
    )
    right = (np.linalg.norm(errors, axis=2) < [metres, np.radians(10)]).all(axis=1)
    return 100 * float((right * right.cumsum() / np.arange(1, len(right) + 1)).sum()) / len(
        queries
    ), milliseconds


def megabytes(map_: Map) -> float:
    return sum(file.stat().st_size for file in map_.path.rglob("*") if file.is_file()) / 1e6


def synthetic_city(count: int, queries: int, real: Map, path: Path) -> tuple[Map, list[Query]]:
    rng = np.random.default_rng(0)
    looks = Looks(real.landmarks("0_0"), rng)
    city = make_city(count, looks, rng)
    write_layers(path, city.points.layers())
    return Map(path), [make_query(city, looks, rng) for _ in range(queries)]


def repeated_tiles(small: Map, side: int, path: Path) -> Map:
    """The one compressed tile, laid out side x side around the original."""
    shutil.copytree(small.path, path, dirs_exist_ok=True)
    arrays, bounds = small.tile("points", "0_0"), small.tile_bounds("points", "0_0")

    def tile(x: int, y: int) -> NewTile:
        shift = np.array([150.0 * x, 150.0 * y, 0])
        # The codes go to other landmarks in each, or every tile would be the same place.
        rows = (arrays["cell_rows"] + 1009 * (x * side + y)) % len(arrays["cell_rows"])
        return NewTile(
            f"{x}_{y}",
            bounds + shift,
            arrays | {"box": arrays["box"] + [shift, [0, 0, 0]], "cell_rows": rows},
        )

    cells = range(-(side // 2), side - side // 2)
    write_layers(
        path,
        {
            "points": NewLayer(
                small.attributes("points"), (tile(x, y) for x in cells for y in cells)
            )
        },
    )
    return Map(path)


def serving_rows(small: Map, queries: list[Query]) -> Iterator[Row]:
    many = repeated_tiles(small, 10, MAPS / "city_100")
    locate = locator(many)
    queries = sorted(
        queries, key=lambda query: tuple(query[1][1::-1, 3] // 37)
    )  # as a robot would drive
    score(locate, queries)
    one_ms, (precision, many_ms) = score(locator(small), queries)[1], score(locate, queries)
    yield (
        "Synthetic: 100 tiles against 1, with a prior",
        f"{many_ms / one_ms:.2f} times the query time; AP {precision:.0f}",
    )
    script = (
        "import sys, numpy as np; from benchmarks.city import *; from "
        "vil_localizer.evaluation.summary import peak_memory_mb\n"
        "server = MapServer(Map(sys.argv[1]), CAMERA)\n"
        "for x in range(-700, 700, 50): server._points.tiles.near(np.array([x, 75.0]), 60)\n"
        "print(peak_memory_mb())"
    )
    peak = float(
        subprocess.run(
            [sys.executable, "-c", script, many.path], capture_output=True, text=True, check=True
        ).stdout
    )
    yield "A server's memory, crossing those 100 tiles", f"{peak:.0f} MB"


def hall_queries() -> tuple[Camera, list[Query]]:
    """Every other frame of the part of the flight that sees the survey."""
    flight = open_recording(HALL)
    camera = flight.calibration().cameras[0]
    frames = [stored.load() for stored in list(flight.frames())[80:220:2]]
    poses = (
        flight.reference_poses().at(np.array([frame.stamp_ns for frame in frames]))
        @ camera.T_imu_camera
    )
    return camera, [
        (describe(frame, Config().max_keypoints, Attitude(camera, -T[2, :3])), T)
        for frame, T in zip(frames, poses, strict=True)
    ]


def variants(
    name: str, map_: Map, queries: list[Query], camera: Camera, metres: float, sigma: float | None
) -> list[str]:
    def cell(source: Map, sigma: float | None = sigma, **settings: str) -> str:
        precision, ms = score(locator(source, camera, sigma, **settings), queries, metres)
        return f"{precision:.0f}, {ms:.0f} ms, {megabytes(source):.1f} MB"

    small = [
        compress_map(map_.path, MAPS / f"{name}_{k}", settings)
        for k, settings in enumerate(COMPRESSIONS.values())
    ]
    base = small[0] if sigma else map_
    with mock.patch.object(tile_module, "_OPPOSITE_ANGLE_COST", 0.0):
        unoriented = cell(base)
    searches = [cell(base, descriptor_index=index) for index in ("random_grids", "exact")]
    return [
        cell(map_),
        *map(cell, small),
        *searches,
        cell(base, match_filter="covisibility"),
        unoriented,
        cell(base, None) if sigma else "",
    ]


def room_row(room: Map) -> Row:
    vil("map", "compress", room.path, "-o", MAPS / "room_small")
    ratio = megabytes(room) / megabytes(Map(MAPS / "room_small"))
    return (
        "Real: `V1_01_survey` compressed, `V1_01_flight`",
        f"{ratio:.0f} times smaller; {localize(ROOM, MAPS / 'room_small')}",
    )


def loading_row(small: Map) -> Row:
    milliseconds = []
    for _ in range(5):
        start = time.process_time()
        tile = SearchableTile(Map(small.path).indexed_landmarks("0_0"), 0)
        milliseconds.append(1e3 * (time.process_time() - start))
    took = f"{min(milliseconds):.0f} to {max(milliseconds):.0f} ms"
    return "Loading that tile, five times", f"{took}; {tile.nbytes / 1e6:.1f} MB in memory"


def tile_rows(city: Map, small: Map, queries: list[Query]) -> Iterator[Row]:
    (whole_ap, _), (small_ap, _) = score(locator(city), queries), score(locator(small), queries)
    sizes = f"{megabytes(small):.1f} MB, {1 - megabytes(small) / megabytes(city):.1%} smaller"
    yield (
        "Synthetic: a tile of 1 million landmarks",
        f"{sizes}; AP {small_ap:.0f} against {whole_ap:.0f}",
    )
    yield loading_row(small)
    our_ap, our_ms = score(locator(small), queries[:PEER_QUERIES])
    peer_ap, peer_ms = score(exact_then_poselib(city), queries[:PEER_QUERIES])
    yield (
        f"{PEER_QUERIES} of its queries, against exact search of the whole tile and PoseLib",
        f"{our_ms:.0f} ms against {peer_ms:.0f} ms; AP {our_ap:.0f} against {peer_ap:.0f}",
    )


def main() -> None:
    room = Map(point_map(EUROC / "V1_01_survey"))
    city, queries = synthetic_city(1_000_000, 100, room, MAPS / "city")
    camera, real_queries = hall_queries()
    real = variants("hall", Map(point_map(EUROC / "MH_01_survey")), real_queries, camera, 0.5, None)
    synthetic = variants("city", city, queries, CAMERA, 3.0, 10.0)
    searches = "Random grids", "Exact search", "Covisibility in place of voting"
    names = [
        "Uncompressed",
        *COMPRESSIONS,
        *searches,
        "No keypoint orientation",
        "No position prior",
    ]
    print_table(
        "Ablations: AP, query time, size",
        ["Variant", "Real hall", "Synthetic city"],
        list(zip(names, real, synthetic, strict=True)),
    )
    small = Map(MAPS / "city_0")  # compressed with the defaults
    rows = [room_row(room), *tile_rows(city, small, queries), *serving_rows(small, queries)]
    print_table("Large maps", ["Case", "Measured"], rows)
