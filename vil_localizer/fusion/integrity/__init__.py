"""Monitors, and the status machine that weighs their evidence."""

from .map_monitor import SLIP_SHARE, MapMonitor, agree
from .monitors import MONITORS
from .status import Finding, StatusMachine
from .stuck import StuckAxes, axis_names
