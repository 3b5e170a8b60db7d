"""Follows the pose in a map of bare lines."""

import numpy as np

from ..._base import Array
from ...config import Config
from ...geometry import Rig, generalized_eigh, transform_points
from ...messages import Evidence, LineMatches, MapAnswer, MapLines, Matches, Needs
from ..hypotheses import ODDS_TO_ACCEPT, Gaussian, Hypothesis, merged, with_neighbours
from ..layer import Fit
from .adjustment import LineAdjustment, LineMinimum
from .picture import MIN_SEGMENTS, Picture
from .warm_up import load_kernels

_LEAST_CERTAINTY = 0.2  # a less certain pair would have too little weight to be worth its cost


def _measurements(
    problem: LineAdjustment, fit: LineMinimum, T_mean: Array, scatter: Array
) -> LineMatches:
    """For each paired segment, one line that stands for all its candidates.

    Together they stand for all the minima too, which have this mean and scatter.
    """
    pairs, picture = fit.pairs, problem.picture
    halves = picture.lengths[:, None] * [-0.5, 0.5]
    offsets, nearness = (m[:, :1] + m[:, 1:] * halves for m in (pairs.residuals, pairs.nearness))
    rows = np.flatnonzero((pairs.certainties > _LEAST_CERTAINTY) & (nearness > 0).all(axis=1))
    seen = picture.segments[rows] + offsets[rows, :, None] * picture.normals[rows, None]
    places = np.concatenate([seen, np.ones((len(rows), 2, 1))], axis=2) / nearness[rows, :, None]
    ends = transform_points(T_mean, places.reshape(-1, 3)).reshape(-1, 2, 3)

    variances = pairs.spreads[rows] / pairs.weights[rows, 0]
    variances *= 1 + generalized_eigh(scatter, fit.covariance)[0].max()
    variances -= 0.25 / picture.focal_px**2  # the filter adds half a pixel for the segment itself
    variances /= pairs.nearness[rows, 0] ** 2
    paired = MapLines(
        problem.lines.ids[pairs.lines[rows]], ends, variances[:, None, None] * np.eye(3)
    )
    return LineMatches(picture.segments[rows], paired)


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
        camera = rig.lead
        picture = Picture(matches.segments, camera.view_bounds, camera.focal_px)
        prior = Gaussian(matches.prediction.T_map_camera, matches.prediction.covariance)
        problem = LineAdjustment(picture, matches.nearby_lines, prior)
        fits = with_neighbours(
            problem.minima([prior.pose], prior.covariance), prior, problem.minima
        )
        hypotheses = [Hypothesis.of(fit, prior) for fit in fits]
        found, scatter = merged(hypotheses)
        odds = np.logaddexp.reduce([each.odds for each in hypotheses])
        if odds <= 0 or len(lines := _measurements(problem, fits[0], found.pose, scatter)) == 0:
            return None
        answer = MapAnswer(
            matches.stamp_ns,
            evidence=Evidence.FOLLOWS_PREDICTION,
            T_map_camera=found.pose,
            covariance=found.covariance,
            lines=lines,
            map_sigma=self._ambiguity.sigmas(lines.map_lines.ids, scatter),
        )
        return Fit(answer, odds / ODDS_TO_ACCEPT)
