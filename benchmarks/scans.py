"""The cases that bare lines and clouds share: starts, rest, wrong and ambiguous buildings."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from vil_localizer._base import NS_PER_S, Array
from vil_localizer.formats import open_recording
from vil_localizer.geometry import Rig, Trajectory, yaw_rotation
from vil_localizer.mapping import add_cloud, add_lines
from vil_localizer.maps import Map
from vil_localizer.messages import Event, Frame, StoredFrame
from vil_localizer.simulation import simulate
from vil_localizer.simulation.motion import Motion, flight_round_room, measure
from vil_localizer.simulation.record import default_rig, frame_stamps, record
from vil_localizer.simulation.scanner import Scanner, with_holes
from vil_localizer.simulation.scene import Panel, room

from .common import OUT, print_table, rendered
from .points import EUROC, ROOM, rendered_flight
from .replay import HEADER, Clip, Start, Trial, clicked, replay, rough, row

SURVEY = EUROC / "V1_01_survey"
STATIONS = np.array(
    [[x, y, z] for x in (-2.7, 0, 2.7) for y, z in ((-2.7, 1.2), (0.5, 3.2), (3.7, 2.0))]
)
_WALLS, _FACES = 6, 5  # the panels of a room, and of each piece of its furniture
_REST_S, _PIECE_S, _STAY_S = 3.0, 7.0, 12.0

Case = tuple[str, Iterator[Trial]]  # nothing runs until the trials are asked for
Adder = Callable[[Path, Array], Map]


@cache
def clip_of(path: Path, calibration: Path | None = None) -> Clip:
    return Clip.of_recording(open_recording(path, calibration))


def _interleaved(motion: Motion, frames: Sequence[StoredFrame]) -> list[Event]:
    return sorted([*motion.imu, *frames], key=lambda event: event.stamp_ns)


def held(frame: Frame, T_map_imu: Array, rig: Rig, seed: int) -> Clip:
    """One real image with fresh noise each time, and the IMU of a robot that stands there."""
    motion = measure(lambda t: np.tile(T_map_imu, (len(t), 1, 1)), _REST_S, rig.imu_noise, seed)
    rng = np.random.default_rng(seed)

    def noisy(image: Array | None) -> Callable[[], Array] | None:
        if image is None:
            return None
        return lambda: (image + rng.integers(-2, 3, image.shape)).clip(0, 255).astype(np.uint8)

    frames = [
        StoredFrame(stamp, noisy(frame.image), noisy(frame.right_image))
        for stamp in frame_stamps(motion, 10).tolist()
    ]
    return Clip.of(rig, motion.poses, _interleaved(motion, frames))


@cache
def stops(path: Path, first: int, stride: int, stereo: bool = False) -> list[Clip]:
    """A robot at rest, at some of a recording's images."""
    recording = open_recording(path)
    rig, truth = recording.calibration().in_use(stereo), recording.reference_poses()
    frames = list(recording.frames())[first::stride]
    poses = truth.at(np.array([frame.stamp_ns for frame in frames]))
    return [held(f.load(), T, rig, k) for k, (f, T) in enumerate(zip(frames, poses, strict=True))]


def room_scan(count: int, panels: Sequence[Panel] | None = None) -> Array:
    """From nine stations, with 1 cm of range noise."""
    return Scanner(panels or room(0), 0.01, np.random.default_rng(0)).survey(STATIONS, count)


def worn_scan(scene: int) -> Array:
    """A fifth is lost to holes, and a third of the furniture stood 0.3 to 0.8 m elsewhere."""
    rng, panels = np.random.default_rng([scene, 9]), room(scene)
    for first in range(_WALLS, len(panels), 3 * _FACES):
        shift = yaw_rotation(rng.uniform(0, 2 * np.pi))[:, 0] * rng.uniform(0.3, 0.8)
        faces = slice(first, first + _FACES)
        panels[faces] = [replace(face, corner=face.corner + shift) for face in panels[faces]]
    return with_holes(room_scan(1_000_000, panels), 0.2, 0.5, rng)


def symmetric_room(scene: int) -> list[Panel]:
    """Half a turn about its middle leaves its shape as it is."""
    panels, flip = room(scene), np.array([-1, -1, 1])
    twice_middle = (panels[0].corner + panels[3].corner + panels[3].across) * [1, 1, 0]
    boxes = [panels[k : k + _FACES] for k in range(_WALLS, len(panels), _FACES)]
    half = [face for box in boxes if box[0].corner[0] > twice_middle[0] / 2 for face in box]
    turned = [
        Panel(twice_middle + flip * f.corner, flip * f.across, flip * f.up, f.texture) for f in half
    ]
    return panels[:_WALLS] + half + turned


def flight_in(scene: int) -> Clip:
    """Room 0 is flown along the real motion and IMU of V1_02, and the others along made-up ones."""
    if scene == 0:
        return clip_of(rendered_flight("V1_02"))
    render = partial(simulate, scene_seed=scene, seed=scene, duration_s=30)
    return clip_of(rendered(f"long_flight{scene}", render))


def symmetric_flight() -> Clip:
    rig = default_rig(False)
    motion = measure(flight_round_room(0), 10, rig.imu_noise, 0)
    return clip_of(rendered("symmetric", lambda to: record(to, symmetric_room(0), rig, motion, 0)))


def carried(clip: Clip, seed: int, moves: int) -> Clip:
    """Random pieces of a flight, joined with no sign of the cuts in the stamps."""
    stamps, stay_ns = sorted(clip.tracks), round(_STAY_S * NS_PER_S)
    starts = [stamp for stamp in stamps if stamp < stamps[-1] - stay_ns and stamp in clip.keypoints]
    joined, truths = Clip(clip.rig, clip.truth, [], {}, {}), []
    for k, start_ns in enumerate(np.random.default_rng(seed).choice(starts, moves + 1).tolist()):
        shift_ns = stamps[0] + k * stay_ns - start_ns
        piece = clip.part((start_ns - stamps[0]) / NS_PER_S, _STAY_S)
        joined.events.extend(replace(e, stamp_ns=e.stamp_ns + shift_ns) for e in piece.events)
        for stamp, tracks in piece.tracks.items():
            now_ns = stamp + shift_ns
            joined.tracks[now_ns] = replace(tracks, stamp_ns=now_ns, ids=tracks.ids + (k << 24))
            if stamp in clip.keypoints:
                joined.keypoints[now_ns] = replace(clip.keypoints[stamp], stamp_ns=now_ns)
        truths.append(clip.truth.at(np.array(list(piece.tracks))))
    return replace(joined, truth=Trajectory(np.array(list(joined.tracks)), np.concatenate(truths)))


def add_edges(path: Path, points: Array) -> Map:
    """The lines of `--extract-lines`, without their cloud."""
    both = add_cloud(path.with_name(f"{path.name}_and_cloud"), points, extract_lines=True)
    return add_lines(path, both.sample("lines", 10**6), both.attributes("lines")["sigma"])


_MAPS: dict[str, Map] = {}


def built(name: str, add: Adder, geometry: Callable[[], Array]) -> Map:
    if name not in _MAPS:
        _MAPS[name] = add(OUT / "maps" / name, geometry())
    return _MAPS[name]


def runs(
    clips: Callable[[], Sequence[Clip]],
    map_: Callable[[], Map],
    start: Callable[[Clip, int], Start] | None = None,
) -> Iterator[Trial]:
    """Each clip's place in the list is the seed of its start."""
    for seed, clip in enumerate(clips()):
        yield replay(clip, map_(), start and start(clip, seed))


def off_by(metres: float, degrees: float) -> Callable[[Clip, int], Start]:
    return partial(rough, metres=metres, degrees=degrees)


ROUGH = off_by(0.2, 3)


def flights(count: int = 10) -> list[Clip]:
    return [clip_of(ROOM)] * count


def late_flights(count: int = 5) -> list[Clip]:
    """With no start to draw, runs differ by the image at which they begin."""
    return [clip_of(ROOM).part(0.2 * k, 9) for k in range(count)]


def shortened_flights() -> list[Clip]:
    """The first scale, which one camera has from the IMU alone, is up to 25% off in these."""
    return [clip_of(ROOM).part(0.1 * k, 9) for k in range(1, 11)]


def pieces(clip: Clip, count: int) -> list[Clip]:
    """Spread evenly over it."""
    whole_s = (max(clip.tracks) - min(clip.tracks)) / NS_PER_S
    return [clip.part((k + 0.5) * (whole_s - _PIECE_S) / count, _PIECE_S) for k in range(count)]


@dataclass(frozen=True)
class Kind:
    """One kind of layer."""

    name: str
    add: Adder  # of what `of_room` gives
    add_scan: Adder
    of_room: Callable[[], Array]
    needs_depth: bool = False  # so at rest, two cameras

    def room_map(
        self, name: str = "", change: Callable[[Array], Array] = np.asarray
    ) -> Callable[[], Map]:
        def geometry() -> Array:
            return change(self.of_room())

        return lambda: built(f"V1_{self.name}{name}", self.add, geometry)

    def scan_map(self, name: str, scan: Callable[[], Array]) -> Callable[[], Map]:
        return lambda: built(f"{name}_{self.name}", self.add_scan, scan)

    def twin_map(self) -> Callable[[], Map]:
        return self.room_map("_twins", lambda g: np.concatenate([g, g + np.array([12.0, 3, 0])]))

    def mirrored_map(self) -> Callable[[], Map]:
        return self.room_map("_mirrored", lambda g: g * [-1, 1, 1])

    def worn_map(self, scene: int) -> Callable[[], Map]:
        return self.scan_map(f"worn{scene}", partial(worn_scan, scene))

    def real_cases(self) -> Iterator[Case]:
        true, five, two = self.room_map(), partial(flights, 5), partial(late_flights, 2)
        yield "Exact start", runs(partial(flights, 1), true, off_by(0, 0))
        yield "Start off by 0.2 m and 3°", runs(flights, true, ROUGH)
        yield "The same, begun 0.1 to 1 s later", runs(shortened_flights, true, ROUGH)
        yield "Start off by 1.5 m and 5°", runs(flights, true, off_by(1.5, 5))
        yield "Clicked start", runs(five, true, clicked)
        yield "No start", runs(late_flights, true)
        if not self.needs_depth:
            yield (
                "At rest in the flight, rough start",
                runs(partial(stops, ROOM, 0, 20), true, ROUGH),
            )
        at_rest = partial(stops, SURVEY, 3, 8, self.needs_depth)
        yield "At rest across the room, rough start", runs(at_rest, true, ROUGH)

        twins, mirrored = self.twin_map(), self.mirrored_map()
        yield "The room twice, clicked start", runs(two, twins, clicked)
        yield "The room twice, no start", runs(two, twins)
        for name, wrong in (("The room mirrored", mirrored), ("Another room", self.worn_map(0))):
            yield f"{name}, rough start", runs(two, wrong, ROUGH)
            yield f"{name}, no start", runs(two, wrong)
        yield "Another room, at rest, rough start", runs(at_rest, self.worn_map(0), ROUGH)

    def rendered_cases(self) -> Iterator[Case]:
        for scene in (0, 1, 17):
            whole = runs(lambda scene=scene: [flight_in(scene)], self.worn_map(scene), ROUGH)
            yield f"Room {scene}, whole flight, rough start", whole

        def parts() -> list[Clip]:
            return pieces(flight_in(0), 3)

        worn = self.worn_map(0)
        yield "Room 0, 7 s pieces, no start", runs(parts, worn)
        yield "Room 0, carried twice in 36 s", runs(lambda: [carried(flight_in(0), 0, 2)], worn)
        yield "Room 0 in the scan of room 1, rough start", runs(parts, self.worn_map(1), ROUGH)
        mirror = self.scan_map("symmetric", lambda: room_scan(1_000_000, symmetric_room(0)))
        yield "Symmetric room, clicked start", runs(lambda: [symmetric_flight()], mirror, clicked)
        yield "Symmetric room, no start", runs(lambda: [symmetric_flight()], mirror)


def print_cases(title: str, cases: Iterable[Case]) -> None:
    print_table(title, HEADER, [row(*case) for case in cases])
