"""The calibration: from its file, or else from CameraInfo and TF.

`features` assembles it and latches it for the other nodes. They latch it in turn, since a driver
may send its CameraInfo only once, and `features` may be restarted.
"""

from dataclasses import astuple, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import rclpy
from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu, PointCloud2

from ..._base import Array, empty_rows
from ...errors import InputError
from ...formats.calibration import (
    RigAssembly,
    UnmountedRig,
    camera_info_topic,
    read_calibration_parts,
)
from ...geometry import GROUP_SIZES, LENS_MODELS, Camera, ImuNoise, Rig
from .. import topics
from .base import StageNode
from .codec import encode
from .sensor_input import SensorInput
from .tf import TfListener

_MODELS = list(LENS_MODELS)
_MOST_TERMS = max(len(model.names) for model in LENS_MODELS.values())


@dataclass(frozen=True, eq=False)
class _RigRecord:
    stamp_ns: int
    matrices: Array = empty_rows(3, 3)
    sizes: Array = empty_rows(2, dtype=np.int64)
    models: Array = empty_rows(dtype=np.int64)  # places in LENS_MODELS
    distortions: Array = empty_rows(_MOST_TERMS)
    mounts: Array = empty_rows(4, 4)
    imu_noise: Array = empty_rows()
    time_offset_s: float = 0.0
    readout_s: float = 0.0
    accelerometer_scale: Array = field(default_factory=lambda: np.ones(3))
    sigmas: Array = empty_rows(6)  # a row for each group, filled up with zeros

    @staticmethod
    def of(rig: Rig) -> "_RigRecord":
        cameras = rig.cameras
        return _RigRecord(
            0,
            np.array([camera.K for camera in cameras]),
            np.array([(camera.width, camera.height) for camera in cameras]),
            np.array([_MODELS.index(camera.model) for camera in cameras]),
            np.array(
                [(*camera.distortion, *[0.0] * _MOST_TERMS)[:_MOST_TERMS] for camera in cameras]
            ),
            np.array([camera.T_imu_camera for camera in cameras]),
            np.array(astuple(rig.imu_noise)),
            rig.time_offset_s,
            rig.readout_s,
            np.array(rig.accelerometer_scale),
            np.array([(*rig.sigmas.get(group, ()), *[0.0] * 6)[:6] for group in GROUP_SIZES]),
        )

    def agrees_with(self, rig: Rig) -> bool:
        """In the cameras that both have, since a node may use the first alone."""
        count = min(len(self.matrices), len(rig.cameras))
        own, other = (
            astuple(_RigRecord.of(replace(each, cameras=each.cameras[:count])))
            for each in (self.rig(), rig)
        )
        return all(map(np.allclose, own, other))

    def rig(self) -> Rig:
        columns = (
            self.matrices,
            self.sizes.tolist(),
            [_MODELS[index] for index in self.models],
            self.distortions,
            self.mounts,
        )
        cameras = tuple(
            Camera(K, w, h, model, D[: len(LENS_MODELS[model].names)], T)
            for K, (w, h), model, D, T in zip(*columns, strict=True)
        )
        return Rig(
            cameras,
            ImuNoise(*self.imu_noise.tolist()),
            self.time_offset_s,
            readout_s=self.readout_s,
            accelerometer_scale=tuple(self.accelerometer_scale.tolist()),
            sigmas={
                group: tuple(row[:size].tolist())
                for (group, size), row in zip(GROUP_SIZES.items(), self.sigmas, strict=False)
                if row.any()
            },
        )


def latch_rig(node: Node, rig: Rig) -> None:
    publisher = node.create_publisher(PointCloud2, topics.RIG, topics.LATCHED)
    publisher.publish(encode(_RigRecord.of(rig)))


class _SensorSurvey:
    """Listens to the drivers until they have told all."""

    def __init__(self, node: StageNode, known: UnmountedRig) -> None:
        config, self._tf = node.config, TfListener(node)
        imu_topic = config.imu_topic or topics.IMU
        is_stereo = config.use_stereo and (config.right_image_topic or len(known.lenses) == 2)
        cameras = topics.image_topics(config)[: 2 if is_stereo else 1]
        self._assembly = RigAssembly(known, cameras, imu_topic)
        self._inputs = [SensorInput(node, imu_topic, (Imu,), 1, self._on_imu)]
        for index, topic in enumerate(self._assembly.image_topics):
            if self._assembly.needs_camera_info:
                on_info = partial(self._assembly.add_camera_info, index)
                info = camera_info_topic(topic)
                self._inputs.append(
                    SensorInput(node, info, (CameraInfo,), 1, on_info, wants_history=True)
                )
            if index or not self._assembly.needs_camera_info:
                on_image = partial(self._on_image, index)
                self._inputs.append(SensorInput(node, topic, (Image, CompressedImage), 1, on_image))

    def _on_imu(self, message: Imu) -> None:
        self._assembly.imu_frame = message.header.frame_id

    def _on_image(self, index: int, message: Any) -> None:
        self._assembly.camera_frames[index] = message.header.frame_id

    def rig(self) -> Rig:
        self._tf.refresh()
        return self._assembly.rig(self._tf.look_up)

    def close(self) -> None:
        self._tf.close()
        for each in self._inputs:
            each.close()


def _chosen_topics(node: StageNode) -> list[str]:
    """Each image topic as it is set or remapped; empty if it is our default."""
    names = topics.image_topics(node.config)[: 1 + node.config.use_stereo]
    full = (node.resolve_topic_name(name) for name in names)
    defaults = (
        node.resolve_topic_name(n, only_expand=True) for n in (topics.IMAGE, topics.RIGHT_IMAGE)
    )
    return ["" if name == default else name for name, default in zip(full, defaults, strict=False)]


def await_rig(node: StageNode, asks_drivers: bool = False) -> Rig:
    """Blocks until the calibration is whole. Meanwhile the diagnostics say what is missing."""
    parts = read_calibration_parts(node.paths["calib"], topics=_chosen_topics(node))
    if isinstance(parts, Rig):
        if asks_drivers:
            latch_rig(node, parts)
        return parts.in_use(node.config.use_stereo)
    found: list[Rig] = []

    def on_rig(record: _RigRecord) -> None:
        if not found:
            found.append(record.rig())
        elif not record.agrees_with(found[0]):
            node.lasting_fault = "the calibration has changed; restart all four nodes together"

    node.listen(topics.RIG, _RigRecord, on_rig, topics.LATCHED)
    survey = _SensorSurvey(node, parts) if asks_drivers else None
    node.lasting_fault = "no calibration yet; see the diagnostics of the features node"
    while not found:
        try:
            found += [survey.rig()] if survey else []
        except InputError as missing:
            node.lasting_fault = (
                f"{missing}; start its publisher, or set calib to a whole calibration"
            )
        rclpy.spin_once(node, timeout_sec=0.1)
    if survey:
        survey.close()
    node.lasting_fault = ""
    latch_rig(node, found[0])
    return found[0].in_use(node.config.use_stereo)
