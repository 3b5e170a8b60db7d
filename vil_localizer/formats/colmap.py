"""The cameras and poses of a COLMAP model, text or binary."""

import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from .._optional import require
from .._types import NS_PER_S, Array
from ..errors import InputError
from ..geometry import Camera, invert, make_transform

_RADTAN = ("SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV")
_FISHEYE = ("SIMPLE_RADIAL_FISHEYE", "RADIAL_FISHEYE", "OPENCV_FISHEYE")


@dataclass(frozen=True, eq=False)
class ModelImage:
    name: str
    camera: Camera
    T_model_camera: Array

    @property
    def stamp_ns(self) -> int | None:
        """From a file name that is a time, in nanoseconds or in seconds with a fraction."""
        stem = Path(self.name).stem
        if re.fullmatch(r"\d{1,10}\.\d+", stem):
            return round(Decimal(stem) * NS_PER_S)
        return int(stem) if re.fullmatch(r"\d{11,19}", stem) and int(stem) < 2**63 else None


def _camera(model: Any, path: Path) -> Camera:
    name = model.model.name
    if name not in _RADTAN + _FISHEYE:
        raise InputError(
            f"{path}: camera model {name} is not supported; run COLMAP's image_undistorter"
        )
    K, distortion = np.array(model.calibration_matrix()), np.zeros(4)
    K[:2, 2] -= 0.5  # COLMAP puts the first pixel's centre at 0.5
    extra = np.array(model.params)[list(model.extra_params_idxs())]
    distortion[: len(extra)] = extra
    return Camera(
        K, model.width, model.height, "equidistant" if name in _FISHEYE else "radtan", distortion
    )


def read_colmap(path: Path) -> list[ModelImage]:
    """The registered images, by name. `path` holds the model, or holds it in `0` or `sparse/0`."""
    folders = [
        f
        for f in (path, path / "0", path / "sparse", path / "sparse/0")
        if any(f.glob("images.???"))
    ]
    if not folders:
        raise InputError(f"{path}: not a COLMAP model (it has no images.txt or images.bin)")
    pycolmap = require("pycolmap", "mapping")
    try:
        model = pycolmap.Reconstruction(str(folders[0]))
    except Exception as error:  # its checks raise several types
        raise InputError(
            f"{folders[0]}: not a readable COLMAP model: {' '.join(str(error).split())}"
        ) from None
    cameras, images = {key: _camera(camera, path) for key, camera in model.cameras.items()}, []
    for key in model.reg_image_ids():
        image = model.images[key]
        pose = image.cam_from_world() if callable(image.cam_from_world) else image.cam_from_world
        T_camera_model = make_transform(pose.rotation.matrix(), pose.translation)
        images.append(ModelImage(image.name, cameras[image.camera_id], invert(T_camera_model)))
    if len(images) < 3:
        raise InputError(f"{path}: has only {len(images)} registered images")
    return sorted(images, key=lambda image: image.name)
