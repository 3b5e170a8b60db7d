"""LAS and LAZ files, in the units of their coordinate system."""

import logging
import re
import struct
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base import require
from ...errors import InputError, VilError
from .cloud import CHUNK_POINTS, Cloud, check_count, cut_short, library_error

_log = logging.getLogger(__name__)
# GeoTIFF's keys, and the numbers of the records that hold a coordinate system.
_MODEL, _GEOGRAPHIC, _PROJECTED, _UNIT, _UNIT_SIZE = 1024, 2048, 3072, 3076, 3077
_VERTICAL, _VERTICAL_UNIT = 4096, 4099
_KEYS_RECORD, _DOUBLES_RECORD, _WKT_RECORD = 34735, 34736, 2112
_GEOGRAPHIC_MODEL, _GEOCENTRIC_MODEL = 2, 3
_SMALLEST_RECORD = 54
_WEB_MERCATOR = re.compile("(pseudo|web).?mercator", re.IGNORECASE)


class _Unit(NamedTuple):
    name: str
    metres: float


class _System(NamedTuple):
    name: str = ""
    horizontal: _Unit | None = None
    vertical: _Unit | None = None
    is_planar: bool = True


def _stated_by(definition: str) -> _System | None:
    pyproj = require("pyproj", "clouds")
    try:
        crs = pyproj.CRS(definition)
    except pyproj.exceptions.CRSError:
        return None
    units = {
        axis.direction in ("up", "down"): _Unit(axis.unit_name, axis.unit_conversion_factor)
        for axis in crs.axis_info
    }
    is_planar = not (crs.is_geographic or crs.is_geocentric)
    return _System(crs.name, units.get(False), units.get(True), is_planar)


def _from_wkt(path: Path, text: str) -> _System:
    # ESRI writes the vertical system after the horizontal one, with nothing around the two.
    if found := _stated_by(text) or _stated_by(f'COMPD_CS["compound",{text}]'):
        return found
    if re.search(r"f(oo|ee)t", text, re.IGNORECASE):
        raise InputError(f"{path}: its coordinate system speaks of feet, but is not valid WKT")
    return _System()


def _unit_of(code: float | None) -> _Unit | None:
    if code is None:
        return None
    units = require("pyproj", "clouds").database.get_units_map("EPSG", "linear").values()
    return next((_Unit(u.name, u.conv_factor) for u in units if u.code == str(code)), None)


def _from_keys(directory: bytes, doubles: bytes) -> _System:
    """A unit's own key comes before the system's: feet are often put on a metric system's code."""
    values = np.frombuffer(doubles, "<f8", len(doubles) // 8).tolist()
    entries = np.frombuffer(directory, "<u2", len(directory) // 8 * 4).reshape(-1, 4)[1:].tolist()
    keys = {key: value for key, place, _, value in entries if place == 0 and value}
    keys |= {
        key: values[k] for key, place, _, k in entries if place == _DOUBLES_RECORD and values[k:]
    }
    plane, height = (
        (key in keys and _stated_by(f"EPSG:{keys[key]}")) or _System()
        for key in (_PROJECTED, _VERTICAL)
    )
    own = _Unit("own units", keys[_UNIT_SIZE]) if _UNIT_SIZE in keys else None
    is_curved = keys.get(_MODEL) in (_GEOGRAPHIC_MODEL, _GEOCENTRIC_MODEL) or (
        _GEOGRAPHIC in keys and not {_MODEL, _UNIT} & keys.keys()
    )
    return _System(
        plane.name,
        _unit_of(keys.get(_UNIT)) or own or plane.horizontal,
        _unit_of(keys.get(_VERTICAL_UNIT)) or height.vertical or plane.vertical,
        plane.is_planar and (_PROJECTED in keys or not is_curved),
    )


def _system(path: Path, header: Any) -> _System:
    records = {
        record.record_id: bytes(record.record_data_bytes())
        for record in (*header.vlrs, *(header.evlrs or ()))
        if record.user_id in ("LASF_Projection", "liblas")
    }
    text = records.get(_WKT_RECORD, b"").decode(errors="replace").strip("\0 \n")
    by_wkt = _from_wkt(path, text) if text else _System()
    by_keys = _from_keys(records.get(_KEYS_RECORD, b""), records.get(_DOUBLES_RECORD, b""))
    first, second = (by_wkt, by_keys) if header.global_encoding.wkt else (by_keys, by_wkt)
    return _System(
        first.name or second.name,
        first.horizontal or second.horizontal,
        first.vertical or second.vertical,
        first.is_planar and (bool(first.horizontal) or second.is_planar),
    )


def _check_header(path: Path) -> None:
    """laspy would look for billions of records, if a damaged header told it to."""
    with path.open("rb") as file:
        head = file.read(247).ljust(247, b"\0")
    counts = struct.unpack_from("<I", head, 100) + struct.unpack_from("<I", head, 243) * (
        head[25] > 3
    )
    if head.startswith(b"LASF") and max(counts) * _SMALLEST_RECORD > path.stat().st_size:
        raise InputError(f"{path}: not a readable LAS file: its header is damaged")


def read_las(path: Path) -> Cloud:
    laspy = require("laspy", "clouds")
    _check_header(path)
    try:
        with laspy.open(path) as reader, np.errstate(all="ignore"):
            header = reader.header
            check_count(path, header.point_count)
            system = _system(path, header)
            if not system.is_planar:
                raise InputError(
                    f"{path}: is in degrees or earth-centred; project it first, to UTM for example"
                )
            if _WEB_MERCATOR.search(system.name):
                raise InputError(
                    f"{path}: is in Web Mercator, which stretches all lengths; project it to UTM"
                )
            parts = [np.column_stack([c.x, c.y, c.z]) for c in reader.chunk_iterator(CHUNK_POINTS)]
    except (VilError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic of the LAZ back end is no Exception
        raise library_error(path, "LAS", error) from None
    if sum(map(len, parts)) != header.point_count:
        raise cut_short(path, header.point_count)
    across = system.horizontal or _Unit("metre, as none is stated", 1.0)
    up = system.vertical or across
    if across.metres != 1 and system.vertical is None:
        _log.warning(
            "%s: states no unit of height, so it is taken as the %s too", path, across.name
        )
    points = np.concatenate([np.empty((0, 3)), *parts])
    points *= [across.metres, across.metres, up.metres]
    facts = [
        ("format", f"LAS {header.version}" + ", compressed" * header.are_points_compressed),
        ("coordinate system", system.name or "none"),
        ("units", f"x and y: {across.name}; z: {up.name}"),
    ]
    return Cloud(points, facts)
