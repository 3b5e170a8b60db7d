"""Progress bars, warnings and tables on the terminal."""

import logging
import sys
from collections.abc import Iterable
from typing import TypeVar

_Item = TypeVar("_Item")


def show_progress(
    items: Iterable[_Item], description: str, total: int | None = None
) -> Iterable[_Item]:
    if not sys.stderr.isatty():
        print(f"{description}...", file=sys.stderr, flush=True)
        return items
    from rich.console import Console
    from rich.progress import track

    return track(items, f"{description:20}", total, console=Console(stderr=True))


def show_warnings() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        """A file may be read more than once in a command."""
        count = len(seen)
        seen.add(record.getMessage())
        return len(seen) > count

    handler.addFilter(is_new)
    logging.getLogger("vil_localizer").handlers = [handler]


def print_rows(rows: Iterable[tuple[str, object]]) -> None:
    rows = list(rows)
    width = max((len(name) for name, _ in rows), default=0)
    for name, value in rows:
        print(f"{name:{width}}  {value}")
