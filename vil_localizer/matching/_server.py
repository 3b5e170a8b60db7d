"""The map server stage: a keyframe's features in, what the map has for them out."""

import numpy as np

from ..errors import MapError
from ..features._describer import DESCRIPTOR_NAME
from ..geometry import Camera
from ..maps import Map
from ..maps._lines import DESCRIBED_LINES, LINE_DESCRIPTOR_NAME
from ..maps._points import POINTS
from ..messages import Keypoints, Matches, Needs, Prediction
from . import _warm_up
from ._cloud_source import CloudSource
from ._line_source import LineSource
from ._point_source import PointSource


def _check_descriptors(map_: Map) -> None:
    for layer, known in ((POINTS, DESCRIPTOR_NAME), (DESCRIBED_LINES, LINE_DESCRIPTOR_NAME)):
        if map_.tile_names(layer) and (name := map_.attributes(layer)["descriptor"]) != known:
            raise MapError(
                f"{map_.path}: has '{name}' descriptors, which this release cannot "
                f"match; upgrade it"
            )


class MapServer:
    """Where the pose is known it offers what should be in view; otherwise it searches."""

    def __init__(self, map_: Map, camera: Camera) -> None:
        _check_descriptors(map_)
        self._points, self._cloud = PointSource(map_, camera), CloudSource(map_)
        self._lines = LineSource(map_, camera, self._cloud)
        attributes = map_.attributes(POINTS) if POINTS in map_.layers else {}
        self._map_sigma = np.array(attributes.get("map_sigma", [0.0, 0.0]), float)

    @property
    def needs(self) -> Needs:
        """What keyframes must carry for this map."""
        bare, described = bool(self._lines.bare.names), bool(self._lines.described.names)
        return Needs(
            0,
            bool(self._points.tiles.names),
            bare or described,
            described,
            bool(self._cloud.tiles.names),
        )

    @property
    def tile_errors(self) -> list[str]:
        caches = self._points.tiles, self._lines.bare, self._lines.described, self._cloud.tiles
        return [error for cache in caches for error in cache.errors.values()]

    @staticmethod
    def warm_up() -> None:
        """Load the compiled code now, rather than in the middle of a run."""
        _warm_up.warm_up()

    def match(self, keypoints: Keypoints, prediction: Prediction | None = None) -> Matches:
        prediction = self._cloud.within_scanned_heights(
            prediction or Prediction(keypoints.stamp_ns)
        )
        return Matches(
            keypoints.stamp_ns,
            points=self._points.matching(keypoints, prediction),
            lines=self._lines.matching(keypoints.segments, prediction),
            segments=keypoints.segments.ends,
            nearby_lines=self._lines.in_view(prediction),
            cloud=self._cloud.patch(prediction),
            prediction=prediction,
            map_sigma=self._map_sigma,
        )
