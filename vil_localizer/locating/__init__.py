"""Places single photographs in a map, with no IMU."""

from .locator import Location, Locator

__all__ = ["Location", "Locator"]
