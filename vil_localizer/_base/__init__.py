"""Types, units and small helpers that every package uses."""

from .arrays import block_diagonal, empty_rows, rows_in
from .optional import how_to_install, require
from .progress import Progress, silent
from .types import NS_PER_S, STANDARD_GRAVITY, Array, Vec3
