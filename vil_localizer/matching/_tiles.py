"""Opens a layer's tiles on demand, and keeps the latest few."""

import logging
from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, TypeVar

from .._types import Array
from ..errors import MapError
from ..maps import Map

_log = logging.getLogger(__name__)
_Tile = TypeVar("_Tile")
# A landmark's id is its layer, its tile and its row, in bits that a float64 holds exactly.
_LAYER_SHIFT, _TILE_SHIFT = 48, 28


class TileCache(Generic[_Tile]):
    """A damaged tile is noted in `errors` and passed over, so that the others keep working."""

    def __init__(
        self,
        map_: Map,
        layer: str,
        prepare: Callable[[dict[str, Array], int], _Tile],
        capacity: int,
    ) -> None:
        """`prepare` gets a tile's arrays, and the id of its first row."""
        self._map, self._layer, self._prepare, self._capacity = map_, layer, prepare, capacity
        self.names = map_.tile_names(layer)
        self._open: OrderedDict[str, _Tile] = OrderedDict()
        self._turn = 0
        self.errors: dict[str, str] = {}
        if self.names and not any(self._get([name]) for name in self.names):
            raise MapError(self.errors[self.names[0]])

    def near(self, position: Array, radius: float) -> list[_Tile]:
        return self._get(self._map.tiles_near(self._layer, position, radius)[: self._capacity - 1])

    def next_in_turn(self) -> list[_Tile]:
        """One tile a call, so that searching a large map never blocks for long."""
        self._turn += 1
        return self._get([self.names[self._turn % len(self.names)]] if self.names else [])

    def _get(self, names: list[str]) -> list[_Tile]:
        for name in names:
            if name not in self._open and name not in self.errors:
                first_id = (
                    self._map.layers.index(self._layer) << _LAYER_SHIFT
                    | self.names.index(name) << _TILE_SHIFT
                )
                try:
                    self._open[name] = self._prepare(self._map.tile(self._layer, name), first_id)
                except MapError as error:
                    self.errors[name] = str(error)
                    _log.warning("%s", error)
            if name in self._open:
                self._open.move_to_end(name)
        while len(self._open) > self._capacity:
            self._open.popitem(last=False)
        return [self._open[name] for name in names if name in self._open]
