"""Many runs over one recording, whose images are tracked and described once.

In a map of bare lines or a cloud the features do not depend on the pose, so each run gives what
`vil localize` would.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vil_localizer._base import NS_PER_S, Array
from vil_localizer.config import Config
from vil_localizer.features import FeatureExtractor
from vil_localizer.formats import Recording
from vil_localizer.fusion import read_rough_pose
from vil_localizer.geometry import (
    Rig,
    Trajectory,
    chi2_limit,
    exp_rotation,
    make_transform,
    pose_error,
    yaw_rotation,
)
from vil_localizer.maps import Map
from vil_localizer.messages import Event, Frame, Keypoints, Needs, StoredFrame, Tracks
from vil_localizer.pipeline import Pipeline

Start = tuple[Array, Array | None]  # as `Fuser.set_initial_pose` takes it
_RVIZ_COVARIANCE = np.diag([0.25, 0.25, 0, 0, 0, math.radians(15) ** 2])


@dataclass(frozen=True, eq=False)
class Clip:
    rig: Rig
    truth: Trajectory
    events: list[Event | Frame]  # the frames have no pixels
    tracks: dict[int, Tracks]
    keypoints: dict[int, Keypoints]

    @classmethod
    def of(cls, rig: Rig, truth: Trajectory, events: Iterable[Event]) -> "Clip":
        clip, extractor = cls(rig, truth, [], {}, {}), FeatureExtractor(rig, Config())
        extractor.needs = Needs(keypoints=False, segments=True, landmarks=True, bare_lines=True)
        for event in events:
            if isinstance(event, StoredFrame):
                frame = event.load()
                tracks = clip.tracks[frame.stamp_ns] = extractor.track(frame)
                if extractor.should_describe(tracks):
                    clip.keypoints[frame.stamp_ns] = extractor.describe(frame, tracks)
                clip.events.append(Frame(frame.stamp_ns, np.empty((0, 0), np.uint8)))
            else:
                clip.events.append(event)
        return clip

    @classmethod
    def of_recording(cls, recording: Recording) -> "Clip":
        return cls.of(recording.calibration(), recording.reference_poses(), recording.events())

    @property
    def first_pose(self) -> Array:
        return self.truth.at(np.array([min(self.tracks)]))[0]

    def part(self, from_s: float, seconds: float) -> "Clip":
        first_ns = min(self.tracks) + round(from_s * NS_PER_S)
        span = range(first_ns, first_ns + round(seconds * NS_PER_S))
        return replace(
            self,
            events=[event for event in self.events if event.stamp_ns in span],
            tracks={stamp: each for stamp, each in self.tracks.items() if stamp in span},
        )


class _Replay(FeatureExtractor):
    def __init__(self, clip: Clip, needs: Needs) -> None:
        super().__init__(clip.rig, Config())
        self._clip, self.needs = clip, needs

    def track(self, frame: Frame) -> Tracks:
        return self._clip.tracks[frame.stamp_ns]

    def describe(self, frame: Frame, tracks: Tracks) -> Keypoints:
        stamp_ns = frame.stamp_ns
        return self._clip.keypoints[stamp_ns] if self.needs.segments else Keypoints(stamp_ns)


@dataclass(frozen=True, eq=False)
class Trial:
    """A row for each pose that was published."""

    seconds: Array  # since the first image
    errors: Array
    covariances: Array

    def __len__(self) -> int:
        return len(self.seconds)

    @property
    def distances(self) -> Array:
        return np.linalg.norm(self.errors[:, :3], axis=1)

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.distances**2)))

    def nees(self, size: int = 6) -> Array:
        errors = self.errors[:, :size, None]
        return (errors * np.linalg.solve(self.covariances[:, :size, :size], errors)).sum((1, 2))

    @property
    def misleading(self) -> int:
        """Outside the ellipsoid of the position, or outside that of the whole pose."""
        is_outside = (self.nees(3) > chi2_limit(3, 0.001)) | (self.nees() > chi2_limit(6, 0.001))
        return int((is_outside & (self.distances > 0.05)).sum())


def replay(clip: Clip, map_: Map, start: Start | None = None, **settings: object) -> Trial:
    pipeline = Pipeline(clip.rig, map_, Config.model_validate(settings))
    pipeline.features = _Replay(clip, map_.needs)
    if start:
        pipeline.fuser.set_initial_pose(*start)
    located = [each for each in pipeline.run(clip.events) if each.T_map_imu is not None]
    located = [each for each in located if clip.truth.covers(np.array([each.stamp_ns]))[0]]
    if not located:
        return Trial(np.empty(0), np.empty((0, 6)), np.empty((0, 6, 6)))
    stamps = np.array([each.stamp_ns for each in located])
    return Trial(
        (stamps - min(clip.tracks)) / NS_PER_S,
        pose_error(clip.truth.at(stamps), np.array([each.T_map_imu for each in located])),
        np.array([each.covariance for each in located]),
    )


def rough(clip: Clip, seed: int, metres: float, degrees: float) -> Start:
    """Off by exactly this much, in random directions."""
    shift, axis = (v / np.linalg.norm(v) for v in np.random.default_rng(seed).normal(size=(2, 3)))
    T = clip.first_pose
    R = exp_rotation(axis * math.radians(degrees)) @ T[:3, :3]
    return make_transform(R, T[:3, 3] + metres * shift), None


def clicked(clip: Clip, seed: int) -> Start:
    """RViz's arrow on the floor, 1 to 2 m and 10 to 20° off, with the covariance that it sends."""
    rng, T = np.random.default_rng(seed), clip.first_pose @ clip.rig.cameras[0].T_imu_camera
    shift = yaw_rotation(rng.uniform(0, 2 * math.pi))[:, 0] * rng.uniform(1, 2)
    turn = rng.choice([-1, 1]) * math.radians(rng.uniform(10, 20))
    arrow = make_transform(
        yaw_rotation(math.atan2(T[1, 2], T[0, 2]) + turn), T[:3, 3] * [1, 1, 0] + shift
    )
    return read_rough_pose(arrow, _RVIZ_COVARIANCE, None, clip.rig, Config())


def span(values: Sequence[float], digits: int) -> str:
    low, high = (f"{value:.{digits}f}" for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


HEADER = ["Case", "Localized", "Poses", "First pose (s)", "RMSE (m)", "NEES", "Misleading"]


def row(case: str, trials: Iterable[Trial]) -> list[str]:
    """The ranges are over the runs that gave any pose."""
    trials = list(trials)
    found = [trial for trial in trials if len(trial)]
    cells = [case, f"{len(found)} of {len(trials)}"]
    if not found:
        return [*cells, "0", "", "", "", "0"]
    return [
        *cells,
        span([len(trial) for trial in found], 0),
        span([trial.seconds[0] for trial in found], 1),
        span([trial.rmse for trial in found], 3),
        f"{np.concatenate([trial.nees() for trial in found]).mean():.1f}",
        str(sum(trial.misleading for trial in found)),
    ]
