"""Follows the pose in a map of bare lines."""

import numpy as np

from ..._base import Array
from ...config import Config
from ...geometry import Rig, generalized_eigh, invert, transform_points, with_error
from ...messages import Evidence, LineMatches, MapAnswer, MapLines, Matches, Needs
from ..layer import Fit
from ..mixture import mixture
from .adjustment import MIN_SEGMENTS, LineAdjustment, LineFit, Picture
from .pairing import SEGMENT_SIGMA_PX
from .warm_up import load_kernels

_MIN_CERTAINTY = 0.5
_PAIRS_TO_FIND = 10
# Shifts of the image, in normalized coordinates, that leave only chance pairs.
_DECOY_SHIFTS = [size * np.array([np.cos(k), np.sin(k)]) for k, size in enumerate([0.05, 0.09] * 3)]
# Evidence, as multiples of that of the decoys.
_TO_FOLLOW, _TO_FIND = 1.5, 3.0
_LEAST_CHANCE = 4.0  # the evidence of about two segments
_VAGUE_SIGMAS = 2.0  # of the lines; a prediction less sure than this may lie by another minimum
_SIDE_SIGMAS = 1.5  # of the prediction
# From one minimum to the next, a whole row of segments changes lines at once.
_NEARBY_CHANCE_LEAD = 10.0


def _minima(problem: LineAdjustment) -> list[LineFit]:
    """From the prediction, and where that is vague, from either side of it too."""
    T, covariance = problem.T_map_camera, problem.covariance
    fits = [problem.fit(T, covariance)]
    scales = np.repeat([1, min(fits[0].range, 1e3)], 3)
    variances, axes = np.linalg.eigh(covariance * np.outer(scales, scales))
    for variance, axis in zip(variances, axes.T, strict=True):
        if variance > (_VAGUE_SIGMAS * problem.sigmas.mean()) ** 2:
            step = _SIDE_SIGMAS * np.sqrt(variance) * axis / scales
            fits += [problem.fit(with_error(T, side * step), covariance / 4) for side in (1, -1)]
    return fits


def _over_chance(fit: LineFit) -> float:
    shifted = (fit.problem.shifted(shift) for shift in _DECOY_SHIFTS)
    chance = np.mean([LineFit(problem, fit.pose).evidence for problem in shifted])
    return fit.evidence / max(float(chance), _LEAST_CHANCE)


def _measurements(fit: LineFit, T_mean: Array, scatter: Array) -> LineMatches:
    """A pair for each line, moved and widened to stand for all the segment's candidates.

    Together they stand for all the minima too, which have this mean and scatter.
    """
    pairs, picture, lines = fit.pairs, fit.problem.picture, fit.problem.lines
    rows = np.flatnonzero(pairs.certainties > _MIN_CERTAINTY)
    rows = rows[np.argsort(-(pairs.certainties * pairs.overlaps_px)[rows], kind="stable")]
    rows = rows[np.sort(np.unique(lines.ids[pairs.lines[rows]], return_index=True)[1])]
    R, places = fit.pose[:3, :3], pairs.places[rows]
    normals, offsets = picture.normals[rows] @ R.T, places - fit.pose[:3, 3]
    depths = offsets @ R[:, 2]
    misses = pairs.offsets_px[rows] * depths - (offsets * normals[:, None]).sum(axis=2)
    places = places + misses[..., None] * (normals / (normals**2).sum(axis=1)[:, None])[:, None]
    variances = pairs.sigmas_px[rows] ** 2 / pairs.certainties[rows] - SEGMENT_SIGMA_PX**2 / 3
    variances *= (depths.mean(axis=1) / picture.focal_px) ** 2
    variances *= 1 + generalized_eigh(scatter, fit.covariance)[0].max()
    places = transform_points(T_mean @ invert(fit.pose), places.reshape(-1, 3)).reshape(-1, 2, 3)
    return LineMatches(
        picture.segments[rows],
        MapLines(lines.ids[pairs.lines[rows]], places, variances[:, None, None] * np.eye(3)),
    )


class _Ambiguity:
    """How far apart the minima lie, in metres and radians, for as long as their lines are in view.

    A sharper prediction finds only one of them, but the same lines cannot show it to be the right.
    """

    def __init__(self) -> None:
        self._ids, self._sigmas = np.empty(0, np.int64), np.zeros(2)

    def sigmas(self, ids: Array, scatter: Array) -> Array:
        own = np.sqrt(scatter.diagonal().reshape(2, 3).sum(axis=1))
        lasting = self._sigmas * np.isin(ids, self._ids).mean()
        if own[0] < lasting[0]:
            return lasting
        self._ids, self._sigmas = ids, own
        return own


class LineLayer:
    def __init__(self, config: Config) -> None:
        self._ambiguity = _Ambiguity()

    @staticmethod
    def warm_up(needs: Needs | None) -> None:
        if needs is None or needs.bare_lines:
            load_kernels()

    def has_candidates(self, matches: Matches) -> bool:
        return len(matches.segments) >= MIN_SEGMENTS and len(matches.nearby_lines) > 0

    def search(self, matches: Matches, rig: Rig, least_support: float) -> None:
        """That takes the whole layer, so the map server does it."""

    def follow(self, matches: Matches, rig: Rig) -> Fit | None:
        """Too few lines to find the pose may still hold it in some directions."""
        camera, prediction = rig.cameras[0], matches.prediction
        picture = Picture(matches.segments, camera.view_bounds, camera.focal_px)
        prior = prediction.T_map_camera, prediction.covariance
        fits = _minima(LineAdjustment(picture, matches.nearby_lines, *prior))
        odds = [fit.evidence / _NEARBY_CHANCE_LEAD - fit.surprise for fit in fits]
        fit, (T_mean, scatter) = fits[int(np.argmax(odds))], mixture([f.pose for f in fits], odds)
        over_chance, lines = _over_chance(fit), _measurements(fit, T_mean, scatter)
        if over_chance < _TO_FOLLOW or len(lines) == 0:
            return None
        # Lines from one scan share its registration error.
        shared = float(np.median(fit.problem.sigmas)) / np.array([1, fit.range])
        answer = MapAnswer(
            matches.stamp_ns,
            evidence=Evidence.FOLLOWS_PREDICTION,
            T_map_camera=T_mean,
            covariance=fit.covariance + scatter,
            lines=lines,
            map_sigma=np.hypot(shared, self._ambiguity.sigmas(lines.map_lines.ids, scatter)),
        )
        return Fit(answer, min((over_chance - 1) / (_TO_FIND - 1), len(lines) / _PAIRS_TO_FIND))
