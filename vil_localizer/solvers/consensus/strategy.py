"""How sampling and the exhaustive search share the work of finding the largest consensus."""

import math

import numpy as np

from .judge import Judge, support_to_beat
from .sampling import sample_freely, sample_upright
from .search import search
from .tims import Level, level_frame, level_problem

# A keypoint's error and gravity's are Gaussian in two dimensions: 99% lie within this many sigmas.
BOUND_SIGMAS = math.sqrt(-2 * math.log(1 - 0.99))
_MAX_USEFUL_GRAVITY_SIGMA_DEG = 2.5  # beyond it, sampling three correspondences does better
# Groups that need fewer members of a consensus are smaller, but hold more consensus by chance.
_MEMBERS_A_GROUP = 6
_SAMPLES_A_PAIR = 0.4  # the warm start's budget, against the search's work
_MAX_PAIRS, _PAIRS_A_BOX = 2_000_000, 20  # bound the time that a hopeless problem takes
_MAX_FREE_SAMPLES = 50_000
_SAMPLES_AGAINST_BAD_GRAVITY = 100  # enough for an easy problem


def leans_on_gravity(tilt_sigma: float) -> bool:
    return tilt_sigma <= math.radians(_MAX_USEFUL_GRAVITY_SIGMA_DEG)


def tilt_error(judge: Judge) -> float:
    return math.dist(judge.best_pose[:, 2], judge.weights.up)


def make_level(judge: Judge, tilt_sigma: float) -> Level:
    K, R_level_camera = judge.problem.K, level_frame(np.array(judge.weights.up))
    ray_error = judge.max_error_px / min(abs(K[0, 0]), abs(K[1, 1]))
    return level_problem(judge.problem, R_level_camera, ray_error, BOUND_SIGMAS * tilt_sigma)


def _group_count(judge: Judge) -> int:
    return max((support_to_beat(judge) - 1) // (_MEMBERS_A_GROUP - 1), 1)


def search_exhaustively(judge: Judge, level: Level, max_pairs: int = _MAX_PAIRS) -> bool:
    """False if a cap ended the search before it had ruled out a larger consensus."""
    # Intervals of yaw that are finer than the errors would tighten no bound.
    depth = min(max(int(math.log2(math.pi / (level.tilt_error + level.ray_error))), 4), 9)
    return search(judge, level, _group_count(judge), depth, max_pairs, max_pairs // _PAIRS_A_BOX)


def find_consensus(judge: Judge, tilt_sigma: float, max_search_pairs: int) -> bool:
    """Leave the best pose with the judge. True if the exhaustive search ran to its end."""
    if not leans_on_gravity(tilt_sigma):
        sample_freely(judge, _MAX_FREE_SAMPLES)
        return False
    level, size = make_level(judge, tilt_sigma), len(judge.keypoint_groups)
    pairs = size * size / 2
    is_confident = sample_upright(judge, level, int(_SAMPLES_A_PAIR * min(pairs, _MAX_PAIRS)) + 30)
    is_complete = False
    if pairs / _group_count(judge) <= max_search_pairs or not is_confident:
        is_complete = search_exhaustively(judge, level, max(max_search_pairs, _MAX_PAIRS))
    if judge.best_support[0] == 0 or tilt_error(judge) > level.tilt_error:
        sample_freely(judge, _SAMPLES_AGAINST_BAD_GRAVITY)
    return is_complete
