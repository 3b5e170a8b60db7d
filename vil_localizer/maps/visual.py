"""The layers that come from images, whole and in memory, for the tools that change them."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .._base import Array
from ..errors import MapError
from ..geometry import Trajectory, merged, transform_points
from .lines import DESCRIBED_LINES, DescribedLines
from .map import Map
from .points import (
    KEYFRAMES,
    NETWORK,
    POINTS,
    SPARE_FACTOR,
    TRAJECTORY,
    PointMap,
    concatenate_landmarks,
    pose_layer,
)
from .store import NewLayer, write_layers
from .vocabulary import CODEBOOK


def _whole(map_: Map, layer: str) -> list[dict[str, Array]]:
    return [map_.tile(layer, name) for name in map_.tile_names(layer)]


@dataclass(frozen=True, eq=False)
class VisualMap:
    points: PointMap
    lines: DescribedLines
    trajectory: Trajectory

    @classmethod
    def read(cls, map_: Map) -> "VisualMap":
        if not map_.tile_names(POINTS):
            raise MapError(
                f"{map_.path}: has no landmarks from images; make them with `vil map build`"
            )
        if CODEBOOK in map_.layers:
            raise MapError(
                f"{map_.path}: is compressed; change the original, and compress that again"
            )
        attributes, keyframes = map_.attributes(POINTS), _whole(map_, KEYFRAMES)[0]
        landmarks = concatenate_landmarks(
            [map_.landmarks(name) for name in map_.tile_names(POINTS)]
        )
        points = PointMap(
            landmarks,
            attributes["descriptor"],
            tuple(attributes["map_sigma"]),
            keyframes["stamps_ns"],
            keyframes["poses"],
            map_.network,
            attributes.get("limits", {}),
        )
        lines = DescribedLines.joined(
            [DescribedLines(**tile) for tile in _whole(map_, DESCRIBED_LINES)]
        )
        return cls(points, lines, Trajectory(**_whole(map_, TRAJECTORY)[0]))

    def layers(self) -> dict[str, NewLayer | None]:
        return {
            NETWORK: None,
            **self.points.layers(),
            CODEBOOK: None,
            DESCRIBED_LINES: self.lines.layer(),
            TRAJECTORY: pose_layer(self.trajectory.stamps_ns, self.trajectory.poses),
        }

    def moved(self, T: Array) -> "VisualMap":
        R, marks = T[:3, :3].astype(np.float32), self.points.landmarks
        marks = replace(
            marks,
            positions=transform_points(T, marks.positions),
            covariances=R @ marks.covariances @ R.T,
            descriptor_views=marks.descriptor_views @ R.T,
        )
        return VisualMap(
            replace(self.points, landmarks=marks, keyframe_poses=T @ self.points.keyframe_poses),
            replace(
                self.lines,
                ends=transform_points(T, self.lines.ends),
                covariances=R @ self.lines.covariances @ R.T,
            ),
            replace(self.trajectory, poses=T @ self.trajectory.poses),
        )

    def extended(self, more: "VisualMap") -> "VisualMap":
        old, new = self.points, more.points
        renumbered = replace(
            new.landmarks,
            sighting_keyframes=new.landmarks.sighting_keyframes + len(old.keyframe_poses),
        )
        points = PointMap(
            concatenate_landmarks([old.landmarks, renumbered]),
            old.descriptor_name,
            (max(old.map_sigma[0], new.map_sigma[0]), max(old.map_sigma[1], new.map_sigma[1])),
            np.concatenate([old.keyframe_stamps_ns, new.keyframe_stamps_ns]),
            np.concatenate([old.keyframe_poses, new.keyframe_poses]),
            old.network,
            {name: most + SPARE_FACTOR * new.sizes[name] for name, most in old.limits.items()},
        )
        return VisualMap(
            points,
            DescribedLines.joined([self.lines, more.lines]),
            merged([self.trajectory, more.trajectory]),
        )


def store_index(path: Path) -> None:
    """Write the point layer again, in today's format. A map that needs none is left as it is."""
    if (map_ := Map(path)).lacks_index:
        write_layers(path, VisualMap.read(map_).points.layers())
