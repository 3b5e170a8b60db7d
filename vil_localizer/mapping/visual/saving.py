"""Writes a visual map, and a copy of its trajectory that other tools can read."""

from pathlib import Path

from ...formats import write_tum
from ...maps import VisualMap, write_layers


def save_visual_map(path: Path, visual: VisualMap) -> None:
    write_layers(path, visual.layers())
    write_tum(path / "trajectory.tum.partial", visual.trajectory)
    (path / "trajectory.tum.partial").replace(path / "trajectory.tum")
