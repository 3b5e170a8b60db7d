"""Wheel odometry and satellite fixes. Bags and live topics share these."""

import math
from typing import Any

import numpy as np

from ...messages import SatelliteFix, WheelSample
from ..stamps import stamp_of

_USUAL_FIX_SIGMAS = np.array([5.0, 5.0, 10.0])  # of a receiver that does not say


def wheels_from_message(message: Any) -> WheelSample:
    """Convert a nav_msgs Odometry, of rclpy or of rosbags. Its twist is the base's own."""
    twist = message.twist.twist
    return WheelSample(stamp_of(message), twist.linear.x, twist.angular.z, twist.linear.y)


def fix_from_message(message: Any) -> SatelliteFix | None:
    """Convert a sensor_msgs NavSatFix. None if the receiver has no fix."""
    if message.status.status < 0 or not math.isfinite(message.latitude + message.longitude):
        return None
    variances = np.nan_to_num(np.asarray(message.position_covariance)[[0, 4, 8]])
    sigmas = np.where(variances > 0, np.sqrt(np.abs(variances)), _USUAL_FIX_SIGMAS)
    place = message.latitude, message.longitude, message.altitude
    return SatelliteFix(stamp_of(message), *place, sigmas)
