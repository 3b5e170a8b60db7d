"""A camera's intrinsics as Kalibr, EuRoC, OpenCV, ROS files and CameraInfo state them."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from ..._base import Array
from ...geometry import (
    LENS_MODELS,
    MAX_IMAGE_SIDE,
    Camera,
    invert,
    make_transform,
    nearest_rotation,
)
from .section import Section

_log = logging.getLogger(__name__)
_OTHER_NAMES = {
    "radtan": "radial-tangential radtan8 plumb_bob rational_polynomial brown_conrady opencv none",
    "equidistant": "equi fisheye kb4 kannala_brandt kannala_brandt4 kannala_brandt8",
}
# Kalibr lists these models' own terms before fx, fy, cx and cy.
_LEADING_TERMS = {"pinhole": 0, "omni": 1, "ds": 2, "eucm": 2}
_TERM_COUNTS = {"radtan": (4, 5, 8, 12, 14), "equidistant": (4, 5, 8)}  # ROS pads with zeros
_TERM_RANGES = {
    ("omni", "xi"): (-0.99, 100),
    ("ds", "xi"): (-0.99, 1),
    ("ds", "alpha"): (0, 1),
    ("eucm", "alpha"): (0, 1),
    ("eucm", "beta"): (0.01, 100),
    ("fov", "w"): (-3, 3),
    ("radtan", "tau_x"): (-1, 1),
    ("radtan", "tau_y"): (-1, 1),
}
_ANY_TERM = -1e6, 1e6
_FOCAL_RANGE_PX = 10, 1e6
MATRIX_KEYS = ("camera_matrix", "cameraMatrix", "K", "k")
EXACT_KEY = "exact_distortion"  # beside a model of Kalibr's that stands in for it
_DISTORTION_KEYS = (
    "distortion_coefficients",
    "distortion_coeffs",
    "dist_coeffs",
    "distCoeffs",
    "D",
    "d",
)


@dataclass(frozen=True, eq=False)
class Lens:
    """A camera whose place on the robot is not known yet."""

    camera: Camera
    # Its pose in the rectified frame of its stereo pair; the second camera's has the baseline.
    T_pair_camera: Array = field(default_factory=lambda: np.eye(4))
    rectified_K: Array | None = None
    T_optical_camera: Array = field(default_factory=lambda: np.eye(4))

    @property
    def has_baseline(self) -> bool:
        return bool(self.T_pair_camera[:3, 3].any())

    def moved_to(self, place: Array) -> "Lens":
        return replace(self, T_pair_camera=make_transform(self.T_pair_camera[:3, :3], place))

    def rectified(self) -> "Lens":
        """The virtual camera of a rectified image."""
        K = self.camera.K if self.rectified_K is None else self.rectified_K
        R, offset = self.T_pair_camera[:3, :3], self.T_pair_camera[:3, 3]
        camera = Camera(K, self.camera.width, self.camera.height)
        return Lens(camera, make_transform(np.eye(3), offset), K, make_transform(R.T, np.zeros(3)))


def mounted(lenses: Sequence[Lens], mounts: Sequence[Array]) -> tuple[Camera, ...]:
    """`mounts` are T_imu_camera. A second camera without one is placed by the pair's baseline."""
    if len(mounts) < len(lenses):
        mounts = [mounts[0], mounts[0] @ invert(lenses[0].T_pair_camera) @ lenses[1].T_pair_camera]
    return tuple(
        replace(lens.camera, T_imu_camera=T) for lens, T in zip(lenses, mounts, strict=True)
    )


def camera_matrix(fx: float, fy: float, cx: float, cy: float) -> Array:
    return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1.0]])


def _check_matrix(section: Section, K: Array, width: int, height: int) -> None:
    fx, fy, cx, cy = K[[0, 1, 0, 1], [0, 1, 2, 2]]
    is_focal = _FOCAL_RANGE_PX[0] <= min(fx, fy) <= max(fx, fy) <= _FOCAL_RANGE_PX[1]
    if K[2, 2] != 1 or K[[1, 2, 2], [0, 0, 1]].any() or abs(K[0, 1]) > abs(fx):
        raise section.error("the camera matrix is not [fx 0 cx; 0 fy cy; 0 0 1], row by row")
    if not (is_focal and 0 < cx < width and 0 < cy < height):
        raise section.error(
            f"{fx:g}, {fy:g}, {cx:g} and {cy:g} are not fx, fy, cx and cy of a "
            f"{width}x{height} image, in pixels"
        )


def checked_camera(
    section: Section, K: Array, size: Sequence[float] | Array, model: str, terms: Array
) -> Camera:
    """Every file's camera is made here."""
    if not 32 <= min(size) <= max(size) <= MAX_IMAGE_SIDE:
        raise section.error(f"each side of the image must be 32 to {MAX_IMAGE_SIDE} pixels")
    width, height = (int(side) for side in size)
    _check_matrix(section, K, width, height)
    names = LENS_MODELS[model].names
    if terms[len(names) :].any():
        raise section.error(f"the {model} model has {len(names)} terms, and {len(terms)} are given")
    for name, value in zip(names, terms, strict=False):
        low, high = _TERM_RANGES.get((model, name), _ANY_TERM)
        if not low <= value <= high:
            raise section.error(f"{name} is {value:g}; in the {model} model, {low:g} to {high:g}")
    return Camera(K, width, height, model, terms[: len(names)])


def _distortion(section: Section, default: str | None = None) -> tuple[str, Array]:
    """The model, by our name for it, and its terms."""
    if section.has(EXACT_KEY):
        section = section.part(EXACT_KEY)
    stated = section.text("distortion_model", default)
    name = re.sub(r"\s+", "_", stated.lower()) or "radtan"
    model = next((key for key, names in _OTHER_NAMES.items() if name in names.split()), name)
    if model not in LENS_MODELS or model in _LEADING_TERMS:
        known = ", ".join(key for key in LENS_MODELS if key not in _LEADING_TERMS)
        raise section.error(f"distortion_model {stated[:40]!r} is none of {known}, none")
    key, count = section.first_of(*_DISTORTION_KEYS), len(LENS_MODELS[model].names)
    if name == "none" or section.get(key) == []:
        return model, np.zeros(min(count, 4))
    return model, section.numbers(key, *_TERM_COUNTS.get(model, (count,)))


def lens_from_intrinsics(section: Section) -> Lens:
    """Kalibr's and EuRoC's form."""
    projection = section.text("camera_model", "pinhole").lower()
    if projection not in _LEADING_TERMS:
        known = ", ".join(_LEADING_TERMS)
        raise section.error(f"camera_model {projection[:40]!r} is none of {known}")
    intrinsics = section.numbers("intrinsics", _LEADING_TERMS[projection] + 4)
    has_terms = projection == "pinhole" or section.has(section.first_of(*_DISTORTION_KEYS))
    model, terms = _distortion(section, None if has_terms else "none")
    if projection != "pinhole":
        if terms.any() and (projection, model) != ("omni", "radtan"):
            raise section.error(f"camera_model {projection!r} takes no {model} distortion")
        model, terms = projection, np.append(intrinsics[:-4], terms)
    K, size = camera_matrix(*intrinsics[-4:]), section.numbers("resolution", 2)
    return Lens(checked_camera(section, K, size, model, terms))


def lens_content(camera: Camera, terms_key: str) -> dict[str, Any]:
    """What `lens_from_intrinsics` reads."""
    leading = _LEADING_TERMS.get(camera.model, 0)
    terms = list(camera.terms.values())
    if camera.model == "radtan":
        used = len(np.trim_zeros(terms, "b"))
        terms = terms[: next(count for count in _TERM_COUNTS["radtan"] if count >= used)]
    bent = "radtan" if terms[leading:] else "none"
    return {
        "camera_model": camera.model if leading else "pinhole",
        "intrinsics": [*terms[:leading], *camera.intrinsics[:4].tolist()],
        "distortion_model": bent if leading else camera.model,
        terms_key: terms[leading:],
        "resolution": [int(camera.width), int(camera.height)],
    }


@cache
def _warn_of_t265(place: str) -> None:
    _log.warning("%s: is a T265's fisheye that is marked as plumb_bob; read as equidistant", place)


def _is_t265(camera: Camera) -> bool:
    """Its driver long marked its terms as plumb_bob. No pinhole of that size is as wide."""
    is_alike = (camera.width, camera.height) == (848, 800) and abs(camera.K[0, 0] - 286) < 10
    terms = camera.distortion
    return bool(is_alike and terms[2] < -0.01 < 0.01 < terms[1] and not terms[4:].any())


def _image_size(section: Section) -> Array:
    if section.has(key := section.first_of("resolution", "image_size", "imageSize")):
        return section.numbers(key, 2)
    keys = (section.first_of(f"image_{side}", side) for side in ("width", "height"))
    return np.array([section.number(key) for key in keys])


def _window(section: Section, size: Array) -> tuple[Array, Array]:
    """The size after any cropping and binning, and the matrix that takes pixels there."""
    binning = [max(section.number(key, 1), 1) for key in ("binning_x", "binning_y")]
    roi = section.part("roi") if section.has("roi") else Section(section.place, {})
    corner = [roi.number(key, 0) for key in ("x_offset", "y_offset")]
    size = np.array([roi.number("width", 0) or size[0], roi.number("height", 0) or size[1]])
    return size // binning, camera_matrix(
        *np.reciprocal(binning, dtype=float), *-np.divide(corner, binning)
    )


def lens_from_matrix(section: Section) -> Lens:
    """OpenCV's and ROS's form."""
    K = section.numbers(section.first_of(*MATRIX_KEYS), 9).reshape(3, 3)
    if not K.any():
        raise section.error("the camera matrix is all zero; calibrate this camera")
    size, to_window = _window(section, _image_size(section))
    is_fisheye = section.text("fisheye_model", "0") == "1"  # as OpenCV's sample program writes
    distortion = _distortion(section, "fisheye" if is_fisheye else "radtan")
    camera = checked_camera(section, to_window @ K, size, *distortion)
    if camera.model == "radtan" and _is_t265(camera):
        _warn_of_t265(section.place)
        camera = replace(camera, model="equidistant", distortion=camera.distortion[:4])
    R_key = section.first_of("rectification_matrix", "R", "r")
    P_key = section.first_of("projection_matrix", "P", "p")
    if not (section.has(R_key) and section.has(P_key)):
        return Lens(camera)
    R = section.numbers(R_key, 9).reshape(3, 3)
    P = to_window @ section.numbers(P_key, 12).reshape(3, 4)
    if min(P[0, 0], P[1, 1]) < _FOCAL_RANGE_PX[0]:
        return Lens(camera)
    offset = np.array([-P[0, 3] / P[0, 0], -P[1, 3] / P[1, 1], 0])
    T_pair_camera = make_transform(nearest_rotation(R) if R.any() else np.eye(3), offset)
    return Lens(camera, T_pair_camera, P[:, :3])


def lens_from_camera_info(message: Any, source: str) -> Lens:
    """Convert a sensor_msgs CameraInfo, of rclpy or of rosbags, ROS 1 or 2."""
    content: dict[str, Any] = {
        name: list(getattr(message, name if hasattr(message, name) else name.upper()))
        for name in "kdrp"
    }
    for name in ("width", "height", "distortion_model", "binning_x", "binning_y"):
        content[name] = getattr(message, name)
    sides = "x_offset", "y_offset", "width", "height"
    content["roi"] = {name: getattr(message.roi, name) for name in sides}
    return lens_from_matrix(Section(source, content))
