"""What the four stages hand to each other. Pixels are those of the raw, distorted image.

The default of each array is empty, and shows its type and the shape of one row.
"""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from ._base import Array, rows_in
from ._base import empty_rows as _rows
from .geometry import Camera, invert


def _unknown(*shape: int) -> Any:
    return field(default_factory=lambda: np.full(shape, np.nan))


_SomeTable = TypeVar("_SomeTable", bound="_Table")


@dataclass(frozen=True, eq=False)
class _Table:
    """A dataclass whose arrays and inner tables have the same number of rows."""

    def _columns(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray | _Table)}

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self: _SomeTable, rows: Array | slice) -> _SomeTable:
        return replace(self, **{k: _rows_of(column, rows) for k, column in self._columns().items()})


def _rows_of(column: Any, rows: Array | slice) -> Any:
    if isinstance(column, np.ndarray) and isinstance(rows, np.ndarray) and rows.dtype.kind == "i":
        return column.take(rows, axis=0)  # several times faster than indexing, for short rows
    return column[rows]


def joined(tables: Sequence[_SomeTable]) -> _SomeTable:
    """One or more tables, end to end."""
    if len(tables) == 1:
        return tables[0]
    columns = {name: [vars(table)[name] for table in tables] for name in tables[0]._columns()}
    merged = {
        k: joined(v) if isinstance(v[0], _Table) else np.concatenate(v) for k, v in columns.items()
    }
    return replace(tables[0], **merged)


class Status(enum.Enum):
    INITIALIZING = "initializing"
    ODOMETRY_ONLY = "odometry only"
    LOCALIZED = "localized"
    LOST = "lost"


@dataclass(frozen=True)
class StatusChange:
    status: Status
    phase: str  # the finer state behind it; docs/fuser.md lists them
    reason: str


@dataclass(frozen=True, eq=False)
class ImuSample:
    stamp_ns: int
    angular_velocity: Array
    acceleration: Array  # specific force: +g upward at rest


@dataclass(frozen=True)
class WheelSample:
    """The base's motion in its own axes, x forward and z up, stamped on the IMU's clock."""

    stamp_ns: int
    speed: float
    yaw_rate: float
    side_speed: float = 0.0


@dataclass(frozen=True, eq=False)
class SatelliteFix:
    """As the receiver gives it, in WGS 84."""

    stamp_ns: int
    latitude_deg: float
    longitude_deg: float
    altitude: float
    sigmas: Array  # east, north and up


@dataclass(frozen=True, eq=False)
class GnssFix:
    """A satellite fix in a georeferenced map. Its z is NaN unless the map's altitude is known."""

    stamp_ns: int
    position: Array
    sigmas: Array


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


Event = ImuSample | StoredFrame | WheelSample | SatelliteFix


@dataclass(frozen=True, eq=False)
class Scan:
    stamp_ns: int
    points: Array  # in the scanner's frame


@dataclass(frozen=True, eq=False)
class Sightings(_Table):
    """What a frame's cameras saw, a row for each camera and track. Cameras share one set of ids."""

    ids: Array = _rows(dtype=np.int64)
    cameras: Array = _rows(dtype=np.int64)  # places in `Rig.cameras`
    delays_ns: Array = _rows(dtype=np.int64)  # of that camera's stamp, after the frame's
    pixels: Array = _rows(2)
    ranges: Array = _rows(2)  # the distance along the ray, and its sigma; NaN if not measured

    def __post_init__(self) -> None:
        """Delays and ranges may be left out."""
        if len(self.ids) and not len(self.delays_ns):
            object.__setattr__(self, "delays_ns", np.zeros(len(self.ids), np.int64))
        if len(self.ids) and not len(self.ranges):
            object.__setattr__(self, "ranges", np.full((len(self.ids), 2), np.nan))

    @staticmethod
    def of_camera(camera: int, ids: Array, pixels: Array, delay_ns: int = 0) -> "Sightings":
        """Rows whose pixels are NaN are left out."""
        seen = np.flatnonzero(np.isfinite(pixels[:, 0]))
        same = np.full(len(seen), camera), np.full(len(seen), delay_ns)
        return Sightings(
            ids[seen], *same, pixels.take(seen, axis=0), np.full((len(seen), 2), np.nan)
        )


@dataclass(frozen=True, eq=False)
class Tracks:
    """Corners followed from frame to frame. An id is never used again once its track ends."""

    stamp_ns: int
    is_keyframe: bool = False
    ids: Array = _rows(dtype=np.int64)
    pixels: Array = _rows(2)
    right_pixels: Array = _rows(2)  # NaN where the right camera does not see the corner
    stereo_pairs: Array = _rows(2, 2)  # more corners, seen by both cameras in this frame alone
    is_repeat: bool = False  # the image was sent before, so it shows an earlier time
    # Of all cameras of any rig. If it is given, the arrays above may be left out.
    sightings: Sightings = field(default_factory=Sightings)

    def with_lead_camera(self) -> "Tracks":
        """These tracks, with `ids` and `pixels` taken from `sightings` if they were left out."""
        if len(self.ids) or not len(self.sightings):
            return self
        rows = np.flatnonzero(self.sightings.cameras == 0)
        lead = self.sightings[rows[self.sightings.ids[rows].argsort()]]
        return replace(self, ids=lead.ids, pixels=lead.pixels, right_pixels=lead.pixels * np.nan)

    def all_sightings(self) -> Sightings:
        if len(self.sightings):
            return self.sightings
        both = enumerate((self.pixels, self.right_pixels))
        return joined([Sightings.of_camera(camera, self.ids, pixels) for camera, pixels in both])

    def common_pixels(self, later: "Tracks") -> tuple[Array, Array]:
        """The pixels of the tracks that both frames have: in this one, and in the later one."""
        rows = rows_in(self.ids, later.ids)
        shared = (rows >= 0).nonzero()[0]
        return self.pixels.take(rows[shared], axis=0), later.pixels.take(shared, axis=0)


class Descriptor(enum.IntEnum):
    """The kinds of keypoint. A map records the name in lower case."""

    ROOTSIFT = 0
    UPRIGHT_ROOTSIFT = 1
    XFEAT = 2


@dataclass(frozen=True)
class Needs:
    """What the map can use of a keyframe."""

    stamp_ns: int = 0
    keypoints: bool = True
    segments: bool = False
    segment_descriptors: bool = False
    landmarks: bool = False
    bare_lines: bool = False
    map_id: int = 0  # changes with the map's content; 0 for no map
    descriptor: Descriptor = Descriptor.UPRIGHT_ROOTSIFT
    network: Array = field(  # the weights that a learned descriptor runs on
        default_factory=lambda: np.empty(0, np.float32), compare=False, repr=False
    )


@dataclass(frozen=True, eq=False)
class Segments:
    ends: Array = _rows(2, 2)  # in normalized coordinates, the longest first
    descriptors: Array = _rows(72, dtype=np.uint8)  # empty unless needed


@dataclass(frozen=True, eq=False)
class Keypoints:
    stamp_ns: int
    pixels: Array = _rows(2)
    scales: Array = _rows()  # how many pixels a keypoint is placed to, from 1 up
    angles: Array = _rows()
    descriptors: Array = _rows(128, dtype=np.uint8)
    track_ids: Array = _rows(dtype=np.int64)  # -1 where no track coincides
    segments: Segments = field(default_factory=Segments)
    # Without gravity, an image is described once for each guess at its roll; otherwise empty.
    guesses: Array = _rows(dtype=np.uint8)

    def where(self, rows: Array) -> "Keypoints":
        columns: dict[str, Any] = {
            k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray) and len(v)
        }
        return replace(self, **columns)


@dataclass(frozen=True, eq=False)
class WindowLandmarks:
    """Triangulated tracks. Each has `counts` rows in the arrays after that."""

    positions: Array = _rows(3)
    is_new: Array = _rows(dtype=np.bool_)  # first seen from the newest pose
    counts: Array = _rows(dtype=np.int64)
    views: Array = _rows(dtype=np.int64)  # pose * cameras + camera
    normalized: Array = _rows(2)  # x / z and y / z of the ray
    weights: Array = _rows(2, 2)  # turn a miss on that plane into sigmas
    is_behind: Array = _rows(dtype=np.bool_)  # z < 0, in a wide lens; may be left empty

    def _behind(self) -> Array:
        return self.is_behind if len(self.is_behind) else np.zeros(len(self.views), bool)

    def where(self, mask: Array) -> "WindowLandmarks":
        rows = np.repeat(mask, self.counts)
        observed = self.views, self.normalized, self.weights, self._behind()
        landmarks = self.positions[mask], self.is_new[mask], self.counts[mask]
        return WindowLandmarks(*landmarks, *(column[rows] for column in observed))

    def as_bearings(self) -> tuple[Array, Array]:
        """The unit rays, and the (2, 3) weights of a miss around each."""
        rays = np.column_stack([self.normalized, np.ones(len(self.views))])
        z = np.where(self._behind(), -1.0, 1.0) / np.linalg.norm(rays, axis=1)
        along_z = -self.weights @ self.normalized[:, :, None]
        return rays * z[:, None], np.concatenate([self.weights, along_z], axis=2) / z[:, None, None]


@dataclass(frozen=True, eq=False)
class LocalWindow:
    """The filter's recent poses, in its own world frame."""

    T_world_map: Array = _unknown(4, 4)
    ages_ns: Array = _rows(dtype=np.int64)  # before the keyframe
    poses: Array = _rows(4, 4)  # T_world_imu
    # Only for a map with a cloud:
    covariance: Array = _rows()  # of the twists of the anchor and the poses, flattened
    landmarks: WindowLandmarks = field(default_factory=WindowLandmarks)
    views: Array = _rows(4, 4)  # T_world_camera, for each pose and camera

    @property
    def T_world_camera(self) -> Array:
        """The first camera's, at the newest pose."""
        return self.views[-(len(self.views) // len(self.poses))]

    @property
    def has_anchor(self) -> bool:
        return bool(np.isfinite(self.T_world_map[0, 0]))

    def map_pose(self, age_ns: int) -> Array | None:
        """T_map_imu of the frame of that age, if the window has it."""
        rows = np.flatnonzero(self.ages_ns == age_ns)
        return invert(self.T_world_map) @ self.poses[rows[0]] if len(rows) else None


@dataclass(frozen=True, eq=False)
class Prediction:
    """What the fuser expects of a keyframe's camera. Unknown parts are NaN."""

    stamp_ns: int = 0
    gravity: Array = _unknown(3)  # unit vector pointing down, in the camera frame
    gravity_sigma_deg: float = np.nan
    T_map_camera: Array = _unknown(4, 4)
    covariance: Array = _unknown(6, 6)
    is_localized: bool = False  # if not, the pose is a rough guess
    is_confirmed: bool = False  # the last map answer agreed with the pose
    window: LocalWindow = field(default_factory=LocalWindow)
    is_held_by_points: bool = False  # that answer had enough of them to do without its lines
    # Of each camera, where the fuser has corrected the calibration:
    intrinsics: Array = _rows(6)  # as `Camera.intrinsics`, and zeros where a lens has fewer
    mounts: Array = _rows(4, 4)

    def corrected(self, camera: Camera, index: int = 0) -> Camera:
        if index >= len(self.mounts):
            return camera
        return replace(
            camera.with_intrinsics(self.intrinsics[index]), T_imu_camera=self.mounts[index]
        )

    def moved_to(self, T_map_camera: Array, covariance: Array) -> "Prediction":
        """The same keyframe and window, expected somewhere else."""
        window = self.window
        T_world_camera = (
            window.T_world_camera if len(window.views) else window.T_world_map @ self.T_map_camera
        )
        window = replace(window, T_world_map=T_world_camera @ invert(T_map_camera))
        return replace(self, T_map_camera=T_map_camera, covariance=covariance, window=window)

    @property
    def has_pose(self) -> bool:
        return bool(np.isfinite(self.T_map_camera[0, 0]))

    @property
    def position_sigma(self) -> float:
        """Along the least certain axis."""
        return float(np.sqrt(self.covariance.diagonal()[:3].max()))


@dataclass(frozen=True, eq=False)
class PositionFix:
    """A rough (x, y) in the map, such as a satellite receiver gives."""

    position: Array
    sigma: float


@dataclass(frozen=True, eq=False)
class PointMatches(_Table):
    """Keypoints paired with landmarks."""

    pixels: Array = _rows(2)
    scales: Array = _rows()
    track_ids: Array = _rows(dtype=np.int64)
    landmark_ids: Array = _rows(dtype=np.int64)
    positions: Array = _rows(3)
    covariances: Array = _rows(3, 3)


@dataclass(frozen=True, eq=False)
class MapLines(_Table):
    ids: Array = _rows(dtype=np.int64)
    ends: Array = _rows(2, 3)
    covariances: Array = _rows(3, 3)  # of a point on the line


@dataclass(frozen=True, eq=False)
class LineMatches(_Table):
    """Segments paired with map lines."""

    segments: Array = _rows(2, 2)
    map_lines: MapLines = field(default_factory=MapLines)


@dataclass(frozen=True, eq=False)
class CloudPatch(_Table):
    positions: Array = _rows(3)
    normals: Array = _rows(3, dtype=np.float32)
    roughness: Array = _rows(dtype=np.float32)
    voxel_size: float = np.nan


@dataclass(frozen=True, eq=False)
class Proposal:
    """A place that a search of the whole map found, and the prior with which to refine it."""

    T_map_camera: Array = _unknown(4, 4)
    covariance: Array = _unknown(6, 6)
    support: float = 0.0  # as a layer's fit has it


@dataclass(frozen=True, eq=False)
class Matches:
    """What the map server has for a keyframe. Many of the pairs may be wrong."""

    stamp_ns: int
    points: PointMatches = field(default_factory=PointMatches)
    lines: LineMatches = field(default_factory=LineMatches)
    segments: Array = _rows(2, 2)
    nearby_lines: MapLines = field(default_factory=MapLines)
    cloud: CloudPatch = field(default_factory=CloudPatch)
    prediction: Prediction = field(default_factory=Prediction)
    map_sigma: Array = _unknown(2)  # error that nearby landmarks share: metres, radians
    # If there is one, the lines and the cloud are those seen from it:
    proposal: Proposal = field(default_factory=Proposal)


@dataclass(frozen=True, eq=False)
class PoseConstraint:
    """Normal equations over the twists of a window's anchor and cameras, linearized at these."""

    T_world_map: Array = _unknown(4, 4)
    ages_ns: Array = _rows(dtype=np.int64)
    poses: Array = _rows(4, 4)
    information: Array = _rows()  # flattened
    gradient: Array = _rows()
    # The calibration at that time; if unknown, the present one:
    T_imu_camera: Array = _unknown(4, 4)
    intrinsics: Array = _rows(6)  # as in `Prediction`
    by_intrinsics: Array = _rows(2, 6)  # the twists that an error in each of those passes for


class Evidence(enum.IntEnum):
    NONE = 0
    FOLLOWS_PREDICTION = 1  # can refine a known pose, but cannot show that it is right
    WEAK = 2  # found afresh; believed once a second answer agrees
    STRONG = 3


@dataclass(frozen=True, eq=False)
class MapAnswer:
    """The pose solver's verdict on a keyframe: a pose and its inliers, or no pose."""

    stamp_ns: int
    evidence: Evidence = Evidence.NONE
    T_map_camera: Array = _unknown(4, 4)
    covariance: Array = _unknown(6, 6)
    points: PointMatches = field(default_factory=PointMatches)
    keypoint_sigma_px: float = 1.0  # the inliers' noise, for a keypoint of scale 1
    lines: LineMatches = field(default_factory=LineMatches)
    constraint: PoseConstraint = field(default_factory=PoseConstraint)  # from a cloud
    visible_lines: Array = _rows(2, 3)  # for drawing
    map_sigma: Array = _unknown(2)

    @property
    def has_pose(self) -> bool:
        return self.evidence is not Evidence.NONE


@dataclass(frozen=True, eq=False)
class Odometry:
    T_odom_imu: Array
    covariance: Array
    twist: Array  # linear, then angular velocity, in the IMU frame
    twist_covariance: Array
    biases: Array  # gyroscope, then accelerometer
    time_offset_s: float  # the IMU's clock less the camera's
    # Not zero while one camera at a steady speed must assume its scale. The covariances include it.
    scale_sigma: float = 0.0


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
    changes: tuple[StatusChange, ...] = ()  # since the last estimate

    def bookmark(self) -> "Bookmark | None":
        if self.odometry is None:
            return None
        T_map_imu = np.full((4, 4), np.nan) if self.T_map_imu is None else self.T_map_imu
        speed = float(np.linalg.norm(self.odometry.twist[:3]))
        return Bookmark(self.stamp_ns, self.odometry.T_odom_imu, T_map_imu, speed)


@dataclass(frozen=True, eq=False)
class Bookmark:
    """Where a fuser was, so that another can carry on from there."""

    stamp_ns: int
    T_odom_imu: Array = _unknown(4, 4)
    T_map_imu: Array = _unknown(4, 4)
    speed: float = 0.0
