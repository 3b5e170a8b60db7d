"""What `vil inspect` says about a calibration."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._base import Array
from ...geometry import LENS_MODELS, Camera, ImuNoise, Rig, invert
from ..tables import Facts
from .dialects import reader_of
from .extras import StatedImu, kalibr_imu
from .files import read_calibration_file
from .imu_files import is_imu_file
from .section import Section


def _listed(values: Array, digits: int = 3) -> str:
    return " ".join(f"{round(value, digits) + 0.0:.{digits}f}" for value in values.tolist())


def _lens_facts(name: str, camera: Camera) -> Facts:
    is_rational = camera.model == "radtan" and camera.distortion[5:8].any()
    title = "pinhole, rational polynomial" if is_rational else LENS_MODELS[camera.model].title
    view = f"sees up to {math.degrees(camera.widest_angle):.0f}° from its axis"
    values = dict(zip(("fx", "fy", "cx", "cy"), camera.intrinsics, strict=False))
    terms = ", ".join(f"{key} {value:.6g}" for key, value in camera.terms.items() if value)
    return [
        (name, f"{camera.width}x{camera.height}, {title} ({camera.model}); {view}"),
        (f"{name} intrinsics", ", ".join(f"{key} {value:.6g}" for key, value in values.items())),
        (f"{name} distortion", terms or "none"),
    ]


def _imu_facts(imu: StatedImu | None) -> Facts:
    noise = imu.noise if imu else ImuNoise()
    gyroscope = noise.gyroscope_noise_density, noise.gyroscope_random_walk
    accelerometer = noise.accelerometer_noise_density, noise.accelerometer_random_walk
    facts = [
        ("IMU noise", f"from {imu.place}" if imu else "not stated; the defaults apply"),
        ("gyroscope", "{:g} rad/s/√Hz, random walk {:g} rad/s²/√Hz".format(*gyroscope)),
        ("accelerometer", "{:g} m/s²/√Hz, random walk {:g} m/s³/√Hz".format(*accelerometer)),
    ]
    if imu and imu.accelerometer_scale != (1, 1, 1):
        facts.append(("accelerometer scale", _listed(np.array(imu.accelerometer_scale), 4)))
    return facts


def calibration_facts(path: Path, topics: Sequence[str]) -> Facts:
    """Of the cameras that these image topics would get."""
    if path.is_file() and is_imu_file(root := Section.read(path)) and not reader_of(root):
        return [("file", "an IMU's calibration"), *_imu_facts(kalibr_imu(root))]
    stated = read_calibration_file(path)
    chosen = stated.for_topics(topics)
    names, rig = chosen.names, chosen.rig(topics)
    listed = (f"{c.name} on {c.topic}" if c.topic else c.name for c in stated.cameras)
    facts = [
        ("file", f"calibration, {stated.form}"),
        ("cameras", ", ".join(listed)),
        ("chosen", " and ".join(names) + (f", for {topics[0]}" if topics[0] else "")),
    ]
    if isinstance(rig, Rig):
        cameras, poses = rig.cameras, [camera.T_imu_camera for camera in rig.cameras]
    else:
        cameras = tuple(lens.camera for lens in rig.lenses)
        poses = [lens.T_pair_camera for lens in rig.lenses]
    for name, camera, T in zip(names, cameras, poses, strict=True):
        mount = (
            f"at {_listed(T[:3, 3])} m, looking along {_listed(T[:3, 2], 2)}, in the IMU's frame"
        )
        unknown = "not stated; it must come from TF or `vil calibrate`"
        facts += [
            *_lens_facts(name, camera),
            (f"{name} mount", mount if isinstance(rig, Rig) else unknown),
        ]
    if (baseline := (invert(poses[0]) @ poses[-1])[:3, 3].round(9)).any():
        facts.append(("baseline", f"{_listed(baseline)} m, in {names[0]}'s frame"))
    facts.append(("clock offset", f"{rig.time_offset_s * 1e3:g} ms, added to an image's stamp"))
    if rig.readout_s:
        facts.append(("rolling shutter", f"{rig.readout_s * 1e3:g} ms"))
    return facts + _imu_facts(stated.imu)
