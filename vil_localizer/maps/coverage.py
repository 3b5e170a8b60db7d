"""Where a map's keyframes see too little to localize by."""

import numpy as np

from .._base import Array
from .map import Map
from .points import KEYFRAMES, POINTS

WEAK_BELOW_LANDMARKS = 40


def keyframe_coverage(map_: Map) -> tuple[Array, Array]:
    """Each keyframe's position, and how many landmarks it sees."""
    if KEYFRAMES not in map_.layers:
        return np.empty((0, 3)), np.empty(0, int)
    positions = map_.sample(KEYFRAMES, map_.count(KEYFRAMES) + 1)[:, :3, 3]
    counts = np.zeros(len(positions), int)
    for name in map_.tile_names(POINTS):
        counts += np.bincount(map_.tile(POINTS, name)["sighting_keyframes"], minlength=len(counts))
    return positions, counts


def weak_places(map_: Map) -> list[dict[str, object]]:
    """Runs of weak keyframes, the longest first."""
    positions, counts = keyframe_coverage(map_)
    weak = np.flatnonzero(counts < WEAK_BELOW_LANDMARKS)
    runs = [run for run in np.split(weak, np.flatnonzero(np.diff(weak) > 1) + 1) if len(run)]
    return [
        {
            "position": positions[run[len(run) // 2]].round(2).tolist(),
            "keyframes": len(run),
            "fewest_landmarks": int(counts[run].min()),
        }
        for run in sorted(runs, key=len, reverse=True)
    ]
