"""Which images of a COLMAP model are the first camera's, where a rig took them."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from ...._base import Array
from ....formats import ModelImage
from ....formats.calibration import side_of
from ....geometry import Rig, Trajectory, invert, merged

_FEWEST_SHARED = 3
_MOST_SWAY = 0.5  # of the distance between two cameras; more, and they are not on one rig


def _offset(first: Trajectory, second: Trajectory) -> Array | None:
    """Where the second camera is in the first one's frame, if they moved together."""
    shared, rows, others = np.intersect1d(first.stamps_ns, second.stamps_ns, return_indices=True)
    if len(shared) >= _FEWEST_SHARED:
        pairs = first.poses[rows], second.poses[others]
    else:
        is_during = first.covers(second.stamps_ns)
        if is_during.sum() < _FEWEST_SHARED:
            return None
        pairs = first.at(second.stamps_ns[is_during]), second.poses[is_during]
    offsets = (invert(pairs[0]) @ pairs[1])[:, :3, 3]
    offset = np.median(offsets, axis=0)
    sway = np.median(np.linalg.norm(offsets - offset, axis=1))
    return offset if sway < _MOST_SWAY * np.linalg.norm(offset) else None


def _ways(images: Sequence[ModelImage]) -> dict[str, Trajectory]:
    series = defaultdict(list)
    for image in images:
        if image.stamp_ns is not None:
            series[image.series].append(image)
    return {
        name: merged(
            [
                Trajectory(
                    np.array([i.stamp_ns for i in each]), np.array([i.T_model_camera for i in each])
                )
            ]
        )
        for name, each in series.items()
        if len(each) >= _FEWEST_SHARED
    }


class ModelRig:
    """`leading` are the images that stand for the rig, and `T_imu_camera` is their camera's mount.

    `scale` is metres in a model unit, if the calibration's baseline gives it.
    """

    def __init__(self, images: Sequence[ModelImage], rig: Rig | None) -> None:
        mounts = [camera.T_imu_camera for camera in rig.cameras] if rig else [np.eye(4)]
        baseline = (invert(mounts[0]) @ mounts[-1])[:3, 3] if mounts[1:] else None
        ways, following, lengths = _ways(images), set(), []
        for first, second in permutations(ways, 2):
            offset = _offset(ways[first], ways[second])
            if _leads(first, second, offset, baseline):
                following.add(second)
                lengths += [] if offset is None else [float(np.linalg.norm(offset))]
        self.leading = [image for image in images if image.series not in following] or list(images)
        is_right = all(side_of(name) == 1 for name in {image.series for image in self.leading})
        self.T_imu_camera = mounts[-1 if is_right and not following else 0]
        self.scale: float | None = None
        if baseline is not None and lengths and max(lengths) < 1.1 * min(lengths):
            self.scale = float(np.linalg.norm(baseline) / np.mean(lengths))


def _leads(first: str, second: str, offset: Array | None, baseline: Array | None) -> bool:
    """By the calibration's baseline; else by their names; else the left one does."""
    sides = side_of(first), side_of(second)
    if offset is None:
        return sides == (0, 1)
    if sides[0] != sides[1] and 0 in sides and (baseline is None or None in sides):
        return sides[0] == 0
    return bool(offset[0] > 0 if baseline is None else offset @ baseline > 0)
