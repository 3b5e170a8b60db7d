"""Lenses that see over 180°, and a T265's bag, on rendered flights."""

import shutil
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np

from vil_localizer.formats import open_recording
from vil_localizer.geometry import Camera, Rig
from vil_localizer.messages import ImuSample
from vil_localizer.simulation import simulate
from vil_localizer.simulation.record import default_rig

from .bags import BagWriter
from .common import OUT, Run, localize, point_map, print_table, rendered, vil

_SECONDS, _RIM_DEG = 4.0, 80


def _pair(side: tuple[int, int], focal: float, model: str, terms: list[float], base: float) -> Rig:
    K = np.array([[focal, 0, side[0] / 2 - 2], [0, focal, side[1] / 2 + 1], [0, 0, 1]])
    mounts = (camera.T_imu_camera for camera in default_rig(True, baseline=base).cameras)
    return Rig(tuple(Camera(K, *side, model, np.array(terms), T) for T in mounts))


DOUBLE_SPHERE = _pair((512, 512), 158.0, "ds", [-0.17, 0.59], 0.1)
T265 = _pair((848, 800), 286.0, "equidistant", [-0.006, 0.041, -0.039, 0.0067], 0.064)


def _flight(name: str, rig: Rig, seed: int) -> Path:
    return rendered(name, partial(simulate, seed=seed, rig=rig, duration_s=_SECONDS))


def _rim_mask() -> Path:
    camera, path = DOUBLE_SPHERE.cameras[0], OUT / "rim.png"
    pixels = np.indices((camera.height, camera.width))[::-1].reshape(2, -1).T
    is_rim = camera.to_bearings(pixels)[:, 2] < np.cos(np.radians(_RIM_DEG))
    cv2.imwrite(str(path), 255 * is_rim.astype(np.uint8).reshape(camera.height, camera.width))
    return path


def t265_bag(flight: Path) -> Path:
    """As its driver records: two fisheyes marked as plumb_bob, and a slower accelerometer."""
    recording, path = open_recording(flight), OUT / "queries" / "t265"
    shutil.rmtree(path, ignore_errors=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    start_ns, eyes, samples = next(recording.events()).stamp_ns, ("fisheye1", "fisheye2"), 0
    with BagWriter(path, "MCAP") as bag:
        for eye, camera in zip(eyes, T265.cameras, strict=True):
            stated = SimpleNamespace(
                **vars(camera) | {"distortion": np.append(camera.distortion, 0)}
            )
            bag.static_transform(start_ns, "gyro", eye, camera.T_imu_camera)
            bag.camera_info(f"/camera/{eye}/camera_info", start_ns, eye, stated)
        for event in recording.events():
            if isinstance(event, ImuSample):
                bag.imu("/camera/gyro/sample", replace(event, acceleration=np.zeros(3)), "gyro")
                if (samples := samples + 1) % 3 == 1:
                    bag.imu("/camera/accel/sample", replace(event, angular_velocity=np.zeros(3)))
                continue
            frame = event.load()
            for eye, image in zip(eyes, (frame.image, frame.right_image), strict=True):
                bag.image(f"/camera/{eye}/image_raw", frame.stamp_ns, image)
    return path


def rows() -> Iterator[tuple[str, str]]:
    pinhole_map = point_map(rendered("survey0", partial(simulate, seed=100, rate_hz=8)))
    survey = partial(simulate, seed=100, rate_hz=2, rig=DOUBLE_SPHERE.mono())
    wide_map = point_map(rendered("double_sphere_survey", survey))
    flight, mono = _flight("double_sphere", DOUBLE_SPHERE, 1), ("--set", "use_stereo=false")
    yield "Double sphere, stereo, in a pinhole's map", str(localize(flight, pinhole_map))
    yield "The same, mono", str(localize(flight, pinhole_map, *mono, tag="_mono"))
    yield "The same, mono, in its own lens's map", str(localize(flight, wide_map, *mono))
    masks = [f"--set={key}={_rim_mask()}" for key in ("mask", "right_mask")]
    run = localize(flight, wide_map, *masks, tag="_rim")
    yield f"The same, stereo, with all within {_RIM_DEG}° of the axis masked", str(run)
    flight, folder = _flight("t265", T265, 2), OUT / "runs" / "t265"
    vil("localize", t265_bag(flight), "--map", pinhole_map, "-o", folder)
    run = Run(folder, open_recording(flight).reference_poses())
    yield "A T265's bag with no flags, stereo, in a pinhole's map", str(run)


def main() -> None:
    print_table("Wide lenses", ["Case", "Measured"], list(rows()))
