"""Writes a rig as Kalibr's camchain-imucam file.

Kalibr takes every top-level key for a camera, so all that it does not know goes inside `cam0`.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ..._types import Array
from ...geometry import Camera, Rig, invert
from ..euroc_layout import CAMERA_FOLDERS
from .extras import imu_content, timing_content
from .lens import FIVE_TERMS_KEY
from .sigmas import SIGMAS_KEY, sigmas_content


class _Dumper(yaml.SafeDumper):
    """Rows of numbers on one line and all else in blocks, as Kalibr writes."""

    def represent_list(self, data: Any) -> yaml.SequenceNode:
        is_flat = not any(isinstance(each, list) for each in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, is_flat)

    def ignore_aliases(self, data: Any) -> bool:
        return True


_Dumper.add_representer(list, _Dumper.represent_list)


def _four_terms(camera: Camera) -> Array:
    """Those that best stand in for five over the image, since Kalibr has no k3."""
    grid = np.mgrid[0:1:21j, 0:1:21j].reshape(2, -1).T * [camera.width - 1, camera.height - 1]
    points = camera.to_normalized(grid)
    none, *each, whole = (
        replace(camera, distortion=terms).to_pixels(points).ravel()
        for terms in (np.zeros(4), *np.eye(4), camera.distortion)
    )
    return np.linalg.lstsq((each - none).T, whole - none, rcond=None)[0]


def _camera_content(rig: Rig, index: int) -> dict[str, Any]:
    camera, name = rig.cameras[index], CAMERA_FOLDERS[index]
    content: dict[str, Any] = {"T_cam_imu": invert(camera.T_imu_camera).tolist()}
    if index:
        content["T_cn_cnm1"] = (invert(camera.T_imu_camera) @ rig.cameras[0].T_imu_camera).tolist()
    has_k3 = camera.distortion[4:].any()
    terms = _four_terms(camera) if has_k3 else camera.distortion[:4].astype(float)
    return content | {
        "cam_overlaps": [k for k in range(len(rig.cameras)) if k != index],
        "camera_model": "pinhole",
        "intrinsics": camera.intrinsics[:4].tolist(),
        "distortion_model": camera.model,
        "distortion_coeffs": terms.tolist(),
        **({FIVE_TERMS_KEY: camera.distortion.tolist()} if has_k3 else {}),
        "resolution": [int(camera.width), int(camera.height)],
        "rostopic": (*rig.image_topics, "", "")[index] or f"/{name}/image_raw",
        **timing_content(rig),
    }


def write_kalibr(path: str | Path, rig: Rig, comments: Sequence[str] = ()) -> None:
    """An earlier file stays until this one is whole."""
    cameras = [_camera_content(rig, index) for index in range(len(rig.cameras))]
    cameras[0]["imu0"] = imu_content(rig)
    for index, camera in enumerate(cameras):
        if sigmas := sigmas_content(rig, index):
            camera[SIGMAS_KEY] = sigmas
    content = dict(zip(CAMERA_FOLDERS, cameras, strict=False))
    # Plain ASCII, which Python 2's and OpenCV's readers take under any locale.
    lines = "\n".join(comments).replace("°", " deg").replace("±", "+-").splitlines()
    head = "".join(f"# {line}\n" for line in lines).encode("ascii", "replace")
    text = yaml.dump(content, Dumper=_Dumper, sort_keys=False, width=1000)
    path = Path(path).resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.unfinished")
    try:
        draft.write_bytes(head + text.encode())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
