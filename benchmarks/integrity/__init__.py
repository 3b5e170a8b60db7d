"""The integrity campaign: misleading poses and availability, under seeded random faults."""

from .campaign import main
