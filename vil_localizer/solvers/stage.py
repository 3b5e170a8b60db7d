"""The pose solver stage: what the map has for a keyframe in, a verified pose out."""

from dataclasses import replace

from ..config import Config
from ..geometry import Rig, warm_up_rotations
from ..messages import MapAnswer, Matches, Needs
from ..registration import warm_up_cloud, warm_up_lines
from ..registration.cloud import CloudTracker
from ..registration.lines import LineTracker
from .described import DescribedSolver
from .warm_up import load_kernels


class PoseSolver:
    """Asks descriptors first, since they need no prediction; then bare lines; then the cloud."""

    def __init__(self, rig: Rig, config: Config) -> None:
        self._described = DescribedSolver(rig.cameras[0], config)
        self._lines = LineTracker(rig.cameras[0])
        self._cloud = CloudTracker(rig.in_use(config.use_stereo), config)

    @staticmethod
    def warm_up(needs: Needs | None = None) -> None:
        """Load the compiled code now, rather than in a run: all of it, or what one map needs."""
        warm_up_rotations()
        if needs is None or needs.keypoints or needs.segment_descriptors:
            load_kernels()
        if needs is None or needs.bare_lines:
            warm_up_lines()
        if needs is None or needs.landmarks:
            warm_up_cloud()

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
