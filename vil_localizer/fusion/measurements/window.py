"""The observations in the sliding window that no update has used yet."""

import numpy as np

from ..._base import Array, rows_in
from ...geometry import Observations, Rig, observations_without_priors, starts_of
from ...messages import MapAnswer, PointMatches, Tracks

_LONE_OBSERVATION_SIGMA_PX = 0.3  # the part of a keypoint's error that is new each time
_MIN_EARLY_OBSERVATIONS = 5


class Window:
    """A table with a row for each observation, oldest first. Taking rows removes them for good."""

    def __init__(self, cameras: int, pixel_sigma_px: float) -> None:
        self._cameras, self._pixel_sigma_px = cameras, pixel_sigma_px
        self.frames: list[Tracks] = []  # one for each clone
        self._ids, self._views = np.empty(0, np.int64), np.empty(0, np.int64)
        self._pixels = np.empty((0, 2))  # raw, since the estimate of the lens may change

    def add(self, tracks: Tracks) -> None:
        first_view = len(self.frames) * self._cameras
        self.frames.append(tracks)
        for index, pixels in enumerate((tracks.pixels, tracks.right_pixels)[: self._cameras]):
            seen = np.flatnonzero(np.isfinite(pixels[:, 0]))
            self._ids = np.concatenate([self._ids, tracks.ids[seen]])
            self._views = np.concatenate([self._views, np.full(len(seen), first_view + index)])
            self._pixels = np.concatenate([self._pixels, pixels.take(seen, axis=0)])

    def emptied(self) -> "Window":
        """Another with the same frames, whose observations have all been used."""
        window = Window(self._cameras, self._pixel_sigma_px)
        window.frames = self.frames.copy()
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
        due = rows_in(self.frames[-1].ids, ids) < 0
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
        starts = starts_of(self._ids[rows])
        measured = self._measure(rig, self._views[rows], self._pixels.take(rows, axis=0))
        return observations_without_priors(starts, self._views[rows], *measured)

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
        frame, camera, matches = self.frames[clone], rig.cameras[0], answer.points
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
        pixels = np.concatenate([self._pixels[rows] + shifts[tracked], matches.pixels[alone]])
        bearings, weights = self._measure(rig, views, pixels[order])
        weights[order >= len(rows)] *= self._pixel_sigma_px / _LONE_OBSERVATION_SIGMA_PX
        present = np.unique(owners)
        keypoint_sigma = max(answer.keypoint_sigma_px, 0.1) / camera.focal_px
        positions, roots = _priors(matches[present], T_world_map, T_world_imu, keypoint_sigma)
        starts = starts_of(owners[order])
        return Observations(starts, views, bearings, weights, positions, roots), present

    def longest_lived(self, count: int) -> Array:
        """Increasing ids of tracks that span the window, and have most observations left."""
        ids, counts = np.unique(self._ids, return_counts=True)
        for frame in (self.frames[0], self.frames[-1]):
            counts[rows_in(frame.ids, ids) < 0] = 0
        best = np.argsort(-counts, kind="stable")[:count]
        return np.sort(ids[best[counts[best] >= len(self.frames) // 2]])

    def observations_of(self, rig: Rig, ids: Array) -> tuple[Array, Array, Array, Array]:
        """For each row of these tracks: which of them, its view, its bearing and its weights."""
        owners = rows_in(ids, self._ids)
        views, pixels = self._views[owners >= 0], self._pixels[owners >= 0]
        return owners[owners >= 0], views, *self._measure(rig, views, pixels)

    def rows_not_of(self, ids: Array) -> Array:
        return rows_in(ids, self._ids) < 0

    def remove_tracks(self, ids: Array) -> None:
        self._keep(self.rows_not_of(ids))

    def _measure(self, rig: Rig, views: Array, pixels: Array) -> tuple[Array, Array]:
        bearings, jacobians = np.empty((len(views), 3)), np.empty((len(views), 2, 3))
        for index, camera in enumerate(rig.cameras):
            own = np.flatnonzero(views % self._cameras == index)
            bearings[own] = camera.to_bearings(pixels[own])
            jacobians[own] = camera.projection_jacobians(bearings[own])
        return bearings, jacobians / self._pixel_sigma_px

    def _keep(self, rows: Array) -> None:
        self._ids, self._views = self._ids[rows], self._views[rows]
        self._pixels = self._pixels.compress(rows, axis=0)  # several times as fast as indexing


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
