"""IMU, tracks and map answers to a state. docs/fuser.md has the derivations."""

from ._fuser import Fuser

__all__ = ["Fuser"]
