"""Other people's files: recordings, calibration, trajectories and settings."""

from ._calibration import read_calibration
from ._clouds import read_cloud
from ._lines import read_lines
from ._open import open_recording
from ._recording import Recording
from ._section import read_transform
from ._settings import read_config
from ._trajectory import read_trajectory, write_tum

__all__ = [
    "Recording",
    "open_recording",
    "read_calibration",
    "read_cloud",
    "read_config",
    "read_lines",
    "read_trajectory",
    "read_transform",
    "write_tum",
]
