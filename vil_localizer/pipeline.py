"""The four stages in one process, called in order. The same input gives the same output."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial

from ._base import NS_PER_S
from .config import Config
from .features import FeatureExtractor, FrameLoader
from .fusion import Fuser
from .geometry import Rig
from .maps import GEOREFERENCE, Georeference, Map
from .matching import MapServer
from .messages import (
    Estimate,
    Event,
    Frame,
    GnssFix,
    ImuSample,
    Keypoints,
    MapAnswer,
    PositionFix,
    SatelliteFix,
    StoredFrame,
    Tracks,
    WheelSample,
)
from .solvers import PoseSolver
from .warm_up import NO_MAP, load_kernels

_MAX_PENDING_KEYFRAMES = 10
_FIX_LIFE_NS = 5 * NS_PER_S


class _Stopwatch:
    def __init__(self, totals: dict[str, float], stage: str) -> None:
        self._totals, self._stage = totals, stage

    def __enter__(self) -> None:
        self._start = time.process_time()

    def __exit__(self, *_: object) -> None:
        self._totals[self._stage] += time.process_time() - self._start


class Pipeline:
    """With no map it is an odometry. `cpu_seconds` is the cost of each stage so far."""

    def __init__(self, rig: Rig, map_: Map | None = None, config: Config | None = None) -> None:
        config = config or Config()
        self.features = FeatureExtractor(rig, config)
        self.map_server = MapServer(map_, rig.lead, config) if map_ else None
        self.pose_solver = PoseSolver(rig, config)
        self.fuser = Fuser(rig, config)
        if self.map_server:
            self.features.needs = self.fuser.needs = self.map_server.needs
        self._map = map_
        self._fix: GnssFix | None = None
        self.cpu_seconds: dict[str, float] = defaultdict(float)
        self._keyframes: dict[int, tuple[Frame, Tracks]] = {}
        self.last_keyframe: tuple[Frame, Keypoints, MapAnswer] | None = None  # for drawing

    def warm_up_steps(self) -> list[Callable[[], None]]:
        """Calling these loads the compiled code now, rather than in the middle of a run."""
        return [partial(load_kernels, self.map_server.needs if self.map_server else NO_MAP)]

    def on_imu(self, sample: ImuSample) -> list[Estimate]:
        with self._timing("fuser"):
            estimates = self.fuser.on_imu(sample)
        return self._ask_map(estimates)

    def on_frame(self, frame: Frame) -> list[Estimate]:
        """A frame's estimate is returned here, or by the IMU sample that reaches its stamp."""
        with self._timing("tracks"):
            tracks = self.features.track(frame)
        if self.map_server and self.features.should_describe(tracks):
            self._keyframes[frame.stamp_ns] = frame, tracks  # described once gravity is predicted
            if len(self._keyframes) > _MAX_PENDING_KEYFRAMES:
                del self._keyframes[next(iter(self._keyframes))]
        with self._timing("fuser"):
            estimates = self.fuser.on_tracks(tracks)
        return self._ask_map(estimates)

    def on_fix(self, fix: SatelliteFix) -> None:
        """It counts only in a georeferenced map."""
        if self._georeference is not None:
            self._fix = self._georeference.placed(fix)
            self.fuser.on_fix(self._fix)

    def run(self, events: Iterable[Event]) -> Iterator[Estimate]:
        """Stream the estimates for a recording's events."""
        for event in self._timed_reading(iter(events)):
            if isinstance(event, ImuSample):
                yield from self.on_imu(event)
            elif isinstance(event, WheelSample):
                self.fuser.on_wheels(event)
            elif isinstance(event, SatelliteFix):
                self.on_fix(event)
            else:
                yield from self.on_frame(event)

    @cached_property
    def _georeference(self) -> Georeference | None:
        return Georeference(self._map) if self._map and GEOREFERENCE in self._map.layers else None

    def _recent_fix(self, stamp_ns: int) -> PositionFix | None:
        if self._fix is None or abs(stamp_ns - self._fix.stamp_ns) > _FIX_LIFE_NS:
            return None
        return PositionFix(self._fix.position[:2], float(self._fix.sigmas[:2].max()))

    def _timed_reading(
        self, events: Iterator[Event]
    ) -> Iterator[ImuSample | WheelSample | SatelliteFix | Frame]:
        loader = FrameLoader()
        while True:
            with self._timing("reading"):
                event = next(events, None)
            if event is None:
                return
            if not isinstance(event, StoredFrame):
                yield event
                continue
            with self._timing("decoding"):
                frame = loader.load(event)
            if frame is None:
                self.fuser.counts["frames unreadable"] += 1
            else:
                yield frame

    def _timing(self, stage: str) -> _Stopwatch:
        return _Stopwatch(self.cpu_seconds, stage)

    def _ask_map(self, estimates: list[Estimate]) -> list[Estimate]:
        for estimate in estimates:
            if estimate.prediction is not None:
                self.features.on_prediction(estimate.prediction)
            if estimate.stamp_ns not in self._keyframes or not self.map_server:
                continue
            frame, tracks = self._keyframes.pop(estimate.stamp_ns)
            with self._timing("keypoints"):
                keypoints = self.features.describe(frame, tracks)
            with self._timing("map server"):
                matches = self.map_server.match(
                    keypoints, estimate.prediction, self._recent_fix(estimate.stamp_ns)
                )
            with self._timing("pose solver"):
                answer = self.pose_solver.solve(matches)
            self.fuser.on_answer(answer)
            self.last_keyframe = frame, keypoints, answer
        return estimates
