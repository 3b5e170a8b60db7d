"""What every reader of clouds returns, and the limits that they share."""

from dataclasses import dataclass
from pathlib import Path

from ..._base import Array
from ...errors import InputError
from ..tables import Facts

MAX_CLOUD_POINTS = 100_000_000
FARTHEST_M = 1e9
CHUNK_POINTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Cloud:
    points: Array  # (n, 3) in metres; not all need be finite
    facts: Facts


def check_count(path: Path, count: int) -> None:
    if count > MAX_CLOUD_POINTS:
        raise InputError(
            f"{path}: has {count:,} points, over the limit of {MAX_CLOUD_POINTS:,}; thin or crop it"
        )


def cut_short(path: Path, count: int) -> InputError:
    return InputError(f"{path}: is damaged or cut short; it should have {count:,} points")


def library_error(path: Path, kind: str, error: BaseException) -> InputError:
    cause = " ".join(str(error).split())[:200] or type(error).__name__
    return InputError(f"{path}: not a readable {kind} file: {cause}")
