"""Where a map lies on the Earth."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array, require
from ..errors import InputError
from ..messages import GnssFix, SatelliteFix
from .map import Map
from .store import NewLayer, write_layers

GEOREFERENCE = "georeference"


def _transformer(crs: str) -> Any:
    pyproj = require("pyproj", "gnss")
    try:
        system = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{crs!r} is not a coordinate system; give one such as EPSG:32632"
        ) from None
    if not system.is_projected or system.axis_info[0].unit_name != "metre":
        raise InputError(f"{crs!r} is not a projection in metres")
    return pyproj.Transformer.from_crs("EPSG:4326", system, always_xy=True)


def set_georeference(path: Path, crs: str, altitude: float | None = None) -> None:
    """Declare that the map's x and y are the easting and northing of this system.

    `altitude` is that of the map's z = 0, as the receiver gives it.
    """
    Map(path)
    _transformer(crs)
    write_layers(path, {GEOREFERENCE: NewLayer({"crs": crs, "altitude": altitude}, [])})


class Georeference:
    """Of a map, or from the `attributes` of another, where the map is on another machine."""

    def __init__(self, source: Map | Mapping[str, Any]) -> None:
        self.attributes = source.attributes(GEOREFERENCE) if isinstance(source, Map) else source
        self._to_map = _transformer(self.attributes["crs"])
        altitude = self.attributes.get("altitude")
        self._altitude = np.nan if altitude is None else float(altitude)

    def placed(self, fix: SatelliteFix) -> GnssFix:
        x, y = self.to_map(fix.latitude_deg, fix.longitude_deg)
        return GnssFix(fix.stamp_ns, np.array([x, y, fix.altitude - self._altitude]), fix.sigmas)

    def to_map(self, latitude_deg: float, longitude_deg: float) -> Array:
        return np.array(self._to_map.transform(longitude_deg, latitude_deg))
