"""Monitors, and the status machine that weighs their evidence."""

from .diagnosis import NO_COMMON_TIME, Diagnosis, unlikely_units
from .doubt import Doubt
from .mount import MountCheck
