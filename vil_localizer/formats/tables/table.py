"""A table whose first rows are looked at before it is streamed."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ..._base import Array
from ...errors import InputError
from ..text import Row, read_rows
from .names import NO_NAMES, Names, headings_of

# What `vil inspect` prints: a subject, and what was understood of it.
Facts = list[tuple[str, str]]
_PEEKED_ROWS = 100
_PEEKED_COLUMNS = 64
_FEWEST_COUNTED = 6


class Table:
    """It can be streamed once."""

    def __init__(self, path: Path) -> None:
        self.path, self._rest = path, read_rows(path)
        self.head = list(islice(self._rest, _PEEKED_ROWS))
        if not self.head:
            raise InputError(f"{path}: has no data rows")
        self.first, self.width = self.head[0], len(self.head[0].cells)

    def __iter__(self) -> Iterator[Row]:
        return chain(self.head, self._rest)

    @cached_property
    def sample(self) -> Array:
        """The first rows' values, with NaN for whatever is no number or is out of all reason."""
        columns = range(min(self.width, _PEEKED_COLUMNS))
        exact = ([row.exact(column) for column in columns] for row in self.head)
        values = np.array([[np.nan if v is None else float(v) for v in row] for row in exact])
        return np.where(np.abs(values) < 1e30, values, np.nan)

    def counts_rows(self, column: int) -> bool:
        steps = np.diff(self.sample[:, column])
        is_whole = self.first.cells[column].isdigit()
        return is_whole and len(steps) >= _FEWEST_COUNTED - 1 and bool((steps == 1).all())

    def is_whole(self, column: int) -> bool:
        return all(
            row.cells[column : column + 1] and row.cells[column].isdigit() for row in self.head
        )

    def _holds_ids(self, column: int) -> bool:
        """Whole numbers that never repeat, before numbers with fractions."""
        values, after = self.sample[:, column], self.sample[:, column + 1 : column + 2]
        are_distinct = len(np.unique(values)) == len(values) >= _FEWEST_COUNTED
        return are_distinct and self.is_whole(column) and bool((after % 1 > 0).any())

    def _holds_labels(self, column: int) -> bool:
        is_missing = self.first.cells[column].lower().lstrip("-") in ("", "nan", "inf")
        return not is_missing and bool(np.isnan(self.sample[:, column]).all())

    def value_columns(self, taken: Sequence[int], needed: int) -> list[int]:
        """The columns beside `taken`, but for labels and row numbers before the values."""
        columns = [column for column in range(self.sample.shape[1]) if column not in taken]
        tests = self.counts_rows, self._holds_ids, self._holds_labels
        while len(columns) > needed and any(test(columns[0]) for test in tests):
            columns.pop(0)
        missing = range(self.width, self.width + needed - len(columns))
        return [*columns, *missing]  # reading a row then says how many it should have

    def names_over(self, columns: Sequence[int]) -> Names:
        """What the heading calls columns that were found by their values. It may give units."""
        fitting = (names for names in headings_of(self.first) if len(names) == self.width)
        names = next(fitting, NO_NAMES)
        return [names[column] for column in columns] if max(columns) < len(names) else NO_NAMES


def listed(columns: Sequence[int], names: Names) -> str:
    """As in "columns 2, 3, 4 (x, y, z)"."""
    text = f"column{'s' * (len(columns) > 1)} {', '.join(str(column + 1) for column in columns)}"
    return f"{text} ({', '.join(name.text for name in names)})" if names else text
