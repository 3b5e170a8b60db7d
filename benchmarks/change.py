"""Real photographs at night and in other seasons, placed in maps made by day or months before.

The images are real and the geometry is assumed. The features were tuned on `walk_1`, on the year's
even visits and on the park's first 25 places. The rest is counted apart, though it had a say in
XFeat's resolution, in how many matches the solver gets, and in the defaults of compression.
"""

import math
import os
import shutil
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from tools.fetch_test_weights import WEIGHTS
from vil_localizer._base import Array
from vil_localizer.formats import open_recording, read_calibration
from vil_localizer.formats.recordings import read_image, write_euroc
from vil_localizer.geometry import OPTICAL_AXES, Camera, Rig, Trajectory, make_transform
from vil_localizer.locating import Locator
from vil_localizer.mapping import add_model, build_point_map, compress_map, update_map
from vil_localizer.maps import Map
from vil_localizer.messages import Frame

from .common import DATA, OUT, cost_of, localize, print_table, rendered
from .live import live_rows
from .points import EUROC, HALL, ROOM

CHANGE, MAPS = DATA / "change", OUT / "maps"
LEVEL = np.array([0.0, 1.0, 0.0])
_DEPTH, _SPACING, _STEP_PX = 20.0, 60.0, 24


@dataclass(frozen=True)
class Photo:
    file: Path
    place: Array
    is_apart: bool


@dataclass(frozen=True)
class Site:
    name: str
    surveys: list[Path]
    camera: Camera
    photos: list[Photo]
    metres: float  # within which a pose is right


def write_flat_survey(files: Sequence[Path], folder: Path) -> None:
    """Each photograph NNN.jpg as a wall before a level stereo rig, at two stops near y = 60 NNN."""
    height, width = read_image(files[0]).shape
    focal = 0.9 * width
    K = np.array([[focal, 0, (width - 1) / 2], [0, focal, (height - 1) / 2], [0, 0, 1]])
    step = _STEP_PX * _DEPTH / focal
    mounts = (make_transform(OPTICAL_AXES, np.array([0, -eye * step, 0])) for eye in (0, 1))
    rig = Rig(tuple(Camera(K, width, height, T_imu_camera=mount) for mount in mounts))
    frames, poses = [], []
    for file in files:
        image, place = read_image(file), int(file.stem)
        for side in (-1, 1):
            shifts = (np.float32([[1, 0, (side - eye) * _STEP_PX], [0, 1, 0]]) for eye in (0, 1))
            eyes = (cv2.warpAffine(image, shift, (width, height)) for shift in shifts)
            frames.append(Frame((1000 + 10 * place + side) * 10**9, *eyes))
            poses.append(
                make_transform(np.eye(3), np.array([0, _SPACING * place + side * step, 0]))
            )
    truth = Trajectory(np.array([frame.stamp_ns for frame in frames]), np.array(poses))
    write_euroc(folder, rig, frames, [], truth)
    shutil.rmtree(folder / "mav0/imu0")


def flat_survey(photos: Path) -> Path:
    files = sorted(photos.glob("*.jpg"))
    return rendered(f"{photos.parent.name}_{photos.name}", lambda to: write_flat_survey(files, to))


def walk(number: int) -> Site:
    folder = CHANGE / f"walk_{number}"
    twins = [line.split() for line in (folder / "night/day_twins.txt").read_text().splitlines()[1:]]
    photos = [Photo(folder / "night" / x[0], np.array(x[1:4], float), number > 1) for x in twins]
    camera = read_calibration(folder / "night/sensor.yaml").cameras[0]
    return Site(folder.name, [folder / "day_left", folder / "day_right"], camera, photos, 6.0)


def _flat_site(name: str, mapped: Path, files: list[tuple[Path, bool]], metres: float) -> Site:
    photos = [Photo(file, np.array([0, _SPACING * int(file.stem), 0]), out) for file, out in files]
    survey = flat_survey(mapped)
    return Site(name, [survey], read_calibration(survey).cameras[0], photos, metres)


def year() -> Site:
    files = sorted(CHANGE.glob("year/*/*.jpg"))
    later = [(file, int(file.parent.name) % 2 == 1) for file in files if file.parent.name != "01"]
    return _flat_site("year", CHANGE / "year/01", later, 30.0)


def park() -> Site:
    files = [(file, int(file.stem) >= 50) for file in sorted(CHANGE.glob("park/snow/*.jpg"))]
    return _flat_site("park", CHANGE / "park/leaves", files, 150.0)


def site_map(site: Site, features: str) -> Map:
    recordings = [open_recording(survey) for survey in site.surveys]
    return build_point_map(recordings, MAPS / f"{site.name}_{features}", features=features)


def errors(map_: Map, camera: Camera, photos: list[Photo], gravity: Array | None) -> Array:
    """NaN for a photograph that is not placed."""
    locator = Locator(map_, camera)
    poses = [locator.locate(read_image(photo.file), gravity).T_map_camera for photo in photos]
    pairs = zip(poses, photos, strict=True)
    return np.array([np.nan if T is None else math.dist(T[:3, 3], x.place) for T, x in pairs])


def recall(map_: Map, site: Site, gravity: Array | None) -> str:
    start = time.process_time()
    missed_by = errors(map_, site.camera, site.photos, gravity)
    seconds = (time.process_time() - start) / len(missed_by)
    right, apart = missed_by < site.metres, np.array([x.is_apart for x in site.photos])
    text = f"{right.sum()} of {len(right)}, {(missed_by >= site.metres).sum()} wrong"
    if apart.any() and not apart.all():
        text += f"; counted apart, {right[apart].sum()} of {apart.sum()}"
    return f"{text}; {seconds:.2f} s"


def upkeep_rows(map_: Map, site: Site, features: str) -> Iterator[list[object]]:
    """The even visits update the map in turn; the odd ones, which it never gets, are queries."""
    shutil.rmtree(MAPS / "kept_up", ignore_errors=True)
    path = Path(shutil.copytree(map_.path, MAPS / "kept_up"))
    photos = [photo for photo in site.photos if photo.is_apart]
    for done, visits in (("none", []), ("2, 4", [2, 4]), ("2, 4, 6, 8, 10", [6, 8, 10])):
        for visit in visits:
            update_map(path, open_recording(flat_survey(CHANGE / f"year/{visit:02}")))
        kept = Map(path)
        locator = Locator(kept, site.camera)
        found = [(locator.locate(read_image(x.file), LEVEL), x.place) for x in photos]
        missed_by = [math.dist(x.T_map_camera[:3, 3], place) for x, place in found if x.inliers]
        right = sum(distance < site.metres for distance in missed_by)
        inliers = np.percentile([x.inliers for x, _ in found], [10, 50])
        yield [
            features,
            done,
            f"{right} of {len(photos)}, {len(missed_by) - right} wrong",
            "{:.0f}, {:.0f}".format(*inliers),
            f"{kept.count('points'):,}",
        ]


def flight_rows(features: str) -> Iterator[list[object]]:
    """The hall's flight is darker than its survey."""
    for survey, flight in (("V1_01_survey", ROOM), ("MH_01_survey", HALL)):
        path = MAPS / f"{survey}_{features}"
        build_point_map([open_recording(EUROC / survey)], path, features=features)
        yield [features, flight.name, localize(flight, path), cost_of(flight, path, repeats=1)]


def main() -> None:
    os.environ["XDG_DATA_HOME"] = str(OUT / "data")
    add_model(WEIGHTS)
    sites, rows, upkeep = [walk(1), walk(2), year(), park()], [], []
    for features in ("sift", "xfeat"):
        maps = [site_map(site, features) for site in sites]
        pairs = list(zip(maps, sites, strict=True))
        rows.append([f"{features}, no gravity", *(recall(*pair, None) for pair in pairs)])
        rows.append([f"{features}, taken as level", *(recall(*pair, LEVEL) for pair in pairs)])
        small = [(compress_map(x.path, MAPS / f"{x.path.name}_small"), site) for x, site in pairs]
        rows.append([f"{features}, level, compressed", *(recall(*pair, LEVEL) for pair in small)])
        upkeep += upkeep_rows(maps[2], sites[2], features)
    print_table("Places that change", ["Features", *(site.name for site in sites)], rows)
    header = [
        "Features",
        "Visits added",
        "Placed",
        "Inliers: tenth percentile, median",
        "Landmarks",
    ]
    print_table("Upkeep", header, upkeep)
    flights = [*flight_rows("sift"), *flight_rows("xfeat")]
    print_table("Flights", ["Features", "Flight", "Measured", "CPU a frame"], flights)
    live = list(live_rows(ROOM, MAPS / "V1_01_survey_xfeat"))
    print_table("XFeat live", ["Case", "Measured"], live)
