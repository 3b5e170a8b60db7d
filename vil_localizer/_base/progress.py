"""How long work reports its progress without knowing who listens."""

from collections.abc import Iterable
from typing import Protocol, TypeVar

_Item = TypeVar("_Item")


class Progress(Protocol):
    def __call__(
        self, items: Iterable[_Item], description: str, total: int | None = None
    ) -> Iterable[_Item]: ...


def silent(items: Iterable[_Item], description: str, total: int | None = None) -> Iterable[_Item]:
    return items
