"""Writes a rig as Kalibr's camchain-imucam file.

Kalibr takes every top-level key for a camera, so all that it does not know goes inside `cam0`.
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ...geometry import Camera, Rig, invert
from ..euroc_layout import CAMERA_FOLDERS
from .extras import imu_content, timing_content
from .lens import EXACT_KEY, lens_content
from .sigmas import SIGMAS_KEY, sigmas_content

_KALIBR_MODELS = "radtan", "equidistant", "fov", "omni", "ds", "eucm"
_TERMS_KEY = "distortion_coeffs"
_TOLERATED_MISS_PX = 5.0  # for staying with the model that more tools read
_SMALL_TERM = 1e-6  # a large one would make a fisheye fold


class _Dumper(yaml.SafeDumper):
    """Rows of numbers on one line and all else in blocks, as Kalibr writes."""

    def represent_list(self, data: Any) -> yaml.SequenceNode:
        is_flat = not any(isinstance(each, list) for each in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, is_flat)

    def ignore_aliases(self, data: Any) -> bool:
        return True


_Dumper.add_representer(list, _Dumper.represent_list)


def _fitted(camera: Camera, model: str) -> tuple[float, Camera]:
    """The four terms of that model that best match the camera over its image, and their miss."""
    bearings = camera.view_bearings
    none, *each = (
        replace(camera, model=model, distortion=terms).project(bearings).ravel()
        for terms in (np.zeros(4), *np.eye(4) * _SMALL_TERM)
    )
    wanted = camera.project(bearings).ravel()
    terms = np.linalg.lstsq((each - none).T / _SMALL_TERM, wanted - none, rcond=None)[0]
    fitted = replace(camera, model=model, distortion=terms)
    return float(np.abs(fitted.project(bearings).ravel() - wanted).max()), fitted


def _lens_content(camera: Camera) -> dict[str, Any]:
    """A lens that Kalibr lacks is written beside the nearest that it has."""
    exact = lens_content(camera, _TERMS_KEY)
    if camera.model in _KALIBR_MODELS and len(exact[_TERMS_KEY]) <= 4:
        return exact
    miss_px, nearest = _fitted(camera, "radtan")
    if miss_px > _TOLERATED_MISS_PX:
        nearest = min((miss_px, nearest), _fitted(camera, "equidistant"), key=itemgetter(0))[1]
    kept = {key: exact[key] for key in ("distortion_model", _TERMS_KEY)}
    return lens_content(nearest, _TERMS_KEY) | {EXACT_KEY: kept}


def _camera_content(rig: Rig, index: int) -> dict[str, Any]:
    camera, name = rig.cameras[index], CAMERA_FOLDERS[index]
    content: dict[str, Any] = {"T_cam_imu": invert(camera.T_imu_camera).tolist()}
    if index:
        content["T_cn_cnm1"] = (invert(camera.T_imu_camera) @ rig.lead.T_imu_camera).tolist()
    return content | {
        "cam_overlaps": [k for k in range(len(rig.cameras)) if k != index],
        **_lens_content(camera),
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
