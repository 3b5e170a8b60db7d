"""Recordings in the EuRoC folder layout."""

import heapq
from collections import deque
from collections.abc import Iterator
from functools import partial
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import TypeVar

from ..._base import Array
from ...errors import InputError
from ...geometry import Rig, Trajectory
from ...messages import Event, ImuSample, StoredFrame
from ..calibration import read_calibration, read_euroc_mount
from ..euroc_layout import CAMERA_FOLDERS, IMU_FOLDER, REFERENCE_TABLE, WHEEL_FOLDER
from ..trajectories import read_trajectory
from .images import read_image
from .imu_stream import ImuStream
from .recording import Recording, StereoPairer
from .sensor_tables import ImageTable, ImuTable, WheelTable

_Event = TypeVar("_Event", bound=Event)
_LONGEST_STRAY_RUN = 3


def read_imu_table(path: Path, stream: ImuStream | None = None) -> Iterator[ImuSample]:
    stream = stream or ImuStream(str(path))
    for sample in ImuTable(path):
        yield from stream.add(sample)
    yield from stream.flush()


def _with_turns(events: Iterator[_Event], index: int) -> Iterator[tuple[int, int, _Event]]:
    """An event's turn comes no later than those after it, so a stray stamp holds nothing up."""
    ahead = deque(islice(events, _LONGEST_STRAY_RUN + 1))
    while ahead:
        yield min([event.stamp_ns for event in ahead]), index, ahead.popleft()
        ahead.extend(islice(events, 1))


def _in_time_order(*streams: Iterator[_Event]) -> Iterator[tuple[int, _Event]]:
    """Each event, with the index of its stream."""
    turns = (_with_turns(stream, index) for index, stream in enumerate(streams))
    return ((index, event) for _, index, event in heapq.merge(*turns, key=itemgetter(0)))


def _read_image_table(camera_folder: Path) -> Iterator[StoredFrame]:
    folder = camera_folder / "data"
    for stamp_ns, name in ImageTable(camera_folder / "data.csv"):
        yield StoredFrame(stamp_ns, partial(read_image, folder / name))


def first_image_size(mav_folder: Path) -> tuple[int, int] | None:
    for frame in _read_image_table(mav_folder / CAMERA_FOLDERS[0]):
        height, width = frame.load_image().shape
        return width, height
    return None


class EurocRecording(Recording):
    def __init__(self, path: Path, mav_folder: Path, rig: Rig | None) -> None:
        self.path, self._folder, self._rig = path, mav_folder, rig
        self._left, self._right = (mav_folder / name for name in CAMERA_FOLDERS)
        self._imu_table = mav_folder / IMU_FOLDER / "data.csv"
        self.frame_count = sum(1 for _ in ImageTable(self._left / "data.csv"))
        self.has_imu = self._imu_table.exists()
        self.is_stereo = (self._right / "data.csv").exists()

    def events(self) -> Iterator[ImuSample | StoredFrame]:
        self._imu_stream = ImuStream(str(self._imu_table))
        imu = read_imu_table(self._imu_table, self._imu_stream) if self.has_imu else iter(())
        streams: list[Iterator[ImuSample | StoredFrame]] = [imu, self.frames()]
        return (event for _, event in _in_time_order(*streams))

    def all_events(self) -> Iterator[Event]:
        if not (table := self._folder / WHEEL_FOLDER / "data.csv").exists():
            return self.events()
        if self.base_mount() is None:
            raise InputError(f"{table.parent}: needs a sensor.yaml, whose T_BS is the base's pose")
        streams: list[Iterator[Event]] = [iter(WheelTable(table)), self.events()]
        return (event for _, event in _in_time_order(*streams))

    def base_mount(self) -> Array | None:
        return read_euroc_mount(self._folder, WHEEL_FOLDER)

    def frames(self) -> Iterator[StoredFrame]:
        if not self.is_stereo:
            yield from _read_image_table(self._left)
            return
        pairer = StereoPairer()
        for index, image in _in_time_order(*map(_read_image_table, (self._left, self._right))):
            yield from pairer.add(image, is_right=index == 1)
        yield from pairer.flush()

    def calibration(self) -> Rig:
        return self._rig or read_calibration(self._folder)

    def reference_poses(self) -> Trajectory | None:
        table = self._folder / REFERENCE_TABLE
        return read_trajectory(table, self) if table.exists() else None
