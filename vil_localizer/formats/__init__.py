"""Other people's files: recordings, calibration, trajectories and settings."""

from ._calibration import read_calibration
from ._open import open_recording
from ._recording import Recording
from ._settings import read_config
from ._trajectory import read_trajectory, write_tum

__all__ = [
    "Recording",
    "open_recording",
    "read_calibration",
    "read_config",
    "read_trajectory",
    "write_tum",
]
