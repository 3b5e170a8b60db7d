"""Keyframe poses for recordings that have none."""

from .placement import dense_trajectory, place_sessions
from .session import run_odometry, sessions_in
