"""The point layer: landmarks, their descriptors, and the keyframes that saw them."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._base import Array
from .index import InvertedIndex, vocabulary_for
from .store import NewLayer, NewTile
from .tiling import TILE_SIZE, split_into_tiles
from .vocabulary import VOCABULARY, Codebook

POINTS = "points"
KEYFRAMES = "keyframes"
TRAJECTORY = "trajectory"
NETWORK = "network"
SPARE_FACTOR = 2  # updates may grow a map to this many times what its surveys made


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Three tables: a row a landmark, a row a descriptor, and a row an observation."""

    positions: Array
    covariances: Array

    descriptors: Array
    descriptor_landmarks: Array  # increasing
    descriptor_views: Array  # (d, 3): from the landmark toward the camera, metres a pixel long
    descriptor_angles: Array  # the keypoint's direction, measured from down in the image

    sighting_landmarks: Array
    sighting_keyframes: Array

    # For each landmark, the later visits that had it in view, that saw it, and that last missed it
    # in a row. Empty until a map is updated.
    visits: Array = field(default_factory=lambda: np.empty((0, 3), np.uint16))

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def is_consistent(self) -> bool:
        """Whether each table's columns are equally long, and all owners are landmarks."""
        per_descriptor = self.descriptors, self.descriptor_views, self.descriptor_angles
        owners = self.descriptor_landmarks, self.sighting_landmarks
        return (
            len(self.covariances) == len(self)
            and len(self.visits) in (0, len(self))
            and all(len(column) == len(self.descriptor_landmarks) for column in per_descriptor)
            and len(self.sighting_keyframes) == len(self.sighting_landmarks)
            and all(x.min() >= 0 and x.max() < len(self) for x in owners if len(x))
        )

    def in_order(self) -> "Landmarks":
        """With the sightings sorted by landmark."""
        owners = self.sighting_landmarks
        if (owners[1:] >= owners[:-1]).all():
            return self
        order = np.argsort(owners, kind="stable")
        keyframes = self.sighting_keyframes[order]
        return replace(self, sighting_landmarks=owners[order], sighting_keyframes=keyframes)

    def select(self, rows: Array) -> "Landmarks":
        """The landmarks at these increasing rows, numbered anew."""
        renumbered = np.full(len(self), -1, np.int32)
        renumbered[rows] = np.arange(len(rows))
        described = renumbered[self.descriptor_landmarks] >= 0
        observed = renumbered[self.sighting_landmarks] >= 0
        return Landmarks(
            self.positions[rows],
            self.covariances[rows],
            self.descriptors[described],
            renumbered[self.descriptor_landmarks[described]],
            self.descriptor_views[described],
            self.descriptor_angles[described],
            renumbered[self.sighting_landmarks[observed]],
            self.sighting_keyframes[observed],
            self.visits[rows] if len(self.visits) else self.visits,
        )

    def with_visits(self) -> "Landmarks":
        if len(self.visits):
            return self
        return replace(self, visits=np.zeros((len(self), 3), np.uint16))


def concatenate_landmarks(parts: list[Landmarks]) -> Landmarks:
    if any(len(part.visits) for part in parts):
        parts = [part.with_visits() for part in parts]
    firsts = np.cumsum([0, *map(len, parts)]).tolist()
    shifted = [
        replace(
            part,
            descriptor_landmarks=part.descriptor_landmarks + first,
            sighting_landmarks=part.sighting_landmarks + first,
        )
        for part, first in zip(parts, firsts, strict=False)
    ]
    return Landmarks(
        *(np.concatenate([vars(part)[key] for part in shifted]) for key in vars(parts[0]))
    )


def quantizer_layer(quantizer: Codebook) -> NewLayer:
    return NewLayer({}, [NewTile("all", np.zeros((1, 3)), vars(quantizer))])


def pose_layer(stamps_ns: Array, poses: Array) -> NewLayer:
    return NewLayer({}, [NewTile("all", poses[:, :3, 3], {"stamps_ns": stamps_ns, "poses": poses})])


@dataclass(frozen=True, eq=False)
class PointMap:
    landmarks: Landmarks
    descriptor_name: str
    map_sigma: tuple[float, float]  # error that nearby landmarks share: metres, radians
    keyframe_stamps_ns: Array
    keyframe_poses: Array  # T_map_imu
    network: Array = field(default_factory=lambda: np.empty(0, np.float32))  # a learned kind's
    limits: dict[str, int] = field(default_factory=dict)  # on what updates may make of it

    @property
    def sizes(self) -> dict[str, int]:
        marks = self.landmarks
        return {
            "landmarks": len(marks),
            "descriptors": len(marks.descriptors),
            "keyframes": len(self.keyframe_poses),
        }

    def layers(self, tile_size: float = TILE_SIZE) -> dict[str, NewLayer | None]:
        """Each tile comes with its index, in a vocabulary that is trained here."""
        marks = self.landmarks.in_order()
        parts = list(split_into_tiles(marks.positions, tile_size))
        counts = np.bincount(marks.descriptor_landmarks, minlength=len(marks))
        sizes = [int(counts[rows].sum()) for _, rows in parts]
        vocabulary = vocabulary_for(marks.descriptors, sizes) if parts else None

        def tile(name: str, landmarks: Landmarks) -> NewTile:
            arrays = {k: v for k, v in vars(landmarks).items() if k != "visits" or len(v)}
            index = InvertedIndex.of(landmarks.descriptors, vocabulary)
            return NewTile(name, landmarks.positions, arrays | index.arrays)

        attributes = {
            "descriptor": self.descriptor_name,
            "map_sigma": list(self.map_sigma),
            "tile_size": tile_size,
            **({"limits": self.limits} if self.limits else {}),
        }
        network = NewLayer({}, [NewTile("all", np.zeros((1, 3)), {"weights": self.network})])
        return {
            POINTS: NewLayer(attributes, (tile(n, marks.select(rows)) for n, rows in parts)),
            VOCABULARY: quantizer_layer(vocabulary) if vocabulary else None,
            KEYFRAMES: pose_layer(self.keyframe_stamps_ns, self.keyframe_poses),
            **({NETWORK: network} if len(self.network) else {}),
        }
