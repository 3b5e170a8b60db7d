"""The calibrated sensors of one robot."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from .._base import Array
from .camera import Camera
from .transforms import invert

# The groups of values in a calibration, and how many each has.
CLOCK, READOUT, SCALE = "clock offset", "readout", "accelerometer scale"
MOUNT_PLACE, MOUNT_TURN = "camera-IMU translation", "camera-IMU rotation"
LENSES, STEREO = ("intrinsics", "right intrinsics"), "stereo transform"
GROUP_SIZES = {CLOCK: 1, READOUT: 1, SCALE: 3, MOUNT_PLACE: 3, MOUNT_TURN: 3, STEREO: 6}
GROUP_SIZES |= dict.fromkeys(LENSES, 6)
Sigmas = Mapping[str, tuple[float, ...]]
EXACT = {group: (1e-5,) * size for group, size in GROUP_SIZES.items()}  # a file needs σ > 0
UNKNOWN_MOUNT = {MOUNT_PLACE: (0.1,) * 3, MOUNT_TURN: (math.pi,) * 3}


def lens_group(camera: int) -> str:
    return LENSES[camera] if camera < len(LENSES) else f"intrinsics of camera {camera}"


def place_group(camera: int) -> str:
    """The group of a further camera's pose against the lead camera's."""
    return STEREO if camera == 1 else f"transform of camera {camera}"


@dataclass(frozen=True)
class ImuNoise:
    """Continuous-time densities in Kalibr's units. The defaults suit a common MEMS IMU."""

    gyroscope_noise_density: float = 2e-4
    gyroscope_random_walk: float = 2e-5
    accelerometer_noise_density: float = 2e-3
    accelerometer_random_walk: float = 3e-3


@dataclass(frozen=True, eq=False)
class Rig:
    """Cameras and an IMU. The IMU's clock reads image stamp + `time_offset_s`."""

    cameras: tuple[Camera, ...]
    imu_noise: ImuNoise = field(default_factory=ImuNoise)
    time_offset_s: float = 0.0
    image_topics: tuple[str, ...] = ()
    readout_s: float = 0.0  # of a rolling shutter, from the top row to the bottom one
    accelerometer_scale: tuple[float, ...] = (1.0, 1.0, 1.0)  # times a reading is the true force
    # For the groups that state them: translations and rotations along the IMU's axes, and lenses
    # as `Camera.intrinsics`.
    sigmas: Sigmas = field(default_factory=dict)

    @property
    def lead(self) -> Camera:
        """The camera whose stamps are the frames', and whose keyframes ask the map."""
        return self.cameras[0]

    @property
    def lacks_mount(self) -> bool:
        return self.sigmas.get(MOUNT_TURN) == UNKNOWN_MOUNT[MOUNT_TURN]

    def in_use(self, use_stereo: bool) -> "Rig":
        return self if use_stereo else self.mono()

    def mono(self) -> "Rig":
        return replace(self, cameras=self.cameras[:1], image_topics=self.image_topics[:1])

    def remounted(self, T_imu_camera: Array) -> "Rig":
        """The rig with its lead camera there, and all others moved with it."""
        move = T_imu_camera @ invert(self.lead.T_imu_camera)
        cameras = (replace(each, T_imu_camera=move @ each.T_imu_camera) for each in self.cameras)
        return replace(self, cameras=tuple(cameras))

    def camera_poses(self, T_world_imu: Array) -> Array:
        """T_world_camera for (n, 4, 4) IMU poses; row i * cameras + c is camera c at pose i."""
        mounts = np.array([camera.T_imu_camera for camera in self.cameras])
        return (T_world_imu[:, None] @ mounts).reshape(-1, 4, 4)
