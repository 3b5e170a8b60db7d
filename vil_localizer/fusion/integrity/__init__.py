"""Monitors, and the status machine that weighs their reports."""

from ..step import Finding
from .map_monitor import FIXES_DISAGREE, REFUSED_FIXES_OF_A_CONFLICT, is_sharp
from .monitors import MONITORS
from .status import StatusMachine
from .stuck import StuckAxes, axis_names
