"""A corridor and a street, and paths through them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from .._base import Array
from ..geometry import make_transform
from .motion import Path, wobble
from .scene import Painter, Panel

CORRIDOR_WIDTH, CORRIDOR_HEIGHT = 2.4, 2.7
_ROAD_HALF_WIDTH = 6.0
_CAR = np.array([4.2, 1.8, 1.5])


def corridor(seed: int, length: float, detail: float, fittings: bool = True) -> list[Panel]:
    """Along x from 0. Its fittings are plain doors, boards and beams: edges, but little texture."""
    rng = np.random.default_rng(seed)
    painter, half = Painter(np.random.default_rng([seed, 1]), 0.012, detail), CORRIDOR_WIDTH / 2
    panels = painter.box(
        np.array([-3, -half, 0]), np.array([length + 3, half, CORRIDOR_HEIGHT]), with_bottom=True
    )
    for side in (-1, 1) if fittings else ():
        x = -2.0
        while x < length + 1:
            width, depth = rng.uniform(0.5, 1.3), rng.uniform(0.03, 0.15)
            bottom, top = (
                (0, 2.05) if rng.uniform() < 0.4 else (rng.uniform(0.3, 1.2), rng.uniform(1.5, 2.4))
            )
            y = sorted([side * half, side * (half - depth)])
            panels += painter.box(
                np.array([x, y[0], bottom]), np.array([x + width, y[1], top]), with_bottom=True
            )
            if side > 0 and rng.uniform() < 0.4:
                low = np.array([x, -half, CORRIDOR_HEIGHT - rng.uniform(0.1, 0.3)])
                panels += painter.box(
                    low, np.array([x + 0.3, half, CORRIDOR_HEIGHT]), with_bottom=True
                )
            x += width + rng.uniform(2.0, 5.0)
    return panels


@dataclass(frozen=True, eq=False)
class Street:
    panels: list[Panel]
    cars: Array  # (n, 2, 3): the lowest and highest corners


def street(seed: int, length: float, look_seed: int, parking_seed: int) -> Street:
    """Along x from 0. The seeds choose its buildings and poles, its textures, and its cars."""
    rng, painter = np.random.default_rng(seed), Painter(np.random.default_rng([look_seed, 1]), 0.04)
    panels = [
        painter.panel(np.array([x, -16.0, 0]), np.array([20.0, 0, 0]), np.array([0, 32.0, 0]))
        for x in np.arange(-60, length + 60, 20.0)
    ]
    parking, cars = np.random.default_rng([parking_seed, 5]), []
    for side in (-1, 1):
        x = -60.0
        while x < length + 50:
            width, front = rng.uniform(8, 20), _ROAD_HALF_WIDTH + rng.uniform(2.5, 6)
            y = sorted([side * front, side * 16.0])
            panels += painter.box(
                np.array([x, y[0], 0]), np.array([x + width, y[1], rng.uniform(5, 12)])
            )
            pole = np.array([x + rng.uniform(0, width), side * (_ROAD_HALF_WIDTH + 1), 0])
            panels += painter.box(pole, pole + np.array([0.35, 0.35, 5]))
            x += width + rng.choice([0.0, rng.uniform(2, 5)])
        x = -20.0
        while (x := x + _CAR[0] + parking.uniform(1, 40)) < length + 20:
            low = np.array(
                [x, side * (_ROAD_HALF_WIDTH - 1.2) - _CAR[1] / 2 + parking.uniform(-0.3, 0.3), 0]
            )
            cars.append([low, low + _CAR * parking.uniform(0.85, 1.15, 3)])
            panels += painter.box(low, cars[-1][1])
    return Street(panels, np.array(cars))


def straight_path(seed: int, start: Array, velocity: float, sway: float) -> Path:
    """Along x, facing the way of travel, with changes of speed and heading scaled by `sway`."""
    shake = wobble(
        np.random.default_rng([seed, 6]), [0.3 * sway, 0.25 * sway, 0.05, 0.1, 0.03, 0.03]
    )

    def poses(t: Array) -> Array:
        offsets = shake(t)
        angles = offsets[:, 3:] + [np.pi * (velocity < 0), 0, 0]
        centres = start + offsets[:, :3] + np.outer(t, [velocity, 0, 0])
        return make_transform(Rotation.from_euler("ZYX", angles).as_matrix(), centres)

    return poses
