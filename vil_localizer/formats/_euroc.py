"""Recordings in the EuRoC folder layout."""

import heapq
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from ..geometry import Rig, Trajectory
from ..messages import ImuSample, StoredFrame
from ._calibration import read_calibration
from ._euroc_layout import CAMERA_FOLDERS, IMU_FOLDER, REFERENCE_TABLE
from ._images import read_image
from ._recording import Recording, StereoPairer
from ._text import read_stamped_rows
from ._trajectory import read_trajectory


def read_imu_table(path: Path) -> Iterator[ImuSample]:
    for stamp_ns, row in read_stamped_rows(path):
        values = np.array(row.numbers(1, 7, finite=False))
        yield ImuSample(stamp_ns, values[:3], values[3:])


def _read_image_table(camera_folder: Path) -> Iterator[StoredFrame]:
    for stamp_ns, row in read_stamped_rows(camera_folder / "data.csv"):
        if len(row.cells) < 2:
            raise row.error("expected a stamp and a file name")
        yield StoredFrame(stamp_ns, partial(read_image, camera_folder / "data" / row.cells[1]))


class EurocRecording(Recording):
    def __init__(self, path: Path, mav_folder: Path, rig: Rig | None) -> None:
        self.path, self._folder, self._rig = path, mav_folder, rig
        self._left, self._right = (mav_folder / name for name in CAMERA_FOLDERS)
        self._imu_table = mav_folder / IMU_FOLDER / "data.csv"
        self.frame_count = sum(1 for _ in _read_image_table(self._left))
        self.has_imu = self._imu_table.exists()
        self.is_stereo = (self._right / "data.csv").exists()

    def events(self) -> Iterator[ImuSample | StoredFrame]:
        imu = read_imu_table(self._imu_table) if self.has_imu else iter(())
        streams: list[Iterator[ImuSample | StoredFrame]] = [imu, self.frames()]
        return heapq.merge(*streams, key=lambda event: event.stamp_ns)

    def frames(self) -> Iterator[StoredFrame]:
        if not self.is_stereo:
            yield from _read_image_table(self._left)
            return
        left = ((image, False) for image in _read_image_table(self._left))
        right = ((image, True) for image in _read_image_table(self._right))
        pairer = StereoPairer()
        for image, is_right in heapq.merge(left, right, key=lambda item: item[0].stamp_ns):
            yield from pairer.add(image, is_right)
        yield from pairer.flush()

    def calibration(self) -> Rig:
        return self._rig or read_calibration(self._folder)

    def reference_poses(self) -> Trajectory | None:
        table = self._folder / REFERENCE_TABLE
        return read_trajectory(table) if table.exists() else None
