"""Makes a map from a COLMAP model: its poses and images, described with our own features."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from ...._base import Array, Progress, require, silent
from ....config import Config
from ....errors import InputError
from ....features import Describer
from ....formats import ModelImage, read_colmap
from ....formats.recordings import read_image
from ....geometry import (
    Rig,
    Trajectory,
    fit_similarity,
    level_rotation,
    make_transform,
    merged,
    nearest_rotation,
)
from ....maps import Map, check_writable
from ....messages import Frame
from ...models import Features
from ..posed import map_from_posed
from ..saving import save_visual_map
from ..views import KEYPOINT_SURPLUS, Keyframe, describe_views
from .model_rig import ModelRig

_log = logging.getLogger(__name__)
_MAX_AREA_PX2 = 1280 * 720


def _frame_from_poses(model_rig: ModelRig, poses: Trajectory) -> tuple[Array, float]:
    stamped = [
        image
        for image in model_rig.leading
        if image.stamp_ns is not None and poses.covers(np.array([image.stamp_ns]))[0]
    ]
    if len(stamped) < 3:
        raise InputError("under three images have a pose; their file names must be their stamps")
    own = np.array([image.T_model_camera for image in stamped])
    given = poses.at(np.array([image.stamp_ns for image in stamped])) @ model_rig.T_imu_camera
    T, scale = fit_similarity(own[:, :3, 3], given[:, :3, 3], with_scale=True)
    spreads = np.linalg.svd(given[:, :3, 3] - given[:, :3, 3].mean(axis=0), compute_uv=False)
    if spreads[1] < 0.05 * spreads[0]:  # a straight path leaves the roll to the orientations
        R = nearest_rotation((given[:, :3, :3] @ own[:, :3, :3].transpose(0, 2, 1)).sum(axis=0))
        T = make_transform(R, given[:, :3, 3].mean(axis=0) - scale * R @ own[:, :3, 3].mean(axis=0))
    return T, scale


def _frame_from_hints(
    images: Sequence[ModelImage], scale: float | None, up: Array | None
) -> tuple[Array, float]:
    if scale is None:
        _log.warning(
            "no --scale or --poses: one unit is taken as a metre; if it is not, "
            "localization will fail"
        )
    elif not 0 < scale < math.inf:
        raise InputError("--scale must be positive")
    if up is None:
        _log.warning(
            "no --up or --poses: up is guessed from the images' tops; over a degree "
            "off, localization suffers"
        )
        up = -np.mean([image.T_model_camera[:3, 1] for image in images], axis=0)
    if not np.linalg.norm(up) > 0:
        raise InputError("--up must not be the zero vector")
    return make_transform(level_rotation(up), np.zeros(3)), scale or 1.0


def _keyframe(
    image: ModelImage,
    index: int,
    folder: Path,
    T_map_camera: Array,
    describer: Describer,
    count: int,
) -> Keyframe:
    pixels, camera = read_image(folder / image.name), image.camera
    if pixels.shape != (camera.height, camera.width):
        raise InputError(
            f"{folder / image.name}: is not {camera.width}x{camera.height}, as the model says"
        )
    if (shrink := math.sqrt(_MAX_AREA_PX2 / pixels.size)) < 1:
        pixels = cv2.resize(pixels, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
        K = (
            np.array([[shrink, 0, (shrink - 1) / 2], [0, shrink, (shrink - 1) / 2], [0, 0, 1]])
            @ camera.K
        )
        camera = replace(camera, K=K, width=pixels.shape[1], height=pixels.shape[0])
    stamp_ns = index if image.stamp_ns is None else image.stamp_ns
    return Keyframe(
        stamp_ns,
        T_map_camera,
        describe_views(Frame(stamp_ns, pixels), T_map_camera, Rig((camera,)), describer, count),
    )


def import_colmap(
    model: str | Path,
    images: str | Path,
    path: str | Path,
    *,
    scale: float | None = None,
    up: Array | None = None,
    poses: Trajectory | None = None,
    rig: Rig | None = None,
    progress: Progress = silent,
    features: str | None = None,
) -> Map:
    """`scale` is metres in a model unit, and `up` a direction in the model.

    Or `poses` give both, and the frame: the left camera's poses, or with a `rig` the IMU's.
    A stereo `rig` gives the scale of a model that has both cameras' images.
    """
    check_writable(Path(path))
    require("gtsam", "mapping")
    if poses is not None and (scale is not None or up is not None):
        raise InputError("give either --poses, or --scale and --up")
    chosen = Features.named(features)
    found = read_colmap(Path(model))
    model_rig = ModelRig(found, rig)
    if poses is None:
        T, scale = _frame_from_hints(found, model_rig.scale if scale is None else scale, up)
    else:
        T, scale = _frame_from_poses(model_rig, poses)
    keyframes, count = [], KEYPOINT_SURPLUS * Config().max_keypoints
    for index, image in enumerate(progress(found, "Describing images")):
        T_map_camera = T @ make_transform(
            image.T_model_camera[:3, :3], scale * image.T_model_camera[:3, 3]
        )
        keyframes.append(
            _keyframe(image, index, Path(images), T_map_camera, chosen.describer, count)
        )
    visual, leading = map_from_posed(keyframes, progress), set(model_rig.leading)
    rows = [image in leading for image in found]
    way = Trajectory(visual.points.keyframe_stamps_ns[rows], visual.points.keyframe_poses[rows])
    save_visual_map(Path(path), chosen.recorded_in(replace(visual, trajectory=merged([way]))))
    return Map(path)
