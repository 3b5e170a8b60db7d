"""The compressed form of a landmark tile. Its descriptors are the codes in its index."""

import numpy as np

from .._base import Array
from .index import InvertedIndex
from .indexed import IndexedLandmarks, PackedColumn
from .points import Landmarks
from .vocabulary import Codebook

_STEPS = 65535
_MAX_OBSERVATIONS = 4


def pack_tile(landmarks: Landmarks, index: InvertedIndex) -> dict[str, Array]:
    """Positions become 16-bit steps across the box, and covariances two sigmas and an axis."""
    low, high = landmarks.positions.min(axis=0), landmarks.positions.max(axis=0)
    step = np.maximum(high - low, 1e-9) / _STEPS
    variances, axes = np.linalg.eigh(landmarks.covariances)
    sigmas = np.sqrt(np.abs(variances[:, 1:]) + step.max() ** 2 / 12)
    resolutions = np.linalg.norm(landmarks.descriptor_views, axis=1, keepdims=True)

    order = np.argsort(landmarks.sighting_landmarks, kind="stable")
    owners = landmarks.sighting_landmarks[order]
    counts = np.bincount(landmarks.sighting_landmarks, minlength=len(landmarks))
    ranks, totals = np.arange(len(owners)) - (counts.cumsum() - counts)[owners], counts[owners]
    kept = (
        ranks * _MAX_OBSERVATIONS // totals != (ranks - 1) * _MAX_OBSERVATIONS // totals
    )  # evenly spread
    keyframes = landmarks.sighting_keyframes[order][kept]
    return {
        "box": np.array([low, step]),
        "positions": np.round((landmarks.positions - low) / step).astype(np.uint16),
        "sigmas": sigmas.astype(np.float16),
        "long_axes": np.round(127 * axes[:, :, 2]).astype(np.int8),
        "descriptor_counts": np.bincount(
            landmarks.descriptor_landmarks, minlength=len(landmarks)
        ).astype(np.uint8),
        "view_directions": np.round(127 * landmarks.descriptor_views / resolutions).astype(np.int8),
        "view_resolutions": resolutions[:, 0].astype(np.float16),
        "angles": (np.round(landmarks.descriptor_angles * (128 / np.pi)) % 256).astype(np.uint8),
        "sighting_counts": np.bincount(owners[kept], minlength=len(landmarks)).astype(np.uint8),
        "sighting_keyframes": keyframes.astype(np.min_scalar_type(keyframes.max(initial=0))),
        **index.arrays,
    }


def is_consistent(arrays: dict[str, Array]) -> bool:
    """Whether each table's columns are equally long."""
    count, described = len(arrays["positions"]), int(arrays["descriptor_counts"].sum())
    shapes = {
        "positions": (count, 3),
        "sigmas": (count, 2),
        "long_axes": (count, 3),
        "descriptor_counts": (count,),
        "sighting_counts": (count,),
        "view_directions": (described, 3),
        "view_resolutions": (described,),
        "angles": (described,),
        "sighting_keyframes": (int(arrays["sighting_counts"].sum()),),
    }
    return all(arrays[key].shape == shape for key, shape in shapes.items())


def _with_lengths(directions: Array, lengths: Array | float) -> Array:
    rows = directions.astype(np.float32)
    rows *= (lengths / np.sqrt(np.square(rows) @ np.ones(3, np.float32)))[:, None]
    return rows


def unpack_positions(arrays: dict[str, Array]) -> Array:
    positions = arrays["box"][1] * arrays["positions"]
    positions += arrays["box"][0]
    return positions


def _covariances(sigmas: Array, long_axes: Array) -> Array:
    across2, along2 = sigmas.astype(np.float32).T[:, :, None, None] ** 2
    axes = _with_lengths(long_axes, 1.0)
    along = (along2 - across2) * axes[:, :, None] * axes[:, None]
    return across2 * np.eye(3, dtype=np.float32) + along


def _radians(angles: Array) -> Array:
    return angles * np.float32(np.pi / 128)


def _geometry(arrays: dict[str, Array]) -> dict[str, Array]:
    """The columns that a search reads whole."""
    numbers = np.arange(len(arrays["positions"]), dtype=np.int32)
    return {
        "positions": unpack_positions(arrays),
        "descriptor_landmarks": np.repeat(numbers, arrays["descriptor_counts"]),
        "descriptor_views": _with_lengths(arrays["view_directions"], arrays["view_resolutions"]),
        "sighting_landmarks": np.repeat(numbers, arrays["sighting_counts"]),
    }


def unpack_tile(arrays: dict[str, Array], codes: Array, codebook: Codebook) -> Landmarks:
    return Landmarks(
        covariances=_covariances(arrays["sigmas"], arrays["long_axes"]),
        descriptors=codebook.decode(codes),
        descriptor_angles=_radians(arrays["angles"]),
        sighting_keyframes=arrays["sighting_keyframes"].astype(np.int32),
        **_geometry(arrays),
    )


def open_tile(arrays: dict[str, Array], index: InvertedIndex) -> IndexedLandmarks:
    sigmas, long_axes, angles = arrays["sigmas"], arrays["long_axes"], arrays["angles"]
    entries = index.entries()
    return IndexedLandmarks(
        covariances=PackedColumn(
            lambda rows: _covariances(sigmas[rows], long_axes[rows]),
            sigmas.nbytes + long_axes.nbytes,
        ),
        descriptors=PackedColumn(
            lambda rows: index.vocabulary.projections_of(index.codes.take(entries[rows], axis=0)),
            entries.nbytes,
        ),
        descriptor_angles=PackedColumn(lambda rows: _radians(angles[rows]), angles.nbytes),
        sighting_keyframes=arrays["sighting_keyframes"],
        index=index,
        **_geometry(arrays),
    )
