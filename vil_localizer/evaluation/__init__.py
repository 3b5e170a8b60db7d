"""Running a recording, and judging the result against reference poses."""

from ._localize import localize
from ._metrics import Comparison, compare

__all__ = ["Comparison", "compare", "localize"]
