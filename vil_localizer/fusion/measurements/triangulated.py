"""The window's tracks as triangulated landmarks, to be matched with a cloud.

An update takes from a track only what does not depend on its point. Where that point lies is still
unused, whether the track has been through an update or not.
"""

from dataclasses import replace

import numpy as np

from ..._base import Array
from ...features import ViewBreaks
from ...geometry import (
    Observations,
    Rig,
    positions_and_covariances,
    triangulate,
)
from ...messages import Sightings, Tracks, WindowLandmarks, joined
from .window import observed, values_of

_MAX_RELATIVE_SIGMA = 0.05
_MAX_MISFIT = 1.5  # χ² for a degree of freedom
_MAX_LANDMARKS = 600
_PAIR_NOISE_SHARE = 0.4  # a match between two cameras does not drift, as a track does


def _since_last_break(frames: list[Tracks]) -> list[Tracks]:
    """Frames before a break are emptied, or they would vouch for a robot that was carried off."""
    breaks, first = ViewBreaks(), 0
    breaks.observe(frames[0].ids)  # so that the first frame counts as a view
    for index, frame in enumerate(frames):
        breaks.observe(frame.ids)
        first = index if breaks.is_broken else first
    return [Tracks(frame.stamp_ns) for frame in frames[:first]] + frames[first:]


def _observations(frames: list[Tracks], rig: Rig, pixel_sigma_px: float) -> Observations:
    """The tracks, and then the untracked stereo pairs. Older ones come first.

    `WindowLandmarks` has no ranges, and no views between clones, so those are left out.
    """
    tracked = [frame.all_sightings() for frame in frames]
    first_pair = 1 + max(int(each.ids.max(initial=0)) for each in tracked)
    counts = [len(frame.stereo_pairs) for frame in frames]
    pairs = np.concatenate([frame.stereo_pairs for frame in frames])
    pair_ids, indices = first_pair + np.arange(len(pairs)), np.arange(len(frames))
    seen = joined([*tracked, *(Sightings.of_camera(k, pair_ids, pairs[:, k]) for k in (0, 1))])
    of_tracks, of_pairs = np.repeat(indices, [*map(len, tracked)]), np.repeat(indices, counts)
    views = np.concatenate([of_tracks, of_pairs, of_pairs]) * len(rig.cameras) + seen.cameras
    rows = np.lexsort((views, seen.ids))
    rows = rows[((seen.cameras < len(rig.cameras)) & (seen.delays_ns == 0))[rows]]
    seen = replace(seen[rows], ranges=np.full((len(rows), 2), np.nan))
    sigmas = pixel_sigma_px * np.where(seen.ids < first_pair, 1.0, _PAIR_NOISE_SHARE)
    return observed(rig, seen.ids, views[rows], values_of(seen), sigmas)


def _on_image_plane(observations: Observations) -> tuple[Array, Array, Array]:
    """The inverse of `WindowLandmarks.as_bearings`."""
    z = observations.bearings[:, 2]
    z = np.copysign(np.abs(z).clip(1e-9), z)
    weights = observations.weights[:, :, :2] * z[:, None, None]
    return observations.bearings[:, :2] / z[:, None], weights, z < 0


def window_landmarks(
    frames: list[Tracks], rig: Rig, clones: Array, pixel_sigma_px: float
) -> WindowLandmarks:
    """The landmarks that are sharp enough to be placed on a surface. Each clone has a frame."""
    observations = _observations(_since_last_break(frames), rig, pixel_sigma_px)
    views = rig.camera_poses(clones)
    counts = np.diff(observations.starts)
    if len(counts) == 0:
        return WindowLandmarks()
    rows = triangulate(observations, views)
    positions, covariances = positions_and_covariances(rows, views)
    eyes = views[observations.views[observations.starts[:-1]], :3, 3]
    with np.errstate(invalid="ignore"):
        relative = np.trace(covariances, axis1=1, axis2=2) / ((positions - eyes) ** 2).sum(axis=1)
    squares = np.add.reduceat(rows.residuals**2, rows.starts[:-1])
    sound = rows.in_front & (squares < _MAX_MISFIT * (2 * counts - 3))
    usable = np.flatnonzero(sound & (relative < _MAX_RELATIVE_SIGMA**2))
    # Tracks have been checked in many views, and pairs in none; the newest pairs are the nearest.
    ranked = usable[np.lexsort((-usable, counts[usable] <= 2))]
    kept = np.zeros(len(counts), bool)
    kept[ranked[:_MAX_LANDMARKS]] = True
    is_new = observations.views[observations.starts[:-1]] >= len(views) - len(rig.cameras)
    seen = observations.views, *_on_image_plane(observations)
    return WindowLandmarks(positions, is_new, counts, *seen).where(kept)
