"""Recognizes any file that is read here, and says how it was understood."""

from pathlib import Path

import numpy as np

from ..config import Config
from ..errors import InputError
from ..geometry import lengths
from .calibration import calibration_facts, is_calibration
from .clouds import describe_cloud, is_cloud_file, named_ends, read_lines
from .colmap import describe_colmap, is_colmap_model
from .recordings import ImageTable, ImuTable, WheelTable, bag_files, describe_image
from .tables import POSITION, Facts, Table, find_columns
from .trajectories import describe_trajectory, holds_poses

_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pgm", ".ppm", ".bmp", ".tif", ".tiff", ".webp")


def _table_facts(path: Path) -> Facts:
    """Its heading and its first rows say what a table holds."""
    table = Table(path)
    row, is_text = table.first, np.isnan(table.sample).all(axis=0)
    # An IMU may report its orientation too, and a trajectory its biases.
    is_imu = find_columns(row, POSITION) is None and ImuTable.is_named_in(row)
    if not is_imu and (holds_poses(table) or path.suffix.lower() == ".tum"):
        return describe_trajectory(path)
    if table.width >= 7 and (imu := ImuTable(path)).is_plausible:
        return _sensor_facts("IMU", imu)
    if named_ends(row) or (table.width == 6 and "line" in path.name.lower()):
        return _lines_facts(path)
    if table.width >= 3 and ((wheels := WheelTable(path)).is_named or "wheel" in path.parent.name):
        return _sensor_facts("wheel", wheels)
    names_images = any(cell.lower().endswith(_IMAGE_SUFFIXES) for cell in row.cells)
    if names_images or (table.width == 2 and is_text.any()):
        return _sensor_facts("image", ImageTable(path))
    try:
        return describe_cloud(path)
    except InputError as error:
        raise InputError(
            f"{error} (it was taken for a cloud; docs/formats.md lists what is read)"
        ) from None


def _sensor_facts(sensor: str, table: ImuTable | WheelTable | ImageTable) -> Facts:
    return [("file", f"{sensor} table"), *table.facts(), ("rows", f"{sum(1 for _ in table):,}")]


def _lines_facts(path: Path) -> Facts:
    sizes = lengths(read_lines(path))
    return [("file", "3D lines"), ("segments", f"{len(sizes):,}, of {sizes.sum():.2f} m in all")]


def describe_file(path: Path, config: Config) -> Facts | None:
    """None for a recording."""
    if is_calibration(path):
        return calibration_facts(path, config.camera_topics)
    if is_colmap_model(model := path.parent if path.stem in ("cameras", "images") else path):
        return describe_colmap(model)
    if not path.is_file() or path.name == "metadata.yaml" or bag_files(path):
        return None
    if is_cloud_file(path):
        return describe_cloud(path)
    if path.suffix.lower() in _IMAGE_SUFFIXES:
        return describe_image(path)
    return _lines_facts(path) if path.suffix.lower() == ".obj" else _table_facts(path)
