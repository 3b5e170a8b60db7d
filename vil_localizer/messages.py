"""What the four stages hand to each other. Pixels are those of the raw, distorted image.

The default of each array is empty, and shows its type and the shape of one row.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ._types import Array


def _rows(*row_shape: int, dtype: type = np.float64) -> Any:
    return field(default_factory=lambda: np.empty((0, *row_shape), dtype))


def _unknown(*shape: int) -> Any:
    return field(default_factory=lambda: np.full(shape, np.nan))


class Status(enum.Enum):
    INITIALIZING = "initializing"
    ODOMETRY_ONLY = "odometry only"
    LOCALIZED = "localized"
    LOST = "lost"


@dataclass(frozen=True, eq=False)
class ImuSample:
    stamp_ns: int
    angular_velocity: Array
    acceleration: Array  # specific force: +g upward at rest


@dataclass(frozen=True, eq=False)
class Frame:
    """8-bit grey images taken at one time."""

    stamp_ns: int
    image: Array
    right_image: Array | None = None


@dataclass(frozen=True)
class StoredFrame:
    """Images that are decoded only if somebody wants them."""

    stamp_ns: int
    load_image: Callable[[], Array]
    load_right_image: Callable[[], Array] | None = None

    def load(self) -> Frame:
        right = self.load_right_image() if self.load_right_image else None
        return Frame(self.stamp_ns, self.load_image(), right)


@dataclass(frozen=True, eq=False)
class Tracks:
    """Corners followed from frame to frame. An id is never used again once its track ends."""

    stamp_ns: int
    is_keyframe: bool = False
    ids: Array = _rows(dtype=np.int64)
    pixels: Array = _rows(2)
    right_pixels: Array = _rows(2)  # NaN where the right camera does not see the corner


@dataclass(frozen=True, eq=False)
class Keypoints:
    stamp_ns: int
    pixels: Array = _rows(2)
    scales: Array = _rows()  # image pixels in one pixel of the level that found it
    angles: Array = _rows()
    descriptors: Array = _rows(128, dtype=np.uint8)
    track_ids: Array = _rows(dtype=np.int64)  # -1 where no track coincides


@dataclass(frozen=True, eq=False)
class Prediction:
    """What the fuser expects of a keyframe's camera. Unknown parts are NaN."""

    stamp_ns: int
    gravity: Array = _unknown(3)  # unit vector pointing down, in the camera frame
    gravity_sigma_deg: float = np.nan
    T_map_camera: Array = _unknown(4, 4)
    position_sigma: float = np.nan
    is_confirmed: bool = False  # the last map answer agreed with the pose


@dataclass(frozen=True, eq=False)
class PointMatches:
    """Keypoints paired with landmarks, a row for each pair."""

    pixels: Array = _rows(2)
    scales: Array = _rows()
    track_ids: Array = _rows(dtype=np.int64)
    landmark_ids: Array = _rows(dtype=np.int64)
    positions: Array = _rows(3)
    covariances: Array = _rows(3, 3)

    def __len__(self) -> int:
        return len(self.pixels)

    def select(self, rows: Array) -> "PointMatches":
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})


@dataclass(frozen=True, eq=False)
class Matches:
    """The map server's candidates for a keyframe. Many may be wrong."""

    stamp_ns: int
    points: PointMatches = field(default_factory=PointMatches)
    gravity: Array = _unknown(3)
    gravity_sigma_deg: float = np.nan
    map_sigma: Array = _unknown(2)  # error that nearby landmarks share: metres, radians


@dataclass(frozen=True, eq=False)
class MapAnswer:
    """The pose solver's verdict on a keyframe: a pose and its inliers, or no pose."""

    stamp_ns: int
    points: PointMatches = field(default_factory=PointMatches)
    T_map_camera: Array = _unknown(4, 4)
    covariance: Array = _unknown(6, 6)
    keypoint_sigma_px: float = 1.0  # the inliers' noise, for a keypoint of scale 1
    map_sigma: Array = _unknown(2)

    @property
    def has_pose(self) -> bool:
        return bool(np.isfinite(self.T_map_camera).all())


@dataclass(frozen=True, eq=False)
class Odometry:
    T_odom_imu: Array
    covariance: Array
    twist: Array  # linear, then angular velocity, in the IMU frame
    twist_covariance: Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fuser's belief at one image. The map pose is there only while localized.

    Covariances are 6x6: position, then rotation about the parent frame's axes.
    """

    stamp_ns: int
    status: Status
    odometry: Odometry | None = None
    T_map_imu: Array | None = None
    covariance: Array | None = None
    prediction: Prediction | None = None  # on keyframes
