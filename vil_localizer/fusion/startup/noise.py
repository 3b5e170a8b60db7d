"""Checks the IMU's stated noise against its samples.

Motion and vibration add to some frequencies, and white noise to all. So the quietest band of the
quietest axis shows about the most that the white noise can be.
"""

import math
from dataclasses import astuple

import numpy as np
from numpy import fft  # or numpy would import it in the middle of a frame

from ..._base import Array
from ...geometry import ImuNoise

_SEGMENT = 16
LEAST_SAMPLES = 3 * _SEGMENT
_MOTION_HZ = 20.0  # a slower IMU has no band free of motion


def noise_floors(samples: Array) -> Array | None:
    """Densities of the gyroscope and the accelerometer, from rows of `ImuBuffer.between`."""
    rate_hz = (len(samples) - 1) / np.ptp(samples[:, 0])
    bands = np.flatnonzero(fft.rfftfreq(_SEGMENT, 1 / rate_hz)[:-1] > _MOTION_HZ)
    if len(bands) == 0:
        return None
    segments = np.lib.stride_tricks.sliding_window_view(samples[:, 1:], _SEGMENT, axis=0)
    segments, taper = segments[:: _SEGMENT // 2], np.hanning(_SEGMENT + 1)[:-1]
    spectra = np.abs(fft.rfft((segments - segments.mean(axis=2, keepdims=True)) * taper)) ** 2
    densities2 = spectra.mean(axis=0)[:, bands] / (rate_hz * taper @ taper)
    # An axis that does not vary at all is no measure of the others.
    densities2 = np.where(densities2 > 1e-20, densities2, np.inf).reshape(2, -1).min(axis=1)
    return np.sqrt(np.where(np.isfinite(densities2), densities2, 0.0))


def _is_plausible(stated: float, floor: float, usual: float) -> bool:
    """Drivers filter, and users inflate on purpose, so a value near the usual one always is."""
    return max(min(floor, usual) / 2.5, floor / 30) <= stated <= max(2 * floor, 12 * usual)


def checked_noise(stated: ImuNoise, samples: Array) -> ImuNoise:
    """A calibration that got a density wrong is not believed of that sensor's walk either."""
    if (floors := noise_floors(samples)) is None:
        return stated
    values, usual = np.reshape(astuple(stated), (2, 2)), np.reshape(astuple(ImuNoise()), (2, 2))
    for sensor, floor in enumerate(floors.tolist()):
        if not _is_plausible(values[sensor, 0], floor, usual[sensor, 0]):
            # What lies above the usual may be vibration, which the propagation allows for.
            density = math.sqrt(usual[sensor, 0] * max(floor, usual[sensor, 0]))
            values[sensor] = density, usual[sensor, 1]
    return ImuNoise(*values.ravel().tolist())
