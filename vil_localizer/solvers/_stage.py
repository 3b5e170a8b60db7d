"""The pose solver stage: what the map has for a keyframe in, a verified pose out."""

from dataclasses import replace

from ..config import Config
from ..geometry import Rig
from ..messages import MapAnswer, Matches
from ..registration._cloud_tracker import CloudTracker
from ..registration._line_tracker import LineTracker
from ..registration._warm_up import warm_up as warm_up_registration
from . import _warm_up
from ._described import DescribedSolver


class PoseSolver:
    """Descriptors are asked first, since they need no prediction; then bare lines; then the
    cloud.
    """

    def __init__(self, rig: Rig, config: Config) -> None:
        self._described = DescribedSolver(rig.cameras[0], config)
        self._lines = LineTracker(rig.cameras[0])
        self._cloud = CloudTracker(rig.in_use(config.use_stereo), config)

    @staticmethod
    def warm_up() -> None:
        """Load the compiled code now, rather than in the middle of a run."""
        _warm_up.warm_up()
        warm_up_registration()

    def solve(self, matches: Matches) -> MapAnswer:
        answer = self._described.solve(matches)
        if answer is not None:
            answer = replace(answer, map_sigma=matches.map_sigma)
        else:
            answer = (
                self._lines.align(matches)
                or self._cloud.align(matches)
                or MapAnswer(matches.stamp_ns)
            )
        return replace(answer, visible_lines=matches.nearby_lines.ends)
