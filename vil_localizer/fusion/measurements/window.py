"""The observations in the sliding window that no update has used yet."""

import numpy as np

from ..._base import NS_PER_S, Array, rows_in
from ...geometry import Observations, Rig, observations_without_priors, range_rows, starts_of
from ...messages import MapAnswer, PointMatches, Sightings, Tracks

_LONE_OBSERVATION_SIGMA_PX = 0.3  # the part of a keypoint's error that is new each time
_MIN_EARLY_OBSERVATIONS = 5
_PIXEL, _DELAY, _RANGE = slice(0, 2), 2, 3


def observed(
    rig: Rig, owners: Array, views: Array, values: Array, pixel_sigmas_px: Array | float
) -> Observations:
    """Rows that are sorted by their points, as observations with no priors.

    `values` has the columns of `values_of`. A row with a range becomes two observations.
    """
    bearings, jacobians = np.empty((len(views), 3)), np.empty((len(views), 2, 3))
    for index, camera in enumerate(rig.cameras):
        own = np.flatnonzero(views % len(rig.cameras) == index)
        bearings[own] = camera.to_bearings(values[own, _PIXEL])
        jacobians[own] = camera.projection_jacobians(bearings[own])
    weights, gains = jacobians / np.reshape(pixel_sigmas_px, (-1, 1, 1)), np.empty(0)
    if (has_range := values[:, _RANGE] > 0).any():
        rows = np.repeat(np.arange(len(views)), 1 + has_range)
        owners, views, values, bearings, weights = (
            column[rows] for column in (owners, views, values, bearings, weights)
        )
        twins, gains = np.flatnonzero(np.diff(rows) == 0) + 1, np.zeros(len(rows))
        weights[twins], gains[twins] = range_rows(bearings[twins], *values[twins, _RANGE:].T)
    delays_s = values[:, _DELAY].copy() if values[:, _DELAY].any() else np.empty(0)
    observations = observations_without_priors(starts_of(owners), views, bearings, weights)
    return observations._replace(range_gains=gains, delays_s=delays_s)


def values_of(seen: Sightings) -> Array:
    """Columns for the raw pixel, the delay in seconds, the range and its sigma."""
    return np.column_stack([seen.pixels, seen.delays_ns / NS_PER_S, seen.ranges])


class Window:
    """A table with a row for each sighting, oldest first. Taking rows removes them for good.

    `live_ids` are the tracks of the newest frame, once for each camera that sees them.
    """

    def __init__(self, cameras: int, pixel_sigma_px: float) -> None:
        self._cameras, self._pixel_sigma_px = cameras, pixel_sigma_px
        self.frames: list[Tracks] = []  # one for each clone
        self._ids = self._views = self.live_ids = np.empty(0, np.int64)
        self._values = values_of(Sightings())  # pixels stay raw, since the lens's estimate changes

    @property
    def shows_depth(self) -> bool:
        """Whether depth shows without motion: by a range, or by two cameras in the newest frame."""
        has_range = (self._values[:, _RANGE] > 0).any()
        return bool(has_range) or len(np.unique(self.live_ids)) < len(self.live_ids)

    def add(self, tracks: Tracks) -> None:
        seen = tracks.all_sightings()
        if seen.cameras.max(initial=0) >= self._cameras:
            seen = seen[seen.cameras < self._cameras]
        self._ids, self.live_ids = np.concatenate([self._ids, seen.ids]), seen.ids
        self._views = np.concatenate([self._views, len(self.frames) * self._cameras + seen.cameras])
        self._values = np.concatenate([self._values, values_of(seen)])
        self.frames.append(tracks)

    def emptied(self) -> "Window":
        """A window with the same frames, whose observations have all been used."""
        window = Window(self._cameras, self._pixel_sigma_px)
        window.frames, window.live_ids = self.frames.copy(), self.live_ids
        return window

    def drop_oldest(self) -> None:
        del self.frames[0]
        self._views = self._views - self._cameras
        self._keep(self._views >= 0)

    def take_finished(self, rig: Rig, is_full: bool, at_least: int) -> Observations:
        """Tracks that have ended or are about to lose their first clone.

        The longest of the others make up the number, so that corrections come evenly.
        """
        ids, first_rows, counts = np.unique(self._ids, return_index=True, return_counts=True)
        due = rows_in(self.live_ids, ids) < 0
        if is_full:
            due |= self._views[first_rows] < self._cameras
        missing = at_least - np.count_nonzero(due & (counts >= _MIN_EARLY_OBSERVATIONS))
        if missing > 0:
            longest = np.argsort(-np.where(due, 0, counts), kind="stable")[:missing]
            due[longest[counts[longest] >= _MIN_EARLY_OBSERVATIONS]] = True
        taken = due[np.searchsorted(ids, self._ids)]
        observations = self.free_observations(rig, taken)
        self._keep(~taken)
        return observations

    def free_observations(self, rig: Rig, rows: Array | None = None) -> Observations:
        """These rows, or all, as tracks with no prior. Nothing is removed."""
        rows = np.arange(len(self._ids)) if rows is None else np.flatnonzero(rows)
        rows = rows[np.argsort(self._ids[rows], kind="stable")]
        counts = np.diff(starts_of(self._ids[rows]))
        rows = rows[np.repeat(counts >= 3, counts)]
        return self._observed(rig, self._ids[rows], rows)

    def matched_observations(
        self,
        rig: Rig,
        answer: MapAnswer,
        clone: int,
        T_world_map: Array,
        T_world_imu: Array,
    ) -> tuple[Observations, Array]:
        """The landmarks as priors on their tracks' observations, and which matches have any.

        A keypoint with no unused track is one observation.
        """
        frame, camera, matches = self.frames[clone], rig.lead, answer.points
        is_tracked = rows_in(frame.ids, matches.track_ids) >= 0
        is_tracked &= rows_in(self._ids, matches.track_ids) >= 0
        shifts = np.zeros((len(matches), 2))
        track_pixels = frame.pixels[np.searchsorted(frame.ids, matches.track_ids[is_tracked])]
        shifts[is_tracked] = matches.pixels[is_tracked] - track_pixels

        match_of_row = rows_in(np.where(is_tracked, matches.track_ids, -1), self._ids)
        rows = np.flatnonzero(match_of_row >= 0)
        tracked = match_of_row[rows]
        alone = np.flatnonzero(~is_tracked)
        owners = np.concatenate([tracked, alone])
        order = np.argsort(owners, kind="stable")
        views = np.append(self._views[rows], np.full(len(alone), clone * self._cameras))[order]
        lone = Sightings.of_camera(0, alone, matches.pixels[alone])
        values = np.concatenate([self._values[rows], values_of(lone)])
        values[: len(rows), _PIXEL] += shifts[tracked]
        sigmas = np.where(order < len(rows), self._pixel_sigma_px, _LONE_OBSERVATION_SIGMA_PX)
        observations = observed(rig, owners[order], views, values[order], sigmas)
        present, keypoint_sigma_px = np.unique(owners), max(answer.keypoint_sigma_px, 0.1)
        positions, roots = _priors(
            matches[present], T_world_map, T_world_imu, keypoint_sigma_px / camera.focal_px
        )
        return observations._replace(prior_positions=positions, prior_weights=roots), present

    def longest_lived(self, count: int) -> Array:
        """Increasing ids of tracks that span the window, and have most observations left."""
        ids, counts = np.unique(self._ids, return_counts=True)
        for end in (self.frames[0].all_sightings().ids, self.live_ids):
            counts[rows_in(end, ids) < 0] = 0
        best = np.argsort(-counts, kind="stable")[:count]
        return np.sort(ids[best[counts[best] >= len(self.frames) // 2]])

    def observations_of(self, rig: Rig, ids: Array) -> tuple[Observations, Array]:
        """Each sighting of these tracks as a point of its own, and which of the tracks it is."""
        owners = rows_in(ids, self._ids)
        rows = np.flatnonzero(owners >= 0)
        return self._observed(rig, rows, rows), owners[rows]

    def rows_not_of(self, ids: Array) -> Array:
        return rows_in(ids, self._ids) < 0

    def remove_tracks(self, ids: Array) -> None:
        self._keep(self.rows_not_of(ids))

    def _observed(self, rig: Rig, owners: Array, rows: Array) -> Observations:
        values = self._values.take(rows, axis=0)
        return observed(rig, owners, self._views[rows], values, self._pixel_sigma_px)

    def _keep(self, rows: Array) -> None:
        self._ids, self._views = self._ids[rows], self._views[rows]
        self._values = self._values.compress(rows, axis=0)  # several times as fast as indexing


def _priors(
    matches: PointMatches, T_world_map: Array, T_world_imu: Array, keypoint_sigma: float
) -> tuple[Array, Array]:
    """World positions and whitening matrices of the landmarks.

    The keypoint's own error is the same in every observation of its track, so it belongs here.
    """
    R = T_world_map[:3, :3]
    positions = matches.positions @ R.T + T_world_map[:3, 3]
    distances = np.linalg.norm(positions - T_world_imu[:3, 3], axis=1)
    keypoint_sigmas = keypoint_sigma * matches.scales * distances
    covariances = matches.covariances + keypoint_sigmas[:, None, None] ** 2 * np.eye(3)
    return positions, np.linalg.inv(np.linalg.cholesky(covariances)) @ R.T


def one_match_a_track(matches: PointMatches) -> PointMatches:
    """Keypoints on several pyramid levels may share a track; keep the finest."""
    order = np.argsort(matches.scales, kind="stable")
    _, first = np.unique(matches.track_ids[order], return_index=True)
    keep = matches.track_ids < 0
    keep[order[first]] = True
    return matches[keep]
