"""A visual map from keyframes whose poses are given."""

from collections.abc import Sequence

import numpy as np

from ..._progress import Progress
from ...errors import MapError
from ...geometry import pose_error
from ...maps import VisualMap
from .adjustment import adjust_poses
from .association import choose_pairs, match_pairs, share_explained
from .checkpoints import Arrays, Checkpoints, fingerprint
from .keyframe_set import KeyframeSet
from .views import Keyframe

_MIN_SHARE_EXPLAINED = 0.5


def map_from_posed(
    keyframes: Sequence[Keyframe],
    progress: Progress,
    checkpoints: Checkpoints | None = None,
    adjust_given: bool = True,
) -> VisualMap:
    together = KeyframeSet(keyframes)
    given = np.array([keyframe.T_map_imu for keyframe in keyframes])
    views = together.views
    T_map_views = together.view_poses(given)
    checkpoints = checkpoints or Checkpoints()
    if len(views) < 3:
        raise MapError(
            "the poses hardly move, so nothing can be triangulated; record a longer path"
        )
    if (share := share_explained(views, T_map_views)) < _MIN_SHARE_EXPLAINED:
        raise MapError(
            f"the poses explain only {share:.0%} of the matches between images; they must be the "
            "IMU's poses in the map, on the images' clock, and the calibration must be this rig's"
        )

    def match() -> Arrays:
        return {"matches": match_pairs(views, T_map_views, choose_pairs(T_map_views), progress)}

    def adjust() -> Arrays:
        for _ in progress(range(1), "Adjusting poses", 1):
            poses = adjust_poses(
                given, views, together.keyframe_of_view, together.rough_structure(matches, given)
            )
        return {"poses": poses}

    key = fingerprint(T_map_views, *(view.normalized for view in views))
    matches = checkpoints.stage("matches", key, match)["matches"]
    adjusted = checkpoints.stage("poses", key, adjust)["poses"] if adjust_given else given
    # Where images and given poses disagree, the map may be off by as much.
    metres, radians = np.sqrt(
        (pose_error(given, adjusted).reshape(-1, 2, 3) ** 2).mean(axis=(0, 2))
    )
    return together.visual_map(matches, adjusted, (float(metres), float(radians)), progress)
