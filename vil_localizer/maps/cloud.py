"""The cloud layer: points with normals, in small tiles."""

from dataclasses import dataclass

import numpy as np

from .._base import Array
from .store import NewLayer, NewTile
from .tiling import split_into_tiles

CLOUD = "cloud"
_TILE_POINTS_ACROSS = 250  # in voxels, so that a tile loads quickly at any resolution


@dataclass(frozen=True, eq=False)
class Cloud:
    positions: Array
    normals: Array
    roughness: Array  # how far each point's neighbours lie from their plane (RMS)
    voxel_size: float

    def layer(self) -> NewLayer:
        normals, roughness = self.normals.astype(np.float32), self.roughness.astype(np.float32)
        tiles = (
            NewTile(
                name,
                self.positions[rows],
                {
                    "positions": self.positions[rows],
                    "normals": normals[rows],
                    "roughness": roughness[rows],
                },
            )
            for name, rows in split_into_tiles(
                self.positions, _TILE_POINTS_ACROSS * self.voxel_size
            )
        )
        return NewLayer({"voxel_size": self.voxel_size}, tiles)
