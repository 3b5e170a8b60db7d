"""Follows the pose in a map of bare lines."""

import numpy as np

from ...config import Config
from ...geometry import Rig, with_error
from ...messages import Evidence, LineMatches, MapAnswer, MapLines, Matches, Needs
from ..layer import Fit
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


def _best_fit(problem: LineAdjustment) -> LineFit:
    """From the prediction, and if that is vague, from either side of it too."""
    T, covariance = problem.T_map_camera, problem.covariance
    fits = [problem.fit(T, covariance)]
    scales = np.repeat([1, min(fits[0].range, 1e3)], 3)
    variances, axes = np.linalg.eigh(covariance * np.outer(scales, scales))
    for variance, axis in zip(variances, axes.T, strict=True):
        if variance > (_VAGUE_SIGMAS * problem.sigmas.mean()) ** 2:
            step = np.sqrt(variance) * axis / scales
            fits += [problem.fit(with_error(T, side * step), covariance / 4) for side in (1, -1)]
    return max(fits, key=lambda fit: fit.evidence - fit.surprise)


def _over_chance(fit: LineFit) -> float:
    shifted = (fit.problem.shifted(shift) for shift in _DECOY_SHIFTS)
    chance = np.mean([LineFit(problem, fit.pose).evidence for problem in shifted])
    return fit.evidence / max(float(chance), _LEAST_CHANCE)


def _measurements(fit: LineFit) -> LineMatches:
    """A pair for each line, moved and widened to stand for all the segment's candidates."""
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
    return LineMatches(
        picture.segments[rows],
        MapLines(lines.ids[pairs.lines[rows]], places, variances[:, None, None] * np.eye(3)),
    )


class LineLayer:
    def __init__(self, config: Config) -> None:
        pass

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
        fit = _best_fit(LineAdjustment(picture, matches.nearby_lines, *prior))
        over_chance, lines = _over_chance(fit), _measurements(fit)
        if over_chance < _TO_FOLLOW or len(lines) == 0:
            return None
        answer = MapAnswer(
            matches.stamp_ns,
            evidence=Evidence.FOLLOWS_PREDICTION,
            T_map_camera=fit.pose,
            covariance=fit.covariance,
            lines=lines,
            # Lines from one scan share its registration error.
            map_sigma=float(np.median(fit.problem.sigmas)) / np.array([1, fit.range]),
        )
        return Fit(answer, min((over_chance - 1) / (_TO_FIND - 1), len(lines) / _PAIRS_TO_FIND))
