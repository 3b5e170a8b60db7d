"""Running a recording, and judging the result against reference poses."""

from .calibration import calibrate, calibration_rows
from .inspection import inspect_recording
from .map_picture import write_map_picture
from .metrics import Comparison, compare
from .run import localize
from .wording import summary_rows

__all__ = ["Comparison", "calibrate", "compare", "localize"]
