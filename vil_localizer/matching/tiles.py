"""Opens a layer's tiles on demand, and keeps the latest within a memory budget."""

import logging
import math
from collections import OrderedDict
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Generic, Protocol, TypeVar

from .._base import Array
from ..errors import MapError
from ..maps import Map

_log = logging.getLogger(__name__)
# A landmark's id is its layer, its tile and its row, in bits that a float64 holds exactly.
_LAYER_SHIFT, _TILE_SHIFT = 48, 28


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


_Tile = TypeVar("_Tile", bound=_Sized)


class TileCache(Generic[_Tile]):
    """A damaged tile is noted in `errors` and passed over, so that the others keep working."""

    def __init__(
        self, map_: Map, layer: str, load: Callable[[str, int], _Tile], budget_mb: float
    ) -> None:
        """`load` gets a tile's name, and the id of its first row."""
        self._map, self._layer, self._load, self._budget = map_, layer, load, 1e6 * budget_mb
        self.names = map_.tile_names(layer)
        self._open: OrderedDict[str, _Tile] = OrderedDict()
        self._sizes: dict[str, int] = {}
        self._turn, self._has_warned = 0, False
        self.errors: dict[str, str] = {}
        if self.names and not any(self._get([name]) for name in self.names):
            raise MapError(self.errors[self.names[0]])

    def near(self, position: Array, radius: float) -> list[_Tile]:
        """The nearest first, and as many as the budget holds."""
        names = self._map.tiles_near(self._layer, position, radius)
        found = self._get(names)
        if not self._has_warned and len(found) < sum(name not in self.errors for name in names):
            self._has_warned = True
            _log.warning(
                "only %d of the %d %s tiles within reach fit in memory; raise map_memory_mb",
                len(found),
                len(names),
                self._layer,
            )
        return found

    def prefetch(self, path: Array, radius: float) -> None:
        """Open the first tile along these positions that is not open, if it fits with those before.

        What a query finds does not depend on what is open, so this changes only how long it takes.
        """
        along = (self._map.tiles_near(self._layer, position, radius) for position in path)
        names = list(dict.fromkeys(chain.from_iterable(along)))
        for count, name in enumerate(names, 1):
            if name not in self._open and name not in self.errors:
                self._get(names[:count])
                return

    def next_in_turn(self, enough_bytes: float = 0.0) -> list[_Tile]:
        """Tiles up to about that size, so that searching a large map never blocks for long."""
        waiting = self.names[self._turn :] + self.names[: self._turn]
        found: list[_Tile] = []
        for count, name in enumerate(waiting, 1):
            earlier, found = found, self._get(waiting[:count])
            if len(found) == len(earlier) and name not in self.errors:  # the budget is full
                break
            self._turn = (self._turn + 1) % len(self.names)
            if found and sum(tile.nbytes for tile in found) >= enough_bytes:
                break
        return found

    def in_groups(self) -> Iterator[list[_Tile]]:
        """Every tile, as many at a time as the budget holds."""
        waiting = self.names
        while group := self._get(waiting):
            yield group
            waiting = [name for name in waiting if name not in self.errors][len(group) :]

    def _get(self, names: list[str]) -> list[_Tile]:
        """Those that fit the budget together, up to the first that does not."""
        found: list[_Tile] = []
        for name in names:
            room = self._budget - sum(tile.nbytes for tile in found) if found else math.inf
            if name not in self._open and name not in self.errors:
                # Only opening a tile tells its size, so one that does not fit is opened once.
                if self._sizes.get(name, 0) > room:
                    break
                self._read(name)
            if name in self._open:
                if self._sizes[name] > room:
                    del self._open[name]
                    break
                self._open.move_to_end(name)
                found.append(self._open[name])
            while (
                len(self._open) > len(found)
                and sum(t.nbytes for t in self._open.values()) > self._budget
            ):
                self._open.popitem(last=False)
        return found

    def _read(self, name: str) -> None:
        first_id = (
            self._map.layers.index(self._layer) << _LAYER_SHIFT
            | self.names.index(name) << _TILE_SHIFT
        )
        try:
            self._open[name] = self._load(name, first_id)
            self._sizes[name] = self._open[name].nbytes
        except MapError as error:
            self.errors[name] = str(error)
            _log.warning("%s", error)
