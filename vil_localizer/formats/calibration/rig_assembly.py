"""Completes a calibration from CameraInfo and TF, for a bag or a live robot."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base import Array
from ...errors import InputError
from ...geometry import Rig, make_transform
from .lens import Lens, lens_from_camera_info, mounted
from .stated import UnmountedRig, rectification_of

# T_target_source, or None if TF does not connect the two.
LookUp = Callable[[str, str], Array | None]


def camera_info_topic(image_topic: str) -> str:
    folder, slash, _ = image_topic.removesuffix("/compressed").rpartition("/")
    return f"{folder}{slash}camera_info"


def _is_off_spec(right: Lens) -> bool:
    """RealSense drivers have published K [R | t] of the right camera's pose as its projection."""
    is_turned = right.rectified_K is not None and right.rectified_K[2, :2].any()
    return right.has_baseline and bool(is_turned or right.T_pair_camera[0, 3] < 0)


class RigAssembly:
    """Set `imu_frame` and `camera_frames` from the samples' and images' headers as they come."""

    def __init__(self, known: UnmountedRig, image_topics: Sequence[str], imu_topic: str) -> None:
        self._known, self._imu_topic = known, imu_topic
        self.image_topics = list(image_topics[: len(known.lenses) or None])
        self._lenses = dict(enumerate(known.lenses))
        self.imu_frame: str | None = None
        self.camera_frames: dict[int, str] = {}
        self._info_frames: dict[int, str] = {}

    @property
    def needs_camera_info(self) -> bool:
        return not self._known.lenses

    def add_camera_info(self, index: int, message: Any) -> None:
        source = camera_info_topic(self.image_topics[index])
        self._lenses[index] = lens_from_camera_info(message, source)
        self._info_frames[index] = message.header.frame_id

    def rig(self, look_up: LookUp) -> Rig:
        """Raises an error that names the first missing piece."""
        # A side-by-side image has one topic for both of a file's cameras.
        lenses = [self._lens(k) for k in range(len(self._known.lenses or self.image_topics))]
        if len(lenses) == 2 and self.needs_camera_info and _is_off_spec(self._lenses[1]):
            lenses = self._with_mended_baseline(lenses, look_up)
        if len(lenses) == 2 and not lenses[1].has_baseline:
            lenses = lenses[: len(self.image_topics)]
        # Some drivers give both cameras the left one's frame, and the baseline in the projection.
        count = 1 if lenses[-1].has_baseline else len(lenses)
        if self._known.may_lack_mount and self._imu_to_camera(0, look_up) is None:
            return self._known.with_unknown_mount(self._as_pair(lenses, look_up))
        mounts = [self._mount(k, look_up) @ lenses[k].T_optical_camera for k in range(count)]
        return self._known.with_cameras(mounted(lenses, mounts))

    def _lens(self, index: int) -> Lens:
        topic = self.image_topics[min(index, len(self.image_topics) - 1)]
        if index not in self._lenses:
            raise InputError(f"no CameraInfo on {camera_info_topic(topic)}")
        is_rectified = self.needs_camera_info and rectification_of(topic)
        return self._lenses[index].rectified() if is_rectified else self._lenses[index]

    def _frame(self, index: int) -> str:
        if (frame := self._info_frames.get(index, self.camera_frames.get(index))) is None:
            raise InputError(f"no images heard on {self.image_topics[index]}")
        return frame

    def _with_mended_baseline(self, lenses: list[Lens], look_up: LookUp) -> list[Lens]:
        """From TF to the right image's own frame, or else with the sign that ROS prescribes."""
        if 1 not in self.camera_frames:
            raise InputError(f"no images heard on {self.image_topics[1]}")
        T_left_right = look_up(self._frame(0), self.camera_frames[1])
        if T_left_right is None or not T_left_right[:3, 3].any():
            T_left_right = make_transform(np.eye(3), np.abs(lenses[1].T_pair_camera[:3, 3]))
        left = replace(lenses[0], T_pair_camera=lenses[0].T_optical_camera)
        return [left, Lens(self._lenses[1].camera, T_left_right)]

    def _as_pair(self, lenses: list[Lens], look_up: LookUp) -> list[Lens]:
        """TF may join the two cameras, though it does not reach the IMU."""
        if len(lenses) == 1 or lenses[1].has_baseline:
            return lenses
        if (T_left_right := look_up(self._frame(0), self._frame(1))) is None:
            return lenses
        poses = lenses[0].T_optical_camera, T_left_right @ lenses[1].T_optical_camera
        return [Lens(lens.camera, T) for lens, T in zip(lenses, poses, strict=True)]

    def _imu_to_camera(self, index: int, look_up: LookUp) -> Array | None:
        if self.imu_frame is None:
            raise InputError(f"no IMU heard on {self._imu_topic}")
        frames = self.imu_frame, self._frame(index)
        return look_up(*frames) if frames[0] != frames[1] else None

    def _mount(self, index: int, look_up: LookUp) -> Array:
        if (T_imu_optical := self._imu_to_camera(index, look_up)) is None:
            raise InputError(
                f"no TF from the IMU's frame '{self.imu_frame}' to the camera's "
                f"'{self._frame(index)}'"
            )
        return T_imu_optical
