"""Type names and units shared by the whole package."""

from typing import Any

import numpy.typing as npt

Array = npt.NDArray[Any]
Vec3 = tuple[float, float, float]

NS_PER_S = 1_000_000_000
STANDARD_GRAVITY = 9.80665  # one g, in m/s²
