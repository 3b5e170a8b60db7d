"""An answer that the filter did not take, kept as a rival hypothesis of where the robot is."""

import math
from dataclasses import dataclass

import numpy as np

from ..._base import NS_PER_S, Array
from ...geometry import chi2_limit, invert, pose_error
from ...messages import MapAnswer
from ..filter import SOUND_ANSWERS_REFUSED, Filter
from .drift import DRIFT_SHARE

_LIFE_NS = 4 * NS_PER_S
_DRIFT_SIGMAS_A_SECOND = np.array([0.05] * 3 + [math.radians(0.5)] * 3)
_WEAK_TILT = math.radians(2)


def agree(T_first: Array, T_second: Array, covariance: Array) -> bool:
    error = pose_error(T_first, T_second)
    return bool(error @ np.linalg.solve(covariance, error) < chi2_limit(6, SOUND_ANSWERS_REFUSED))


@dataclass(frozen=True, eq=False)
class Rival:
    answer: MapAnswer
    T_world_camera: Array  # the filter's, at the answer's image

    def defies_gravity(self, filter_: Filter) -> bool:
        """A few distant landmarks can fit a tilted and shifted pose, several times running."""
        cosine = float(self.answer.T_map_camera[2, :3] @ self.T_world_camera[2, :3])
        map_sigma = math.radians(filter_.sensors.config.map_tilt_sigma_deg)
        sigma = math.sqrt(filter_.tilt_variance + map_sigma**2)
        return math.acos(min(cosine, 1.0)) > _WEAK_TILT + 3 * sigma

    def leads_to(self, later: "Rival", filter_: Filter) -> bool:
        """Whether the odometry carries this answer onto the later one."""
        first, second, T_world_first = self.answer, later.answer, self.T_world_camera
        if first.stamp_ns in (stamps_ns := filter_.clones.stamps_ns):  # it is better known by now
            T_world_first = filter_.camera_pose(stamps_ns.index(first.stamp_ns))
        elapsed_ns = abs(second.stamp_ns - first.stamp_ns)
        carried = first.T_map_camera @ invert(T_world_first) @ later.T_world_camera
        slip = DRIFT_SHARE * math.dist(later.T_world_camera[:3, 3], T_world_first[:3, 3])
        drift = (_DRIFT_SIGMAS_A_SECOND * elapsed_ns / NS_PER_S) ** 2
        drift += np.repeat([slip**2, filter_.tilt_variance], 3)
        covariance = first.covariance + second.covariance + np.diag(drift)
        return 0 < elapsed_ns < _LIFE_NS and agree(second.T_map_camera, carried, covariance)
