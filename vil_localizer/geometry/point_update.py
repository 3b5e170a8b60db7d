"""What observations of points say about poses, once the points themselves are eliminated.

A free track and a track matched to the map differ only in the point's prior. Poses come in blocks
of six: block 0 is the anchor, through which every prior acts, and block i + 1 is clone i.
After them come any unknowns that all rows share, such as the calibration.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._base import Array
from .._jit import kernel, light_kernel
from .gates import chi2_limit
from .linear import cholesky, solve_lower
from .rig import Rig
from .triangulation import PRIOR_ROWS, Observations, PointRows, point_information, triangulate
from .vectors import add, dot, row, scale, set_row, solve3

_SOUND_POINTS_REJECTED = 0.02
# Most tracks are far better than the gate's noise, and a few slide. A sliding track hides most of
# its error in its point's position, so its variance is taken as a multiple of what shows.
_BEST_TRACK_VARIANCE = 0.06
_HIDDEN_ERROR_FACTOR = 4.0


def track_weights(misfits: Array) -> Array:
    """One over each track's own variance, relative to the gate's."""
    return 1 / (_BEST_TRACK_VARIANCE + _HIDDEN_ERROR_FACTOR * np.maximum(misfits, 0))


def track_costs(misfits: Array) -> Array:
    """The robust cost, for a degree of freedom, whose slope is `track_weights`."""
    return np.log1p(_HIDDEN_ERROR_FACTOR / _BEST_TRACK_VARIANCE * misfits) / _HIDDEN_ERROR_FACTOR


@light_kernel
def _add_multiple(total: Array, factor: float, values: Array) -> None:
    for k in range(len(total)):
        total[k] += factor * values[k]


@light_kernel
def _innovation_covariance(
    by_pose: Array, offsets: Array, by_shared: Array, P: Array, HP: Array, S: Array
) -> None:
    """The lower triangle of H P Hᵀ + I, for rows that each touch one run of poses.

    HP is for scratch.
    """
    first_shared = len(P) - by_shared.shape[1]
    for a in range(len(offsets)):
        for k in range(len(P)):
            HP[k] = 0.0
        for j in range(by_pose.shape[1]):
            _add_multiple(HP, by_pose[a, j], P[offsets[a] + j])
        for j in range(by_shared.shape[1]):
            _add_multiple(HP, by_shared[a, j], P[first_shared + j])
        at_shared = HP[first_shared:]
        for b in range(a + 1):
            total, at_pose = 1.0 if a == b else 0.0, HP[offsets[b] :]
            for j in range(by_pose.shape[1]):
                total += at_pose[j] * by_pose[b, j]
            for j in range(len(at_shared)):
                total += at_shared[j] * by_shared[b, j]
            S[a, b] = total


@kernel
def _mahalanobis(
    rows: PointRows, offsets: Array, by_shared: Array, P: Array, longest: int
) -> Array:
    """Each point's χ² against the poses' covariance P, with the point left free."""
    chi2, S = np.full(len(rows.points), np.inf), np.empty((longest, longest))
    columns, HP = np.empty((4, longest)), np.empty(len(P))
    for i in range(len(rows.points)):
        start, size = rows.starts[i], rows.starts[i + 1] - rows.starts[i]
        own = slice(start, start + size)
        _innovation_covariance(rows.by_pose[own], offsets[own], by_shared[own], P, HP, S)
        if not (rows.in_front[i] and cholesky(S, size)):
            continue
        for k in range(size):
            columns[0, k], columns[1, k], columns[2, k] = row(rows.by_point, start + k)
            columns[3, k] = rows.residuals[start + k]
        for c in range(4):
            solve_lower(S, columns[c], size)
        A = B = C = gradient = (0.0, 0.0, 0.0)
        squares = 0.0
        for k in range(size):
            J = columns[0, k], columns[1, k], columns[2, k]
            A, B, C = add(A, scale(J, J[0])), add(B, scale(J, J[1])), add(C, scale(J, J[2]))
            gradient, squares = add(gradient, scale(J, columns[3, k])), squares + columns[3, k] ** 2
        chi2[i] = squares - dot(gradient, solve3(A, B, C, gradient))
    return chi2


@light_kernel
def _add_shared_row(
    information: Array, column: int, entry: float, by_pose: Array, at: int, by_shared: Array
) -> None:
    for a in range(len(by_pose)):
        information[column, at + a] += entry * by_pose[a]
        information[at + a, column] += entry * by_pose[a]
    for j in range(len(by_shared)):
        information[column, len(information) - len(by_shared) + j] += entry * by_shared[j]


@kernel
def _eliminate_points(
    rows: PointRows, offsets: Array, by_shared: Array, weights: Array, size: int
) -> tuple[Array, Array, Array]:
    """HᵀH and Hᵀr with the points held fixed, and Z such that freeing them subtracts ZᵀZ.

    The last column of Z goes with the residual.
    """
    information, gradient = np.zeros((size, size)), np.zeros(size)
    Z, L, whitened = np.zeros((3 * len(weights), size + 1)), np.empty((3, 3)), np.empty(3)
    for i in range(len(weights)):
        A, B, C, _ = point_information(rows, i)
        for k, values in enumerate((A, B, C)):
            set_row(L, k, values)
        if not (weights[i] > 0.0 and cholesky(L, len(L))):
            continue
        for k in range(rows.starts[i], rows.starts[i + 1]):
            whitened[0], whitened[1], whitened[2] = scale(row(rows.by_point, k), weights[i] ** 0.5)
            solve_lower(L, whitened, len(L))
            at = offsets[k]
            for c in range(3):
                Z[3 * i + c, size] += whitened[c] * rows.residuals[k]
            for a in range(rows.by_pose.shape[1]):
                entry = rows.by_pose[k, a]
                gradient[at + a] += weights[i] * entry * rows.residuals[k]
                for c in range(3):
                    Z[3 * i + c, at + a] += whitened[c] * entry
                for b in range(rows.by_pose.shape[1]):
                    information[at + a, at + b] += weights[i] * entry * rows.by_pose[k, b]
            for j in range(by_shared.shape[1]):
                entry, column = by_shared[k, j], size - by_shared.shape[1] + j
                gradient[column] += weights[i] * entry * rows.residuals[k]
                for c in range(3):
                    Z[3 * i + c, column] += whitened[c] * entry
                _add_shared_row(
                    information, column, weights[i] * entry, rows.by_pose[k], at, by_shared[k]
                )
    return information, gradient, Z


@dataclass(frozen=True, eq=False)
class PointUpdate:
    rows: PointRows
    offsets: Array  # of each row's block of poses
    by_shared: Array
    pose_size: int
    has_prior: Array
    freedoms: Array  # of each point's χ²
    shares: Array | None = None  # if views lie between poses: each row's share of the next block

    @classmethod
    def linearize(cls, observations: Observations, rig: Rig, clones: Array) -> "PointUpdate":
        rows = triangulate(observations, rig.camera_poses(clones))
        return cls._of_rows(observations, rows, len(rig.cameras), len(clones))

    @classmethod
    def from_poses(
        cls, observations: Observations, poses: Array, cameras: int, clones: int
    ) -> "PointUpdate":
        """With a camera pose for each observation, which moves with its clone."""
        rows = triangulate(observations._replace(views=np.arange(len(poses))), poses)
        rows = rows._replace(views=np.append(observations.views, -1)[rows.views])
        return cls._of_rows(observations, rows, cameras, clones)

    @classmethod
    def _of_rows(
        cls, observations: Observations, rows: PointRows, cameras: int, clones: int
    ) -> "PointUpdate":
        offsets = 6 * (rows.views // cameras + 1)
        has_prior = np.abs(observations.prior_weights).sum(axis=(1, 2)) > 0
        # The prior on a free point's depth keeps it solvable. Summed over a thousand tracks, it
        # would also tell the scale, so little of it is left here.
        depth_rows = rows.starts[1:][~has_prior] - PRIOR_ROWS
        rows.residuals[depth_rows], rows.by_point[depth_rows] = (
            0.0,
            0.02 * rows.by_point[depth_rows],
        )
        measured = np.flatnonzero(np.abs(observations.weights).reshape(-1, 3) @ np.ones(3))
        before = measured.searchsorted(2 * observations.starts)
        freedoms = before[1:] - before[:-1] - 3 * ~has_prior
        return cls(rows, offsets, np.empty((len(offsets), 0)), 6 * clones + 6, has_prior, freedoms)

    @property
    def size(self) -> int:
        return self.pose_size + self.by_shared.shape[1]

    def between_poses(self, earlier: Array, shares: Array) -> "PointUpdate":
        """Each observation's view lies that share of the way from that clone to the next."""
        seen, offsets, of_rows = (
            self.rows.views >= 0,
            self.offsets.copy(),
            np.zeros(len(self.offsets)),
        )
        offsets[seen], of_rows[seen] = np.repeat(6 * (earlier + 1), 2), np.repeat(shares, 2)
        return replace(self, offsets=offsets, shares=of_rows)

    def _spread_rows(self) -> PointRows:
        """The rows, with `by_pose` for each block of poses that they touch."""
        if self.shares is None:
            return self.rows
        later = self.shares[:, None] * self.rows.by_pose
        return self.rows._replace(by_pose=np.hstack([self.rows.by_pose - later, later]))

    def jacobian(self, rows: Array) -> Array:
        """The dense Jacobian of these rows, with their points held fixed."""
        H = np.hstack([np.zeros((len(rows), self.pose_size)), self.by_shared[rows]])
        by_poses = self._spread_rows().by_pose[rows]
        np.put_along_axis(H, self.offsets[rows, None] + np.arange(by_poses.shape[1]), by_poses, 1)
        return H

    def squares(self) -> Array:
        """Each point's χ² if the poses were exact."""
        squares = np.add.reduceat(self.rows.residuals**2, self.rows.starts[:-1])
        return np.where(self.rows.in_front & np.isfinite(squares), squares, np.inf)

    def gated_misfits(self, covariance: Array) -> Array:
        """Each point's χ² for a degree of freedom, or infinity if it fails the gate."""
        longest = int(np.diff(self.rows.starts).max(initial=0))
        chi2 = _mahalanobis(
            self._spread_rows(),
            self.offsets,
            self.by_shared,
            np.ascontiguousarray(covariance),
            longest,
        )
        gates = chi2_limit(np.maximum(self.freedoms, 1), _SOUND_POINTS_REJECTED)
        return np.where(chi2 < gates, chi2 / self.freedoms, np.inf)

    def information(self, weights: Array) -> tuple[Array, Array]:
        """HᵀH and Hᵀr over the unknowns, with each point counted by its weight."""
        information, gradient, Z = _eliminate_points(
            self._spread_rows(), self.offsets, self.by_shared, weights.astype(np.float64), self.size
        )
        freed = Z.T @ Z
        return information - freed[:-1, :-1], gradient - freed[:-1, -1]


def softened(
    information: Array, gradient: Array, directions: Array, shares: Array | float = 0.0
) -> tuple[Array, Array]:
    """Normal equations whose measurements respond to motion along each of (k, size) directions by
    only a share of what these claim, with the same noise. A share of zero leaves a direction free.
    """
    if len(directions) == 0:
        return information, gradient
    along = information @ directions.T
    gain = along @ np.linalg.pinv(directions @ along, 1e-10, hermitian=True)
    keep = np.eye(len(gradient)) - (gain * (1 - shares)) @ directions
    return keep @ information @ keep.T, keep @ gradient
