"""A map's obstacles and free floor, seen from above, for a planner."""

from .grid import occupancy_grid
