"""Runs the fuser over a whole recording, and again from the calibration that it learned."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._base import NS_PER_S, Array, Progress
from ..config import Config
from ..features import FeatureExtractor, FrameLoader
from ..formats import Recording
from ..fusion import Fuser, RefinedCalibration
from ..geometry import Rig
from ..messages import Estimate, ImuSample, Odometry, StoredFrame, Tracks, WheelSample


@dataclass(frozen=True, eq=False)
class Pass:
    """`frames` are those with a metric odometry: the stamp, the restarts before it, the odometry.

    `calibration` is that of the filter which knew most, if any ran.
    """

    fuser: Fuser
    frames: list[tuple[int, int, Odometry]]
    calibration: RefinedCalibration | None
    was_localized: bool

    @property
    def corrected_rig(self) -> Rig | None:
        """None if nothing proved wrong."""
        learned = self.calibration
        return replace(learned.rig, sigmas={}) if learned and learned.corrected else None


def watched(fuser: Fuser, estimates: Iterable[Estimate]) -> Pass:
    """Asks for the calibration every second, since a restart forgets most of it."""
    frames: list[tuple[int, int, Odometry]] = []
    latest: dict[int, RefinedCalibration] = {}
    asked_ns, was_localized = 0, False

    def ask() -> None:
        if calibration := fuser.calibration():
            latest[fuser.counts["filters started"]] = calibration

    for estimate in estimates:
        if estimate.odometry and not estimate.odometry.scale_sigma:
            frames.append((estimate.stamp_ns, fuser.counts["filters started"], estimate.odometry))
        was_localized |= estimate.T_map_imu is not None
        if abs(estimate.stamp_ns - asked_ns) >= NS_PER_S:
            asked_ns = estimate.stamp_ns
            ask()
    ask()
    return Pass(fuser, frames, min(latest.values(), key=_entropy, default=None), was_localized)


def _entropy(calibration: RefinedCalibration) -> float:
    return float(np.log(np.concatenate(list(calibration.sigmas.values()))).sum())


@dataclass(frozen=True, eq=False)
class TrackedRecording:
    """With tracks in place of images. They hardly depend on the calibration."""

    events: list[ImuSample | WheelSample | Tracks]
    T_imu_base: Array | None

    @classmethod
    def of(
        cls, recording: Recording, rig: Rig, config: Config, progress: Progress
    ) -> "TrackedRecording":
        extractor, loader = FeatureExtractor(rig, config), FrameLoader()
        events: list[ImuSample | WheelSample | Tracks] = []

        def frames() -> Iterator[None]:
            for event in recording.all_events():
                if isinstance(event, ImuSample | WheelSample):
                    events.append(event)
                elif isinstance(event, StoredFrame) and (frame := loader.load(event)):
                    events.append(extractor.track(frame))
                    yield

        for _ in progress(frames(), "Tracking", recording.frame_count):
            pass
        return cls(events, recording.base_mount())

    def imu_table(self, rig: Rig) -> tuple[Array, Array]:
        """Increasing stamps, and their readings with the accelerometer's scale put right."""
        imu = [event for event in self.events if isinstance(event, ImuSample)]
        readings = np.array([[*sample.angular_velocity, *sample.acceleration] for sample in imu])
        is_finite = np.isfinite(readings).all(axis=1)
        stamps, rows = np.unique(np.array([s.stamp_ns for s in imu])[is_finite], return_index=True)
        return stamps, readings[is_finite][rows] * [1, 1, 1, *rig.accelerometer_scale]

    def fused(self, rig: Rig, config: Config, progress: Progress) -> Pass:
        fuser = Fuser(rig, config)
        fuser.set_base(self.T_imu_base)

        def estimates() -> Iterator[Estimate]:
            for event in progress(self.events, "Running odometry", len(self.events)):
                if isinstance(event, WheelSample):
                    fuser.on_wheels(event)
                elif isinstance(event, Tracks):
                    yield from fuser.on_tracks(event)
                else:
                    yield from fuser.on_imu(event)

        return watched(fuser, estimates())

    def calibrated(self, rig: Rig, config: Config, progress: Progress) -> tuple[Pass, Rig]:
        """If the calibration proves wrong, a second pass has the right one from its first frame.

        The rig is the one to go on with: the stated one, unless that proved wrong.
        """
        first = self.fused(rig, config, progress)
        if first.calibration is None:
            return first, rig
        if first.corrected_rig is None:
            return first, replace(rig, imu_noise=first.calibration.rig.imu_noise)
        second = self.fused(first.corrected_rig, config, progress)
        return (
            (second, second.calibration.rig) if second.calibration else (first, first.corrected_rig)
        )
