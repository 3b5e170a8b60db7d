"""Writes a recording in the EuRoC folder layout."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import yaml

from ..._base import Array
from ...errors import InputError
from ...geometry import Camera, Rig, Trajectory, quaternion_of
from ...messages import Frame, ImuSample, WheelSample
from ..calibration import imu_content, lens_content, timing_content
from ..euroc_layout import CAMERA_FOLDERS, IMU_FOLDER, REFERENCE_TABLE, WHEEL_FOLDER

_JPEG = [cv2.IMWRITE_JPEG_QUALITY, 92]


def _write_sensor(folder: Path, T_imu_sensor: Array, content: dict[str, Any]) -> None:
    folder.mkdir(parents=True)
    mount = {"T_BS": {"rows": 4, "cols": 4, "data": T_imu_sensor.ravel().tolist()}}
    (folder / "sensor.yaml").write_text(yaml.safe_dump(content | mount, default_flow_style=None))


def _camera_content(camera: Camera) -> dict[str, Any]:
    content = {"sensor_type": "camera", **lens_content(camera, "distortion_coefficients")}
    if content["distortion_model"] == "radtan":
        content["distortion_model"] = "radial-tangential"
    return content


def _write_table(path: Path, header: str, rows: Iterable[Iterable[object]]) -> None:
    path.parent.mkdir(exist_ok=True)
    with path.open("w", encoding="utf-8") as file:
        file.write(f"#timestamp [ns],{header}\n")
        file.writelines(",".join(map(str, row)) + "\n" for row in rows)


def write_euroc(
    path: Path,
    rig: Rig,
    frames: Iterable[Frame],
    imu: Iterable[ImuSample],
    poses: Trajectory | None,
) -> None:
    if path.is_file() or (path.exists() and any(path.iterdir())):
        raise InputError(f"{path}: exists already; choose a new or empty folder")
    root = path / "mav0"
    folders = [root / name for name in CAMERA_FOLDERS[: len(rig.cameras)]]
    _write_sensor(root / IMU_FOLDER, np.eye(4), {"sensor_type": "imu", **imu_content(rig)})
    readings = ([s.stamp_ns, *s.angular_velocity.tolist(), *s.acceleration.tolist()] for s in imu)
    _write_table(root / IMU_FOLDER / "data.csv", "w_x,w_y,w_z,a_x,a_y,a_z", readings)
    if poses is not None:
        table = np.hstack(
            [poses.positions, np.roll(quaternion_of(poses.poses), 1, axis=1)]
        ).tolist()
        rows = ([stamp, *row] for stamp, row in zip(poses.stamps_ns.tolist(), table, strict=True))
        _write_table(root / REFERENCE_TABLE, "p_x,p_y,p_z,q_w,q_x,q_y,q_z", rows)
    timing = {key: value for key, value in timing_content(rig).items() if value}
    for folder, camera in zip(folders, rig.cameras, strict=True):
        _write_sensor(folder, camera.T_imu_camera, _camera_content(camera) | timing)
        (folder / "data").mkdir()
    names = []
    for frame in frames:
        names.append((frame.stamp_ns, f"{frame.stamp_ns}.jpg"))
        for folder, image in zip(folders, (frame.image, frame.right_image), strict=False):
            assert image is not None
            (folder / "data" / names[-1][1]).write_bytes(
                cv2.imencode(".jpg", image, _JPEG)[1].tobytes()
            )
    for folder in folders:
        _write_table(folder / "data.csv", "filename", names)


def write_wheels(path: Path, T_imu_base: Array, samples: Iterable[WheelSample]) -> None:
    """Add them to a folder that `write_euroc` made."""
    folder = path / "mav0" / WHEEL_FOLDER
    _write_sensor(folder, T_imu_base, {"sensor_type": "wheels"})
    rows = ((sample.stamp_ns, sample.speed, sample.yaw_rate) for sample in samples)
    _write_table(folder / "data.csv", "speed [m/s],yaw rate [rad/s]", rows)
