"""The pose solver stage: what the map has for a keyframe in, a verified pose out."""

import itertools
from dataclasses import replace

import numpy as np

from ..config import Config
from ..geometry import Rig, warm_up_lenses, warm_up_rotations
from ..messages import Evidence, MapAnswer, Matches, Needs, Proposal, joined
from ..registration import Fit, Layer
from ..registration.cloud import CloudLayer
from ..registration.lines import LineLayer
from .described import DescriptorLayer

# The sharpest first: each layer's posterior is the next one's prior.
LAYERS = (DescriptorLayer, LineLayer, CloudLayer)


def _expecting(matches: Matches, found: MapAnswer | Proposal) -> Matches:
    """The same candidates, with that pose as the prediction."""
    prediction = matches.prediction.moved_to(found.T_map_camera, found.covariance)
    return replace(matches, prediction=prediction)


def _fused(prior: Fit, fit: Fit) -> Fit:
    """`fit` followed `prior`, so its pose is that of both. Each segment is kept once."""
    first, second = prior.answer, fit.answer
    lines = joined([first.lines, second.lines])
    _, rows = np.unique(lines.segments.reshape(-1, 4), axis=0, return_index=True)
    with_points = first if len(first.points) else second
    answer = replace(
        second,
        evidence=first.evidence,
        points=with_points.points,
        keypoint_sigma_px=with_points.keypoint_sigma_px,
        lines=lines[np.sort(rows)],
        constraint=(first if len(first.constraint.gradient) else second).constraint,
        # Layers may come from one survey, so their shared errors are not averaged.
        map_sigma=np.fmax(first.map_sigma, second.map_sigma),
    )
    return Fit(answer, prior.support + fit.support)


class PoseSolver:
    """One layer proposes a pose, or else the prediction does. Every other layer then refines it."""

    def __init__(self, rig: Rig, config: Config) -> None:
        self._rig = rig.in_use(config.use_stereo)
        self._layers: list[Layer] = [layer(config) for layer in LAYERS]

    @staticmethod
    def warm_up(needs: Needs | None = None) -> None:
        """Load the compiled code now, rather than in a run: all of it, or what one map needs."""
        warm_up_rotations()
        warm_up_lenses()
        for layer in LAYERS:
            layer.warm_up(needs)

    def solve(self, matches: Matches) -> MapAnswer:
        layers = [layer for layer in self._layers if layer.has_candidates(matches)]
        cameras = map(matches.prediction.corrected, self._rig.cameras, itertools.count())
        rig = replace(self._rig, cameras=tuple(cameras))
        fit = self._find(layers, matches, rig) or self._verify(layers, matches, rig)
        if fit is None and matches.prediction.is_localized:
            fit = self._refine(None, layers, matches, rig)
        answer = fit.answer if fit else MapAnswer(matches.stamp_ns)
        return replace(answer, visible_lines=matches.nearby_lines.ends)

    def _find(self, layers: list[Layer], matches: Matches, rig: Rig) -> Fit | None:
        """If the layers together have enough support, one of them has at least an equal share."""
        for leader in layers:
            if found := leader.search(matches, rig, 1 / len(layers)):
                others = [layer for layer in layers if layer is not leader]
                fit = self._refine(found, others, matches, rig)
                if fit and fit.support >= 1:
                    return fit
        return None

    def _verify(self, layers: list[Layer], matches: Matches, rig: Rig) -> Fit | None:
        """Refine the place that the map server's search of lines or cloud has found."""
        if matches.proposal.support < 1:
            return None
        fit = self._refine(None, layers, _expecting(matches, matches.proposal), rig)
        return fit and Fit(replace(fit.answer, evidence=Evidence.WEAK), matches.proposal.support)

    @staticmethod
    def _refine(fit: Fit | None, layers: list[Layer], matches: Matches, rig: Rig) -> Fit | None:
        for layer in layers:
            if own := layer.follow(_expecting(matches, fit.answer) if fit else matches, rig):
                fit = _fused(fit, own) if fit else own
        return fit
