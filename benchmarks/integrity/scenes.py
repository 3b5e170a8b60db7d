"""A recording and a map. Adding a scene is one entry in `SCENES`."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from vil_localizer._base import Array
from vil_localizer.formats import open_recording, read_trajectory
from vil_localizer.geometry import make_transform, yaw_rotation
from vil_localizer.simulation import simulate
from vil_localizer.simulation.scene import room

from ..clouds import KITTI, street_query
from ..common import rendered
from ..points import EUROC, HALL, ROOM, rendered_flight
from . import maps
from .clip import Clip, read_clip

HALL_YAW_DEG = 0.89
INDOORS, OUTDOORS = (0.2, 3.0), (0.5, 2.0)


@dataclass(frozen=True, eq=False)
class Source:
    """A recording."""

    name: str
    place: str
    path: Callable[[], Path]
    calibration: Path | None = None
    panels: Callable[[], Sequence] | None = None
    latest_start_s: float = np.inf
    T_map_reference: Callable[[], Array] = field(default=lambda: np.eye(4))

    @functools.cached_property
    def clip(self) -> Clip:
        return replace(read_clip(open_recording(self.path(), self.calibration)), panels=self.panels)


@dataclass(frozen=True, eq=False)
class Scene:
    source: Source
    kind: str
    map: maps.MapMaker
    start_error: tuple[float, float] | None = None  # of the initial pose: metres, degrees
    remark: str = ""

    @property
    def name(self) -> str:
        start = "" if self.start_error is None else "rough start"
        return ", ".join(filter(None, (self.source.name, self.kind, self.remark, start)))


def _hall_correction() -> Array:
    """MH_01's reference, which gives the map its frame, is turned against MH_05's.

    The angle is the one known for this pair; only its sign is from our runs. The survey is taken
    as the pivot.
    """
    pivot = read_trajectory(EUROC / "MH_01_survey").positions.mean(axis=0)
    R = yaw_rotation(-np.radians(HALL_YAW_DEG))
    return make_transform(R, pivot - R @ pivot)


def _real_imu(name: str) -> Source:
    path = partial(rendered_flight, name)
    return Source(f"rendered {name}, real IMU", "room 0", path, panels=partial(room, 0))


def _made_up(folder: str, label: str, scene: int, seed: int, **options: object) -> Source:
    path = partial(rendered, folder, partial(simulate, scene_seed=scene, seed=seed, **options))
    return Source(f"rendered {label}", f"room {scene}", path, panels=partial(room, scene))


VICON_FLIGHT = Source("real V1_01", "Vicon room", lambda: ROOM)
# It sees the map from 4 s to 11 s.
HALL_FLIGHT = Source(
    "real MH_05", "hall", lambda: HALL, latest_start_s=6, T_map_reference=_hall_correction
)
_DRIVE = Source(
    "real kitti_0013, stereo", "road", lambda: KITTI / "drive.bag", KITTI / "camchain-imucam.yaml"
)
_STREET = Source("rendered street, stereo", "street", partial(street_query, 1))
_V1_02, _V1_03 = _real_imu("V1_02"), _real_imu("V1_03")
_FLIGHT_0 = _made_up("flight0", "flight 0", 0, 0, duration_s=10)
_FLIGHT_1 = _made_up("flight1", "flight 1", 1, 1, duration_s=10)
_STEREO = _made_up("stereo_flight", "flight, stereo", 0, 50, duration_s=12, rest_s=2, stereo=True)

VICON_POINTS = Scene(VICON_FLIGHT, "points", maps.VICON)
HALL_POINTS = Scene(HALL_FLIGHT, "points", maps.HALL)
SCENES = [
    VICON_POINTS,
    Scene(VICON_FLIGHT, "compressed", maps.VICON_COMPRESSED),
    Scene(VICON_FLIGHT, "lines", maps.VICON_LINES, INDOORS),
    Scene(VICON_FLIGHT, "cloud", maps.VICON_CLOUD, INDOORS),
    Scene(VICON_FLIGHT, "mix", maps.VICON_MIX),
    HALL_POINTS,
    Scene(_DRIVE, "cloud", maps.ROAD, OUTDOORS),
    Scene(_V1_02, "points", maps.ROOM_0_BY_V1_03),
    Scene(_V1_03, "compressed", maps.ROOM_0_COMPRESSED),
    Scene(_V1_02, "lines", maps.ROOM_0_LINES, INDOORS),
    Scene(_FLIGHT_1, "points", maps.ROOM_1),
    Scene(_STEREO, "points", maps.ROOM_0),
    Scene(_STEREO, "mix", maps.ROOM_0_MIX),
    Scene(_STREET, "cloud", maps.STREET, OUTDOORS),
    Scene(_FLIGHT_0, "points", maps.TWIN_ROOMS, remark="twin rooms"),
    Scene(_FLIGHT_0, "points", maps.TWIN_ROOMS, INDOORS, "twin rooms"),
]
