"""Rotations, rigid transforms, camera models and triangulation."""

from ._camera import Camera
from ._rig import ImuNoise, Rig
from ._trajectory import Trajectory

__all__ = ["Camera", "ImuNoise", "Rig", "Trajectory"]
