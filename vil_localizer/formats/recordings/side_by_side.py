"""Stereo cameras that put both eyes in one image, the left eye on the left."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from ..._base import Array
from ...errors import InputError
from ...geometry import Rig, Trajectory
from ...messages import Event, ImuSample, Scan, StoredFrame
from .recording import Recording


def is_side_by_side(image: Array, rig: Rig) -> bool:
    return image.shape == (rig.lead.height, 2 * rig.lead.width)


def split_eyes(frame: StoredFrame) -> StoredFrame:
    @cache
    def eyes() -> list[Array]:
        image = frame.load_image()
        return [np.ascontiguousarray(eye) for eye in np.array_split(image, 2, axis=1)]

    return StoredFrame(frame.stamp_ns, lambda: eyes()[0], lambda: eyes()[1])


class _SideBySideRecording(Recording):
    def __init__(self, whole: Recording) -> None:
        self._whole, self.path = whole, whole.path
        self.frame_count, self.has_imu, self.is_stereo = whole.frame_count, whole.has_imu, True

    def events(self) -> Iterator[ImuSample | StoredFrame]:
        for event in self._whole.events():
            yield split_eyes(event) if isinstance(event, StoredFrame) else event

    def all_events(self) -> Iterator[Event]:
        for event in self._whole.all_events():
            yield split_eyes(event) if isinstance(event, StoredFrame) else event

    def base_mount(self) -> Array | None:
        return self._whole.base_mount()

    def base_height(self) -> float:
        return self._whole.base_height()

    def frames(self) -> Iterator[StoredFrame]:
        return map(split_eyes, self._whole.frames())

    def calibration(self) -> Rig:
        return self._whole.calibration()

    def reference_poses(self) -> Trajectory | None:
        return self._whole.reference_poses()

    def scans(self) -> Iterator[Scan]:
        return self._whole.scans()

    def sources(self) -> list[tuple[str, str]]:
        return [*self._whole.sources(), ("layout", "side by side")]


def with_eyes_split(recording: Recording) -> Recording:
    """The same recording, unless its first image is twice as wide as the calibration says."""
    try:
        first = None if recording.is_stereo else next(recording.frames(), None)
        if first and is_side_by_side(first.load_image(), recording.calibration()):
            return _SideBySideRecording(recording)
    except InputError:
        pass  # it comes up again when the images or the calibration are wanted
    return recording
