"""All that a calibration file states, and the rig that it gives for one or two image topics."""

import logging
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...errors import InputError
from ...geometry import UNKNOWN_MOUNT, Camera, ImuNoise, Rig, Sigmas, invert
from .choice import StatedCamera, bare, choose, in_default_order
from .extras import StatedImu
from .lens import Lens, mounted
from .sigmas import read_sigmas

_log = logging.getLogger(__name__)
ImageSize = Callable[[], tuple[int, int] | None]


@dataclass(frozen=True, eq=False)
class UnmountedRig:
    """What is known of a rig whose camera-IMU transform must come from TF."""

    lenses: tuple[Lens, ...] = ()
    imu_noise: ImuNoise = ImuNoise()  # noqa: RUF009  (it is frozen)
    time_offset_s: float = 0.0
    readout_s: float = 0.0
    accelerometer_scale: tuple[float, ...] = (1.0, 1.0, 1.0)
    image_topics: tuple[str, ...] = ()
    sigmas: Sigmas = field(default_factory=dict)
    may_lack_mount: bool = False  # since it is to be estimated

    def with_cameras(self, cameras: tuple[Camera, ...], topics: tuple[str, ...] = ()) -> Rig:
        extras = self.readout_s, self.accelerometer_scale, self.sigmas
        return Rig(cameras, self.imu_noise, self.time_offset_s, topics, *extras)

    def with_unknown_mount(self, lenses: Sequence[Lens]) -> Rig:
        """The first camera stands in at the IMU's pose. A second one needs its baseline."""
        if len(lenses) == 2 and not lenses[1].has_baseline:
            _log.warning("nothing places the right camera beside the left, so it is left out")
            lenses = lenses[:1]
        unknown = replace(self, sigmas={**self.sigmas, **UNKNOWN_MOUNT})
        return unknown.with_cameras(mounted(lenses, [np.eye(4)]), self.image_topics[: len(lenses)])


def rectification_of(topic: str) -> str:
    """ "rect" as image_proc names its output, "rect_raw" as a driver names its own, or ""."""
    words = bare(topic).rpartition("/")[2].split("_")
    return "" if "rect" not in words else "rect_raw" if "raw" in words else "rect"


def _as_seen_on(camera: StatedCamera, topic: str) -> StatedCamera:
    """A file describes what a driver sends. Only a projection matrix describes image_proc's."""
    if rectification_of(topic) != "rect" or bare(topic) == bare(camera.topic):
        return camera
    if camera.lens.rectified_K is None:
        if camera.lens.camera.distortion.any() and not rectification_of(camera.topic):
            _log.warning(
                "%s: its distortion is applied to %s; if that is rectified, use the raw topic",
                camera.section.place,
                topic,
            )
        return camera
    lens, T = camera.lens.rectified(), camera.T_imu_camera
    return replace(camera, lens=lens, T_imu_camera=None if T is None else T @ lens.T_optical_camera)


@dataclass(frozen=True, eq=False)
class CalibrationFile:
    """One with no cameras stands for no file."""

    place: str = ""
    form: str = ""
    cameras: Sequence[StatedCamera] = ()
    imu: StatedImu | None = None
    imu_topic: str = ""
    is_narrowed: bool = False  # to the left camera, and any right one

    @property
    def calibrated_imu_topic(self) -> str:
        return self.imu_topic or (self.imu.topic if self.imu else "")

    def narrowed(self, names: Sequence[str]) -> "CalibrationFile":
        known = {camera.name: camera for camera in self.cameras}
        if not (known.keys() >= set(names) and len(set(names)) == len(names) <= 2):
            raise InputError(f"{self.place}: name one or two of {', '.join(known)}")
        return replace(self, cameras=[known[name] for name in names], is_narrowed=True)

    def _is_placed(self, camera: StatedCamera) -> bool:
        return camera.lens.has_baseline or camera.name in ("cam0", "raw0")

    def with_shared_mount(self) -> "CalibrationFile":
        """One camera's mount and the transforms between cameras give the others'."""
        placed = [c for c in self.cameras if self._is_placed(c)]
        T_imu_pair = next(
            (
                c.T_imu_camera @ invert(c.lens.T_pair_camera)
                for c in placed
                if c.T_imu_camera is not None
            ),
            None,
        )
        if T_imu_pair is None:
            return self
        cameras = [
            replace(c, T_imu_camera=T_imu_pair @ c.lens.T_pair_camera)
            if c.T_imu_camera is None and c in placed
            else c
            for c in self.cameras
        ]
        return replace(self, cameras=cameras)

    def topics_among(self, seen: Collection[str], left: str = "") -> tuple[str, str]:
        """The left and right topic that the file suggests, of those that there are."""
        by_name = {bare(name): name for name in sorted(seen, reverse=True)}  # raw before compressed
        cameras = self.cameras if self.is_narrowed else in_default_order(self.cameras)
        topics = [by_name.get(bare(camera.topic), "") for camera in cameras]
        left = left or next(filter(None, topics), "")
        partners = dict(zip(map(bare, topics[::2]), topics[1::2], strict=False))
        right = partners.get(bare(left), "") if left else ""
        if right and left.endswith("/compressed") and f"{right}/compressed" in seen:
            right += "/compressed"
        return left, "" if right == left else right

    @property
    def names(self) -> list[str]:
        return [camera.name for camera in self.cameras]

    def for_topics(
        self, topics: Sequence[str], seen: Collection[str] = (), size: ImageSize = lambda: None
    ) -> "CalibrationFile":
        """With only the cameras of the left and the right topic, of all those that are `seen`.

        `size` gives the left image's, if that is needed.
        """
        if self.is_narrowed or not self.cameras:
            return self
        cameras = self.cameras
        if len(cameras) > 2 and len({camera.size for camera in cameras}) > 1:
            left_size = size()
            fitting = [camera for camera in cameras if camera.size == left_size]
            cameras = [
                replace(c, rank=c.rank + len(cameras)) if fitting and c not in fitting else c
                for c in cameras
            ]
        return self.narrowed([camera.name for camera in choose(cameras, topics, seen, self.place)])

    def rig(self, topics: Sequence[str] = (), may_lack_mount: bool = False) -> Rig | UnmountedRig:
        if not (cameras := self.for_topics(topics).cameras):
            return UnmountedRig(may_lack_mount=may_lack_mount)
        is_placed = all(map(self._is_placed, cameras))
        left, right = (*topics, "", "")[:2]
        cameras = [_as_seen_on(*each) for each in zip(cameras, (left, right or left), strict=False)]
        first, last = cameras[0], cameras[-1]
        origin = first.lens.T_pair_camera[:3, 3]
        parts = UnmountedRig(
            tuple(
                c.lens.moved_to(is_placed * (c.lens.T_pair_camera[:3, 3] - origin)) for c in cameras
            ),
            self.imu.noise if self.imu else ImuNoise(),
            first.time_offset_s,
            first.readout_s,
            self.imu.accelerometer_scale if self.imu else (1.0, 1.0, 1.0),
            tuple(camera.topic for camera in cameras),
            read_sigmas([camera.section for camera in cameras], first.lens.camera.height),
            may_lack_mount,
        )
        if first.T_imu_camera is None:
            return parts
        if last.T_imu_camera is None:
            raise last.section.error("'T_cam_imu' is missing, and nothing gives the baseline")
        mounts = [first.T_imu_camera, last.T_imu_camera][: len(cameras)]
        return parts.with_cameras(mounted(parts.lenses, mounts), parts.image_topics)
