"""What a map is: layers of tiles, their look-up, and the format on disk (docs/map-format.md)."""

from .cloud import CLOUD, Cloud
from .compact import pack_tile
from .coverage import WEAK_BELOW_LANDMARKS, keyframe_coverage, weak_places
from .georeference import GEOREFERENCE, Georeference, set_georeference
from .index import InvertedIndex, training_sample
from .indexed import IndexedLandmarks
from .lines import DESCRIBED_LINES, LINE_DESCRIPTOR_NAME, LINES, DescribedLines, line_layer
from .map import Map
from .points import (
    KEYFRAMES,
    POINTS,
    SPARE_FACTOR,
    Landmarks,
    PointMap,
    concatenate_landmarks,
    quantizer_layer,
)
from .store import FORMAT_VERSION, NewLayer, NewTile, check_writable, write_layers
from .tiling import TILE_SIZE, split_into_tiles
from .visual import VisualMap, store_index
from .vocabulary import (
    CODEBOOK,
    VOCABULARY,
    Codebook,
    Vocabulary,
    distance_factors,
    halves,
    train_codebook,
    train_vocabulary,
)

__all__ = ["FORMAT_VERSION", "Map"]
