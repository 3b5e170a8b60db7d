"""The campaign's maps. Like renders they are kept between runs, until `make clean`."""

import functools
import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np

from vil_localizer.formats import open_recording, read_cloud, read_lines
from vil_localizer.formats.recordings import write_euroc
from vil_localizer.geometry import Trajectory, make_transform
from vil_localizer.mapping import add_cloud, add_lines, build_point_map, compress_map
from vil_localizer.maps import Map
from vil_localizer.simulation import simulate
from vil_localizer.simulation.places import street
from vil_localizer.simulation.scanner import Scanner

from ..clouds import KITTI, LENGTH
from ..common import OUT, rendered
from ..lines import room_scan
from ..points import EUROC, rendered_flight

MapMaker = Callable[[], Map]


def kept(name: str, build: Callable[[Path], object]) -> MapMaker:
    """Another benchmark's map of that name is taken as it is."""

    @functools.cache
    def opened() -> Map:
        path, unfinished = OUT / "maps" / name, OUT / "maps" / f"{name}.unfinished"
        if not path.exists():
            shutil.rmtree(unfinished, ignore_errors=True)
            unfinished.parent.mkdir(parents=True, exist_ok=True)
            build(unfinished)
            unfinished.rename(path)
        return Map(path)

    return opened


def points(name: str, *surveys: Callable[[], Path]) -> MapMaker:
    return kept(name, lambda path: build_point_map([open_recording(s()) for s in surveys], path))


def compressed(name: str, source: MapMaker) -> MapMaker:
    return kept(name, lambda path: compress_map(source().path, path))


def mixed(name: str, with_points: MapMaker, lines: MapMaker, cloud: Callable) -> MapMaker:
    def build(path: Path) -> None:
        shutil.copytree(with_points().path, path)
        _add_lines_of(lines(), path)
        add_cloud(path, cloud())

    return kept(name, build)


def _add_lines_of(source: Map, path: Path) -> None:
    add_lines(path, source.sample("lines", 10**6), source.attributes("lines")["sigma"])


def _survey(room: int, seed: int, name: str) -> Callable[[], Path]:
    render = functools.partial(simulate, scene_seed=room, seed=seed, rate_hz=8)
    return lambda: rendered(name, render)


def _twin_survey() -> Path:
    """Another flight through room 0, said to be 30 m away: a second room just like it."""

    def render(folder: Path) -> None:
        survey = open_recording(_survey(0, 200, "survey0_again")())
        true, away = survey.reference_poses(), make_transform(np.eye(3), np.array([30.0, 0, 0]))
        frames = (frame.load() for frame in survey.frames())
        poses = Trajectory(true.stamps_ns, away @ true.poses)
        write_euroc(folder, survey.calibration(), frames, [], poses)

    return rendered("survey0_twin", render)


def _scan_street(path: Path) -> None:
    """On another day than the query's, so other cars are parked."""
    stations = np.array([[x, 0, 2.0] for x in np.arange(-20, LENGTH + 30, 5.0)])
    scanner = Scanner(street(0, LENGTH, 0, 0).panels, 0.02, np.random.default_rng(0))
    add_cloud(path, scanner.survey(stations, 2_000_000), voxel_size=0.2)


def _vicon_scan() -> np.ndarray:
    return read_cloud(EUROC / "V1_cloud.ply")


VICON = points("V1_01_survey", lambda: EUROC / "V1_01_survey")
VICON_COMPRESSED = compressed("V1_01_survey_compressed", VICON)
VICON_LINES = kept("V1_lines", lambda path: add_lines(path, read_lines(EUROC / "V1_lines.txt")))
VICON_CLOUD = kept("V1_cloud", lambda path: add_cloud(path, _vicon_scan()))
VICON_MIX = mixed("V1_mix", VICON, VICON_LINES, _vicon_scan)
HALL = points("MH_01_survey", lambda: EUROC / "MH_01_survey")
ROAD = kept("kitti", lambda path: add_cloud(path, read_cloud(KITTI / "cloud.ply")))

ROOM_0 = points("survey0", _survey(0, 100, "survey0"))
ROOM_1 = points("survey1", _survey(1, 101, "survey1"))
ROOM_0_BY_V1_03 = points("V1_03", lambda: rendered_flight("V1_03"))
ROOM_0_COMPRESSED = compressed(
    "V1_02_compressed", points("V1_02", lambda: rendered_flight("V1_02"))
)
_SCANNED = kept("scanned_room", lambda path: add_cloud(path, room_scan(10**7), extract_lines=True))
ROOM_0_LINES = kept("scanned_lines", lambda path: _add_lines_of(_SCANNED(), path))
ROOM_0_MIX = mixed("survey0_mix", ROOM_0, ROOM_0_LINES, lambda: room_scan(500_000))
TWIN_ROOMS = points("twin_rooms", _survey(0, 100, "survey0"), _twin_survey)
STREET = kept("street_scan", _scan_street)
