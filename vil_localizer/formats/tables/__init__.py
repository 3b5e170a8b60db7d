"""What the columns of a text table mean: by their names, or else by their values."""

from .names import (
    NO_NAMES,
    POSITION,
    Names,
    axes_named,
    axes_numbered,
    find_columns,
    match_columns,
    name_of,
    scales_of,
)
from .table import Facts, Table, listed
from .time_column import TimeColumn, time_columns
