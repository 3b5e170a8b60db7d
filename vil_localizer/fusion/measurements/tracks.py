"""The update from finished tracks, whose points never enter the state."""

import numpy as np

from ...geometry import track_weights
from ..step import Step
from .measurement import Context

_LEAST_TURNOVER = 0.7  # the share of tracks used in the time of one window
# Corners in noise or blur give short tracks that fail, and say nothing of the filter.
_TELLING_FREEDOMS = 5


class TrackUpdate:
    is_global = False

    def __init__(self, context: Context) -> None:
        self._context = context

    def update(self, step: Step) -> None:
        if not step.is_cloned:
            return
        context, filter_ = self._context, self._context.filter
        size = context.sensors.config.window_size
        at_least = int(_LEAST_TURNOVER * len(step.tracks.ids) / size)
        observations = context.window.take_finished(
            filter_.rig, len(filter_.clones) >= size, at_least
        )
        if len(observations.starts) == 1:
            return
        update = filter_.linearize(observations)
        misfits = filter_.gated_misfits(update)
        passed, weights = np.isfinite(misfits), track_weights(misfits)
        step.tracks_passed += passed[update.freedoms >= _TELLING_FREEDOMS].tolist()
        context.counts["tracks used"] += int(passed.sum())
        context.counts["tracks rejected"] += int((~passed).sum())
        filter_.update_views(*update.information(weights))
