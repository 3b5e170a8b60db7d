"""A wheeled robot in a rendered room, and the bag that it would record beside a 2D SLAM."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from vil_localizer._base import NS_PER_S, Array
from vil_localizer.formats import Recording
from vil_localizer.geometry import (
    OPTICAL_AXES,
    Camera,
    Rig,
    Trajectory,
    exp_rotation,
    invert,
    make_transform,
    yaw_rotation,
)
from vil_localizer.messages import ImuSample, WheelSample
from vil_localizer.simulation.motion import Path as PathOfImu
from vil_localizer.simulation.motion import measure, wobble
from vil_localizer.simulation.record import record
from vil_localizer.simulation.scene import Panel, frames_of, room

from .bags import BagWriter

T_BASE_IMU = make_transform(OPTICAL_AXES, np.array([0.2, 0.03, 0.45]))  # a RealSense's axes
_CLEARANCE = 0.6
_SPEED = 0.6


def robot_rig(stereo: bool) -> Rig:
    K = np.array([[385.0, 0, 320], [0, 385.0, 240], [0, 0, 1]])
    mounts = [make_transform(np.eye(3), np.array([x, 0.005, 0.012])) for x in (-0.03, 0.065)]
    return Rig(tuple(Camera(K, 640, 480, "radtan", np.zeros(4), T) for T in mounts[: 1 + stereo]))


def lap(seed: int) -> PathOfImu:
    """Round the room in about 25 s, weaving, on a floor that rocks the robot a little."""
    rng = np.random.default_rng([seed, 7])
    start, radius = rng.uniform(0, 2 * np.pi), rng.uniform(2.1, 2.5)
    rocking = wobble(rng, [0.004, 0.004, 0.001, 0.25])

    def place(t: Array) -> Array:
        angle = start + _SPEED * (t + rocking(t)[:, 3]) / radius
        reach = radius + 0.25 * np.sin(3 * angle + seed)
        return np.column_stack([reach * np.cos(angle), 0.5 + reach * np.sin(angle)])

    def poses(t: Array) -> Array:
        ahead, rock = place(t + 0.01) - place(t - 0.01), rocking(4 * t)
        angles = np.column_stack([np.arctan2(ahead[:, 1], ahead[:, 0]), rock[:, :2]])
        R = Rotation.from_euler("ZYX", angles).as_matrix()
        return make_transform(R, np.column_stack([place(t), rock[:, 2]])) @ T_BASE_IMU

    return poses


def cleared_room(seed: int) -> list[Panel]:
    """Without the furniture that stands in the way of any lap."""
    panels = room(seed)
    kept = panels[:6]
    for first in range(6, len(panels), 5):
        top = frames_of(panels[first + 4 : first + 5])[0]
        distance = np.linalg.norm((top[0] + top[1:].sum(axis=0) / 2)[:2] - [0, 0.5])
        if abs(distance - 2.3) > 0.8 + _CLEARANCE:
            kept += panels[first : first + 5]
    return kept


def render_drive(
    folder: Path, scene: int, seed: int, duration_s: float, rate_hz: float, stereo: bool
) -> None:
    rig = robot_rig(stereo)
    motion = measure(lap(seed), duration_s, rig.imu_noise, seed)
    record(folder, cleared_room(scene), rig, motion, seed, rate_hz)


@dataclass(frozen=True)
class Slam:
    """How far off a 2D SLAM and the robot's description are."""

    metres: float = 0.03  # on each axis
    degrees: float = 1.0
    mount_degrees: float = 1.0
    mount_metres: float = 0.01
    closure: float = 0.0  # drift that grows, until a loop closes at 70% of the drive
    seed: int = 0

    def stated_mount(self) -> Array:
        turn, shift = (v / np.linalg.norm(v) for v in self._rng(0).normal(size=(2, 3)))
        turn = exp_rotation(np.radians(self.mount_degrees) * turn)
        return T_BASE_IMU @ make_transform(turn, self.mount_metres * shift)

    def transforms(self, true_imu: Trajectory) -> tuple[Trajectory, Trajectory]:
        """T_map_odom, which jumps twice a second, and T_odom_base, which drifts. Both at 50 Hz."""
        stamps = true_imu.stamps_ns[::4]
        base, rng = true_imu.poses[::4] @ invert(T_BASE_IMU), self._rng(1)
        flat = _planar(base[:, :2, 3], np.arctan2(base[:, 1, 0], base[:, 0, 0]))
        odometry = [np.eye(4)]
        for step in invert(flat[:-1]) @ flat[1:]:
            turn = 1.03 * np.arctan2(step[1, 0], step[0, 0])
            odometry.append(odometry[-1] @ _planar(1.02 * step[None, :2, 3], np.array([turn]))[0])
        fixes = np.arange(0, len(stamps), 25)
        errors = rng.normal(size=(len(fixes), 3))
        for k in range(1, len(errors)):
            errors[k] = 0.7 * errors[k - 1] + np.sqrt(1 - 0.7**2) * errors[k]
        errors *= [self.metres, self.metres, np.radians(self.degrees)]
        drift = np.linspace(0, 1 / 0.7, len(fixes))
        errors[:, 0] += self.closure * np.where(drift < 1, drift, 0)
        yaws = np.arctan2(flat[fixes, 1, 0], flat[fixes, 0, 0]) + errors[:, 2]
        fixed = _planar(flat[fixes, :2, 3] + errors[:, :2], yaws)
        corrections = fixed @ invert(np.array(odometry)[fixes])
        return (
            Trajectory(stamps, corrections[np.arange(len(stamps)) // 25]),
            Trajectory(stamps, np.array(odometry)),
        )

    def imu_poses(self, true_imu: Trajectory) -> Trajectory:
        corrections, odometry = self.transforms(true_imu)
        poses = corrections.poses @ odometry.poses @ self.stated_mount()
        return Trajectory(odometry.stamps_ns, poses)

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose])


def _planar(positions: Array, yaws: Array) -> Array:
    rotations = np.array([yaw_rotation(yaw) for yaw in yaws])
    return make_transform(rotations, np.column_stack([positions, 0 * yaws]))


def write_bag(path: Path, drive: Recording, slam: Slam, with_map: bool = True) -> None:
    """The drive's sensors and CameraInfo, with the wheels and TF of a robot under Nav2."""
    rig, (corrections, odometry) = drive.calibration(), slam.transforms(drive.reference_poses())
    start = int(odometry.stamps_ns[0])
    with BagWriter(path) as bag:
        lift = make_transform(np.eye(3), np.array([0, 0, 0.1]))
        bag.static_transform(start, "base_footprint", "base_link", lift)
        bag.static_transform(start, "base_link", "imu", invert(lift) @ slam.stated_mount())
        for k, camera in enumerate(rig.cameras, 1):
            bag.static_transform(start, "imu", f"infra{k}", camera.T_imu_camera)
            bag.camera_info(f"/camera/infra{k}/camera_info", start, f"infra{k}", camera)
        for k, stamp in enumerate(odometry.stamps_ns.tolist()):
            bag.transform(stamp, "odom", "base_footprint", odometry.poses[k])
            if with_map:
                bag.transform(stamp, "map", "odom", corrections.poses[k])
        ends, steps = odometry.stamps_ns, invert(odometry.poses[:-1]) @ odometry.poses[1:]
        for stamp, span_ns, step in zip(ends[1:].tolist(), np.diff(ends), steps, strict=True):
            moved = np.array([step[0, 3], np.arctan2(step[1, 0], step[0, 0])])
            bag.wheels("/odom", WheelSample(stamp, *moved * NS_PER_S / span_ns), "base_footprint")
        for event in drive.events():
            if isinstance(event, ImuSample):
                bag.imu("/camera/imu", event, "imu")
                continue
            for k, load in enumerate((event.load_image, event.load_right_image), 1):
                if load is not None:
                    bag.image(f"/camera/infra{k}/image_raw", event.stamp_ns, load())


def distances_to_surfaces(points: Array, panels: list[Panel]) -> Array:
    frames = frames_of(panels)
    low, high = frames[:, 0], frames.sum(axis=1)
    return np.linalg.norm(np.clip(points[:, None], low, high) - points[:, None], axis=2).min(axis=1)
