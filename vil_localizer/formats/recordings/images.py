"""Images of any common encoding, as 8-bit grey. Bags and live topics share these."""

import logging
import re
from functools import cache
from pathlib import Path
from typing import Any, cast

import cv2
import numpy as np

from ..._base import Array
from ...errors import InputError
from ...geometry import MAX_IMAGE_SIDE
from ..tables import Facts
from .mosaic import grey_of_mosaic, is_mosaic

_log = logging.getLogger(__name__)
# Channels and conversion. OpenCV names a Bayer pattern by its second row, ROS by its first.
_LAYOUTS: dict[str, tuple[int, int | None]] = {
    "mono": (1, None),
    "rgb": (3, cv2.COLOR_RGB2GRAY),
    "bgr": (3, cv2.COLOR_BGR2GRAY),
    "rgba": (4, cv2.COLOR_RGBA2GRAY),
    "bgra": (4, cv2.COLOR_BGRA2GRAY),
    "bayer_rggb": (1, cv2.COLOR_BayerBG2GRAY),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2GRAY),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2GRAY),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2GRAY),
    "uyvy": (2, cv2.COLOR_YUV2GRAY_UYVY),
    "yuyv": (2, cv2.COLOR_YUV2GRAY_YUY2),
}
# These start with a whole plane of luma, whatever chroma follows.
_PLANAR = ("nv12", "nv21", "nv16", "nv24", "i420", "yv12", "yuv420")
_ALIASES = {
    "8uc1": "mono8",
    "16uc1": "mono16",
    "8uc3": "bgr8",
    "8uc4": "bgra8",
    "yuv422": "uyvy8",
    "uyvy": "uyvy8",
    "yuv422_yuy2": "yuyv8",
    "yuyv": "yuyv8",
    "yuy2": "yuyv8",
    **dict.fromkeys(_PLANAR, "mono8"),
}


def _to_8_bits(image: Array) -> Array:
    if image.dtype == np.uint8:
        return image
    # Sensors of 10 to 14 bits often fill only the low bits of the 16.
    sample = image[::4].ravel()[::7]
    rank = max(len(sample) - 2 - len(sample) // 500, 0)  # below any hot pixels
    spare_bits = max(int(np.partition(sample, rank)[rank]).bit_length() - 8, 0)
    return np.minimum(image >> (spare_bits + spare_bits % 2), 255).astype(np.uint8)


def _check_size(width: int, height: int, source: str) -> None:
    if max(width, height) > MAX_IMAGE_SIDE:
        raise InputError(
            f"{source}: {width}x{height} is over the limit of {MAX_IMAGE_SIDE} pixels a side"
        )


def _decode(data: Array, source: str) -> Array:
    flags = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
    if data[:4].tobytes() == b"\x89PNG" and len(data) >= 24:  # a small PNG may hold a huge image
        width, height = data[16:24].view(">u4").tolist()
        _check_size(width, height, source)
    try:
        image = cv2.imdecode(data, flags) if len(data) else None
    except cv2.error:
        image = None
    if image is None or image.dtype not in (np.uint8, np.uint16):
        raise InputError(f"{source}: not a whole 8- or 16-bit PNG or JPEG image")
    _check_size(image.shape[1], image.shape[0], source)
    return _to_8_bits(image)


@cache
def _warn_of_mosaic(source: str) -> None:
    _log.warning("%s: has Bayer images that are not marked as such; they are debayered", source)


def _unmarked(image: Array, source: str) -> Array:
    if not is_mosaic(image):
        return image
    _warn_of_mosaic(source)
    return grey_of_mosaic(image)


def _bytes_of(path: Path) -> Array:
    try:
        with open(path, "rb", buffering=0) as file:
            return np.frombuffer(file.read(), np.uint8)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None


def read_image(path: Path) -> Array:
    return _unmarked(_decode(_bytes_of(path), str(path)), str(path.parent))


def describe_image(path: Path) -> Facts:
    image = _decode(_bytes_of(path), str(path))
    pixels = "a Bayer mosaic, which is debayered" if is_mosaic(image) else "read as 8-bit grey"
    return [("file", "image"), ("size", f"{image.shape[1]}x{image.shape[0]}"), ("pixels", pixels)]


def encoding_of(message: Any) -> str:
    return str(message.encoding if hasattr(message, "encoding") else message.format)


def _decompressed(data: Array, form: str, source: str) -> Array:
    """image_transport names the encoding first, as in "bayer_rggb8; png compressed "."""
    image, pattern = _decode(data, source), re.search(r"bayer_(rggb|bggr|gbrg|grbg)", form)
    # It debayers if it names a target, as in "bayer_rggb8; jpeg compressed bgr8".
    if pattern is None or re.search(r"compressed (bgr|rgb|mono)", form) or min(image.shape) < 3:
        return _unmarked(image, source)
    return cv2.cvtColor(image, cast(int, _LAYOUTS[pattern[0]][1]))


def image_from_message(message: Any, source: str) -> Array:
    """Convert a sensor_msgs Image or CompressedImage, of rclpy or of rosbags."""
    data = np.frombuffer(message.data, np.uint8)
    if not hasattr(message, "encoding"):
        return _decompressed(data, getattr(message, "format", "").lower(), source)
    encoding = message.encoding.lower()
    parts = re.fullmatch(r"(\D+)(8|16)", _ALIASES.get(encoding, encoding))
    if parts is None or parts[1] not in _LAYOUTS:
        raise InputError(f"{source}: image encoding {message.encoding!r} is not supported")
    channels, conversion = _LAYOUTS[parts[1]]
    dtype = np.dtype("u1" if parts[2] == "8" else ">u2" if message.is_bigendian else "<u2")
    height, width, step = message.height, message.width, message.step
    _check_size(width, height, source)
    row_bytes = width * channels * dtype.itemsize
    if encoding in _PLANAR and height * step == len(data) and step in (width * 3 // 2, width * 3):
        step = width  # some drivers make height times step the size of all planes
    if not (0 < row_bytes <= step and 0 < height * step <= len(data)):
        raise InputError(f"{source}: {len(data)} bytes are no {width}x{height} {encoding} image")
    rows = np.ascontiguousarray(data[: height * step].reshape(height, step)[:, :row_bytes])
    image = _to_8_bits(rows.view(dtype)).reshape(height, width, channels)
    if conversion is None:
        return _unmarked(image[:, :, 0], source)
    try:
        return cv2.cvtColor(image, conversion)
    except cv2.error:
        raise InputError(f"{source}: {width}x{height} is no size of a {encoding} image") from None
