"""The compressed form of a landmark tile, and the codebook that its descriptors share."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .points import Landmarks

CODEBOOK = "codebook"
_CHUNK = 8192
_STEPS = 65535
_MAX_OBSERVATIONS = 4


@dataclass(frozen=True, eq=False)
class Codebook:
    """A descriptor is mean + axesᵀ times one centre from each subspace, end to end."""

    mean: Array
    axes: Array  # (dimensions, descriptor size), orthonormal rows
    centres: Array  # (subspaces, codes, dimensions / subspaces)

    def project(self, descriptors: Array) -> Array:
        return (descriptors.astype(np.float32) - self.mean) @ self.axes.T

    def restore(self, projected: Array) -> Array:
        return np.clip(projected @ self.axes + self.mean + 0.5, 0, 255).astype(np.uint8)

    def decode(self, codes: Array) -> Array:
        parts = self.centres[np.arange(len(self.centres)), codes]
        projected = parts.reshape(len(codes), -1)
        return np.concatenate(
            [self.restore(projected[k : k + _CHUNK]) for k in range(0, len(codes), _CHUNK)]
        )


def pack_tile(landmarks: Landmarks, codes: Array) -> dict[str, Array]:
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
        "codes": codes,
        "view_directions": np.round(127 * landmarks.descriptor_views / resolutions).astype(np.int8),
        "view_resolutions": resolutions[:, 0].astype(np.float16),
        "angles": (np.round(landmarks.descriptor_angles * (128 / np.pi)) % 256).astype(np.uint8),
        "sighting_counts": np.bincount(owners[kept], minlength=len(landmarks)).astype(np.uint8),
        "sighting_keyframes": keyframes.astype(np.min_scalar_type(keyframes.max(initial=0))),
    }


def _unit(rows: Array) -> Array:
    rows = rows.astype(np.float32)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def unpack_positions(arrays: dict[str, Array]) -> Array:
    return arrays["box"][0] + arrays["box"][1] * arrays["positions"]


def unpack_tile(arrays: dict[str, Array], codebook: Codebook) -> Landmarks:
    numbers = np.arange(len(arrays["positions"]), dtype=np.int32)
    across2, along2 = arrays["sigmas"].astype(np.float32).T[:, :, None, None] ** 2
    axes = _unit(arrays["long_axes"])
    return Landmarks(
        positions=unpack_positions(arrays),
        covariances=across2 * np.eye(3, dtype=np.float32)
        + (along2 - across2) * axes[:, :, None] * axes[:, None],
        descriptors=codebook.decode(arrays["codes"]),
        descriptor_landmarks=np.repeat(numbers, arrays["descriptor_counts"]),
        descriptor_views=_unit(arrays["view_directions"])
        * arrays["view_resolutions"][:, None].astype(np.float32),
        descriptor_angles=arrays["angles"] * np.float32(np.pi / 128),
        sighting_landmarks=np.repeat(numbers, arrays["sighting_counts"]),
        sighting_keyframes=arrays["sighting_keyframes"].astype(np.int32),
    )
