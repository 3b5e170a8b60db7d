"""Places keyframes with no given poses: odometry, loops, a pose graph, then bundle adjustment."""

from collections.abc import Sequence

import numpy as np

from ...._base import Array, Progress
from ....config import Config
from ....errors import MapError
from ....geometry import Trajectory, invert, merged
from ....maps import PointMap
from ..appearance import make_landmarks
from ..association import choose_pairs, match_pairs
from ..checkpoints import Arrays
from ..keyframe_set import KeyframeSet
from .graph import Graph
from .loop_checks import LoopChecker
from .loops import Loop, Part, find_loops
from .origin import origin_anchor
from .session import Session

_FOLLOWING_KEYFRAMES = np.array([1, 2, 3, 5, 8])
_REVISIT_RANKS = np.array([2, 7, 12])


def _pairs_in_time(keyframes: KeyframeSet) -> Array:
    """Each first camera's view with its partner, and with those of the keyframes that follow."""
    firsts = keyframes.first_views
    pairs = [np.flatnonzero(np.diff(keyframes.keyframe_of_view) == 0)[:, None] + [0, 1]]
    pairs += [np.column_stack([firsts[:-step], firsts[step:]]) for step in _FOLLOWING_KEYFRAMES]
    return np.concatenate(pairs)


def _local_part(session: Session, progress: Progress) -> tuple[Part, Array]:
    keyframes = KeyframeSet(session.keyframes)
    T_views = keyframes.view_poses(session.poses)
    matches = match_pairs(keyframes.views, T_views, _pairs_in_time(keyframes), progress)
    structure = keyframes.rough_structure(matches, session.poses)
    landmarks = (
        make_landmarks(structure, keyframes.views, T_views, keyframes.keyframe_of_view)
        if len(structure.positions)
        else None
    )
    return Part.of(session.poses, landmarks), matches


def _revisit_pairs(
    keyframes: KeyframeSet, poses: Array, loops: Sequence[Loop], graph: Graph
) -> Array:
    """Views that are near in space but not in time, and those that loops join."""
    near = choose_pairs(poses @ keyframes.views[0].camera.T_imu_camera, _REVISIT_RANKS)
    firsts = graph.first_keyframe
    joined = [
        [firsts[x.query[0]] + x.query[1], firsts[x.place[0]] + x.place[1]]
        for x in loops
        if x.place[0] in firsts
    ]
    pairs = np.vstack(
        [
            near[near[:, 1] - near[:, 0] > _FOLLOWING_KEYFRAMES[-1]],
            np.reshape(joined, (-1, 2)).astype(int),
        ]
    )
    return keyframes.first_views[pairs]


def place_sessions(
    sessions: Sequence[Session], existing: PointMap | None, config: Config, progress: Progress
) -> Arrays:
    """The sessions that loops join to the rest, their keyframes' poses, and the keypoints' matches.

    `existing` must be near its own origin.
    """
    parts, matches = (
        list(column) for column in zip(*(_local_part(s, progress) for s in sessions), strict=True)
    )
    fixed = None if existing is None else len(parts)
    if existing is not None:
        parts.append(Part.of(existing.keyframe_poses, existing.landmarks))
    found = [
        x
        for own, s in enumerate(sessions)
        for x in find_loops(progress(s.keyframes, "Finding loops"), own, parts, config)
    ]
    checker = LoopChecker([part.poses for part in parts], fixed)
    loops = checker.true_loops(found)
    placements = checker.placements(loops, 0 if fixed is None else fixed)
    kept = {k: session for k, session in enumerate(sessions) if k in placements}
    if not kept:
        raise MapError(
            "no recording overlaps the map enough to be placed, and the map is unchanged; start "
            "in a mapped place, and see it widely"
        )

    graph = Graph(kept, existing.keyframe_poses if existing else None, config.gravity)
    poses = np.concatenate([placements[k] @ session.poses for k, session in kept.items()])
    poses, loops = graph.solve_poses(poses, [loop for loop in loops if loop.query[0] in kept])
    keyframes = KeyframeSet(
        [keyframe for session in kept.values() for keyframe in session.keyframes]
    )
    offsets = keyframes.first_keypoints[keyframes.first_views[list(graph.first_keyframe.values())]]
    revisits = match_pairs(
        keyframes.views,
        keyframes.view_poses(poses),
        _revisit_pairs(keyframes, poses, loops, graph),
        progress,
    )
    every_match = np.vstack(
        [
            *(matches[k] + [offset, offset, 0] for k, offset in zip(kept, offsets, strict=True)),
            revisits,
        ]
    )
    for _ in progress(range(1), "Adjusting", 1):
        poses = graph.adjust(
            poses,
            loops,
            keyframes.views,
            keyframes.keyframe_of_view,
            keyframes.rough_structure(every_match, poses),
        )
    if existing is None:
        poses = origin_anchor(poses[0] @ sessions[0].T_imu_origin) @ poses
    return {"sessions": np.array(list(kept)), "poses": poses, "matches": every_match}


def dense_trajectory(sessions: Sequence[Session], poses: Array) -> Trajectory:
    """Every frame's odometry, bent onto the adjusted keyframes."""
    pieces, first = [], 0
    for session in sessions:
        stamps = np.array([keyframe.stamp_ns for keyframe in session.keyframes])
        adjusted = poses[first : first + len(stamps)]
        first = first + len(stamps)
        odometry = session.odometry
        between = (
            Trajectory(stamps, keys).at(odometry.stamps_ns) for keys in (adjusted, session.poses)
        )
        pieces.append(
            Trajectory(odometry.stamps_ns, next(between) @ invert(next(between)) @ odometry.poses)
        )
    return merged(pieces)
