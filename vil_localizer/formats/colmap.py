"""The cameras and poses of a COLMAP model, text or binary."""

import re
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from .._base import NS_PER_S, Array, require
from ..errors import InputError
from ..geometry import LENS_MODELS, Camera, invert, make_transform
from .tables import Facts

# COLMAP's models that have each of ours, or its first terms, in the same order.
_MODELS = {
    "radtan": "SIMPLE_PINHOLE PINHOLE SIMPLE_RADIAL RADIAL OPENCV FULL_OPENCV",
    "equidistant": "SIMPLE_FISHEYE FISHEYE SIMPLE_RADIAL_FISHEYE RADIAL_FISHEYE OPENCV_FISHEYE",
    "fov": "FOV",
    "eucm": "EUCM",
    "division": "SIMPLE_DIVISION DIVISION",
    "thin_prism_fisheye": "THIN_PRISM_FISHEYE",
    "fisheye624": "RAD_TAN_THIN_PRISM_FISHEYE",
}
_STAMP = re.compile(r"(?<![\d.])(?:(?P<seconds>\d{1,10}\.\d+)|\d{11,19})(?![\d.])")


@dataclass(frozen=True, eq=False)
class ModelImage:
    name: str
    camera: Camera
    T_model_camera: Array

    @property
    def stamp_ns(self) -> int | None:
        """From a time in the file's name, in nanoseconds or in seconds with a fraction."""
        if (found := _STAMP.search(Path(self.name).stem)) is None:
            return None
        stamp_ns = round(Decimal(found[0]) * (NS_PER_S if found["seconds"] else 1))
        return stamp_ns if stamp_ns < 2**63 else None

    @property
    def series(self) -> str:
        """Its name without the time, which one camera's images of one recording share."""
        path = Path(self.name)
        return str(path.with_name(_STAMP.sub("*", path.stem, count=1)))


def _camera(camera: Any, path: Path) -> Camera:
    name = camera.model.name
    if (model := next((k for k, names in _MODELS.items() if name in names.split()), None)) is None:
        raise InputError(
            f"{path}: camera model {name} is not supported; run COLMAP's image_undistorter"
        )
    K = np.array(camera.calibration_matrix())
    K[:2, 2] -= 0.5  # COLMAP puts the first pixel's centre at 0.5
    terms = np.zeros(min(len(LENS_MODELS[model].names), 4))
    extra = np.array(camera.params)[list(camera.extra_params_idxs())]
    return Camera(K, camera.width, camera.height, model, np.append(extra, terms[len(extra) :]))


def _model_folders(path: Path) -> list[Path]:
    folders = path, path / "0", path / "sparse", path / "sparse/0"
    return [each for each in folders if any(each.glob("images.???"))]


def is_colmap_model(path: Path) -> bool:
    return path.is_dir() and any(any(each.glob("cameras.???")) for each in _model_folders(path))


def read_colmap(path: Path) -> list[ModelImage]:
    """The registered images, by name. `path` holds the model, or holds it in `0` or `sparse/0`."""
    if not (folders := _model_folders(path)):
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


def describe_colmap(path: Path) -> Facts:
    images = read_colmap(path)
    series = Counter(image.series for image in images if image.stamp_ns is not None)
    lenses = Counter(f"{i.camera.width}x{i.camera.height} {i.camera.model}" for i in images)
    return [
        ("file", "COLMAP model"),
        ("images", ", ".join(f"{count:,} of {lens}" for lens, count in lenses.most_common(8))),
        (
            "named by time",
            ", ".join(f"{n:,} as {name}" for name, n in series.most_common(8)) or "none",
        ),
    ]
