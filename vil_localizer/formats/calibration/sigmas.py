"""The `sigmas` entry of a camera in a calibration file, in the units of the file's own values."""

import difflib
import logging
from collections.abc import Sequence

import numpy as np

from ..._base import Array
from ...geometry import CLOCK, LENSES, MOUNT_PLACE, MOUNT_TURN, READOUT, SCALE, STEREO, Rig, Sigmas
from .section import Section

_log = logging.getLogger(__name__)
SIGMAS_KEY = "sigmas"
_LENS_KEYS = {"intrinsics": 4, "distortion_coeffs": 2}
# For each group: its camera, and its keys with their lengths.
_LAYOUT = {
    MOUNT_PLACE: (0, {"T_cam_imu_translation": 3}),
    MOUNT_TURN: (0, {"T_cam_imu_rotation": 3}),
    LENSES[0]: (0, _LENS_KEYS),
    CLOCK: (0, {"timeshift_cam_imu": 1}),
    READOUT: (0, {"line_delay": 1}),
    SCALE: (0, {"accelerometers_M": 3}),
    STEREO: (1, {"T_cn_cnm1_translation": 3, "T_cn_cnm1_rotation": 3}),
    LENSES[1]: (1, _LENS_KEYS),
}


def _unit(group: str, rows: int) -> int:
    return rows if group == READOUT else 1


def _positive(section: Section, key: str, size: int) -> Array:
    values = np.broadcast_to(section.numbers(key, *sorted({1, size})), size)
    if values.min() <= 0:
        raise section.error(f"'{key}' must be positive")
    return values


def _warn_of_unknown_keys(section: Section, camera: int) -> None:
    known = [key for index, keys in _LAYOUT.values() if index == camera for key in keys]
    for key in section.content if isinstance(section.content, dict) else ():
        if key not in known:
            near = difflib.get_close_matches(str(key), known, n=1)
            hint = f"; did you mean '{near[0]}'?" if near else ""
            _log.warning("%s: '%s' is not known, and is ignored%s", section.place, key, hint)


def read_sigmas(cameras: Sequence[Section], rows: int) -> Sigmas:
    """One number may stand for all of a key's."""
    found = {}
    for index, camera in enumerate(cameras):
        if camera.has(SIGMAS_KEY):
            _warn_of_unknown_keys(camera.part(SIGMAS_KEY), index)
    for group, (index, keys) in _LAYOUT.items():
        if index < len(cameras) and cameras[index].has(SIGMAS_KEY):
            section = cameras[index].part(SIGMAS_KEY)
            if any(map(section.has, keys)):
                values = np.concatenate([_positive(section, *each) for each in keys.items()])
                found[group] = tuple((values * _unit(group, rows)).tolist())
    return found


def sigmas_content(rig: Rig, camera: int) -> dict[str, float | list[float]]:
    content: dict[str, float | list[float]] = {}
    for group, (index, keys) in _LAYOUT.items():
        if index == camera and group in rig.sigmas:
            unit = _unit(group, rig.lead.height)
            values = [float(f"{sigma / unit:.3g}") for sigma in rig.sigmas[group]]
            for key, size in keys.items():
                content[key], values = values[:size] if size > 1 else values[0], values[size:]
    return content
