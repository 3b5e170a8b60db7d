"""A piece of a recording in memory, with the true pose at each exposure."""

import functools
import heapq
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from vil_localizer._base import NS_PER_S, Array
from vil_localizer.formats import Recording
from vil_localizer.formats.recordings import ImuStream
from vil_localizer.geometry import Rig, Trajectory
from vil_localizer.messages import ImuSample, StoredFrame

_IMU_MARGIN_NS = NS_PER_S // 4  # more than any clock is put off
Loader = Callable[[], Array]


@dataclass(frozen=True, eq=False)
class Shot:
    """`T_map_imu` stays the pose at the exposure, whatever a fault does to the stamp."""

    stamp_ns: int
    eyes: tuple[Loader, ...]
    T_map_imu: Array


@dataclass(frozen=True, eq=False)
class Clip:
    rig: Rig  # as the user states it
    shots: Sequence[Shot]
    imu_stamps_ns: Array
    readings: Array  # (n, 6): the gyroscope's, then the accelerometer's
    reference: Trajectory  # of the whole recording
    has_wrong_map: bool = False
    panels: Callable[[], Sequence] | None = None  # the scene, if it can be rendered again

    @property
    def stamps_ns(self) -> Array:
        return np.array([shot.stamp_ns for shot in self.shots])

    @property
    def duration_s(self) -> float:
        return float(self.seconds(self.shots[-1].stamp_ns))

    def seconds(self, stamps_ns: Array | int) -> Array:
        """Since the first image."""
        return (np.asarray(stamps_ns) - self.shots[0].stamp_ns) / NS_PER_S

    def piece(self, start_s: float, duration_s: float) -> "Clip":
        """Its images are decoded once, for all the runs that share it."""
        since = self.seconds(self.stamps_ns) - start_s
        shots = [
            replace(self.shots[k], eyes=tuple(map(functools.cache, self.shots[k].eyes)))
            for k in np.flatnonzero((since >= 0) & (since < duration_s))
        ]
        first, last = shots[0].stamp_ns - _IMU_MARGIN_NS, shots[-1].stamp_ns + _IMU_MARGIN_NS
        kept = (self.imu_stamps_ns >= first) & (self.imu_stamps_ns <= last)
        return replace(self.with_imu_rows(kept), shots=shots)

    def with_imu_rows(self, rows: Array) -> "Clip":
        return replace(self, imu_stamps_ns=self.imu_stamps_ns[rows], readings=self.readings[rows])

    def with_images(self, change: Callable[[Array, float, int], Array]) -> "Clip":
        """`change` takes an image, its second and its camera, and must not write into it."""

        def changed(load: Loader, second: float, eye: int) -> Loader:
            return lambda: change(load(), second, eye)

        shots = [
            replace(shot, eyes=tuple(changed(load, t, eye) for eye, load in enumerate(shot.eyes)))
            for shot, t in zip(self.shots, self.seconds(self.stamps_ns).tolist(), strict=True)
        ]
        return replace(self, shots=shots)

    def with_cameras(self, change: Callable) -> "Clip":
        return replace(self, rig=replace(self.rig, cameras=tuple(map(change, self.rig.cameras))))

    def samples(self) -> Iterator[ImuSample]:
        for stamp_ns, row in zip(self.imu_stamps_ns.tolist(), self.readings, strict=True):
            yield ImuSample(stamp_ns, row[:3].copy(), row[3:].copy())

    def events(self) -> Iterator[ImuSample | StoredFrame]:
        """As a reader gives them: the IMU passes through its checks."""

        def checked() -> Iterator[ImuSample]:
            stream = ImuStream("the IMU")
            for sample in self.samples():
                yield from stream.add(sample)
            yield from stream.flush()

        frames = (StoredFrame(shot.stamp_ns, *shot.eyes) for shot in self.shots)
        return heapq.merge(checked(), frames, key=attrgetter("stamp_ns"))


def read_clip(recording: Recording) -> Clip:
    """All of it that has a reference."""
    events, rig = list(recording.events()), recording.calibration()
    samples = [event for event in events if isinstance(event, ImuSample)]
    frames = [event for event in events if isinstance(event, StoredFrame)]
    reference = recording.reference_poses()
    exposures = np.array([f.stamp_ns for f in frames]) + round(rig.time_offset_s * NS_PER_S)
    shots = [
        Shot(frame.stamp_ns, tuple(filter(None, (frame.load_image, frame.load_right_image))), pose)
        for frame, pose, is_known in zip(
            frames, reference.at(exposures), reference.covers(exposures), strict=True
        )
        if is_known
    ]
    readings = np.array([[*s.angular_velocity, *s.acceleration] for s in samples])
    return Clip(rig, shots, np.array([s.stamp_ns for s in samples]), readings, reference)
