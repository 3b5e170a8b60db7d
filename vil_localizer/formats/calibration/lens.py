"""A camera's intrinsics as Kalibr, EuRoC, OpenCV, ROS files and CameraInfo state them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ..._types import Array
from ...geometry import MAX_IMAGE_SIDE, Camera, invert, make_transform, nearest_rotation
from .section import Section

_MODELS: dict[str, Literal["radtan", "equidistant"]] = {
    "radtan": "radtan",
    "radial-tangential": "radtan",
    "plumb_bob": "radtan",
    "rational_polynomial": "radtan",
    "none": "radtan",
    "": "radtan",
    "equidistant": "equidistant",
    "equi": "equidistant",
    "fisheye": "equidistant",
}
MATRIX_KEYS = ("camera_matrix", "cameraMatrix", "K", "k")
FIVE_TERMS_KEY = "five_term_distortion_coeffs"  # beside four that stand in for them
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


def _distortion(section: Section, name: str) -> Array:
    if name not in _MODELS:
        raise section.error(f"distortion_model {name!r} is neither 'radtan' nor 'equidistant'")
    if name == "none":
        return np.zeros(4)
    key, kept = section.first_of(*_DISTORTION_KEYS), 5 if _MODELS[name] == "radtan" else 4
    key = FIVE_TERMS_KEY if section.has(FIVE_TERMS_KEY) else key
    if section.get(key) == []:
        return np.zeros(4)
    try:
        values = section.numbers(key, 4, 5, 8, 12, 14)
    except ValueError:
        return section.numbers(key, *sorted({4, kept}))  # raises, naming the usual sizes
    if values[kept:].any():
        raise section.error(f"'{key}' has over {kept} terms; calibrate again with {kept}")
    return values[:kept]


def _checked_camera(section: Section, key: str, K: Array, size: Array, model: str) -> Camera:
    width, height = (int(side) for side in size)
    if not (32 <= min(width, height) <= max(width, height) <= MAX_IMAGE_SIDE):
        raise section.error(f"each side of the 'resolution' must be 32 to {MAX_IMAGE_SIDE} pixels")
    if min(K[0, 0], K[1, 1]) <= 0 or not (0 < K[0, 2] < width and 0 < K[1, 2] < height):
        raise section.error(f"'{key}' is not [fx, fy, cx, cy] of a {width}x{height} image")
    distortion = _distortion(section, model.lower())
    return Camera(K, width, height, _MODELS[model.lower()], distortion)


def lens_from_intrinsics(section: Section) -> Lens:
    """Kalibr's and EuRoC's form."""
    if (projection := section.text("camera_model", "pinhole")) != "pinhole":
        raise section.error(f"camera_model {projection!r} is not 'pinhole'")
    fx, fy, cx, cy = section.numbers("intrinsics", 4)
    K, size = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1.0]]), section.numbers("resolution", 2)
    return Lens(_checked_camera(section, "intrinsics", K, size, section.text("distortion_model")))


def lens_from_matrix(section: Section) -> Lens:
    """OpenCV's and ROS's form."""
    key = section.first_of(*MATRIX_KEYS)
    K = section.numbers(key, 9).reshape(3, 3)
    if not K.any():
        raise section.error("the camera matrix is all zero; calibrate this camera")
    size = np.array(
        [section.number(section.first_of(f"image_{s}", s)) for s in ("width", "height")]
    )
    is_fisheye = section.text("fisheye_model", "0") == "1"  # as OpenCV's sample program writes
    model = section.text("distortion_model", "fisheye" if is_fisheye else "radtan")
    camera = _checked_camera(section, key, K, size, model)
    R_key = section.first_of("rectification_matrix", "R", "r")
    P_key = section.first_of("projection_matrix", "P", "p")
    if not (section.has(R_key) and section.has(P_key)):
        return Lens(camera)
    R, P = section.numbers(R_key, 9).reshape(3, 3), section.numbers(P_key, 12).reshape(3, 4)
    if min(P[0, 0], P[1, 1]) <= 0:
        return Lens(camera)
    offset = np.array([-P[0, 3] / P[0, 0], -P[1, 3] / P[1, 1], 0])
    return Lens(
        camera, make_transform(nearest_rotation(R) if R.any() else np.eye(3), offset), P[:, :3]
    )


def lens_from_camera_info(message: Any, source: str) -> Lens:
    """Convert a sensor_msgs CameraInfo, of rclpy or of rosbags, ROS 1 or 2."""
    K, D, R, P = (
        np.array(getattr(message, name if hasattr(message, name) else name.upper()), float)
        for name in "kdrp"
    )
    roi, binning = message.roi, np.maximum([message.binning_x, message.binning_y], 1)
    size = np.array([roi.width or message.width, roi.height or message.height]) // binning
    to_window = np.eye(3)
    if K.any():
        to_window[:2] = np.array([[1, 0, -roi.x_offset], [0, 1, -roi.y_offset]]) / binning[:, None]
    content = {
        "width": size[0],
        "height": size[1],
        "distortion_model": message.distortion_model,
        "K": to_window @ K.reshape(3, 3),
        "D": D.tolist(),
        "R": R,
        "P": to_window @ P.reshape(3, 4),
    }
    return lens_from_matrix(Section(source, content))
