"""How sampling and the exhaustive search share the work of finding the largest consensus."""

import math

import numpy as np

from ..._jit import inline_kernel, kernel
from ...geometry import norm, sub
from .judge import Judge, support_to_beat
from .sampling import sample_freely, sample_upright
from .search import search
from .tims import Level, level_frame, level_problem

# A keypoint's error and gravity's are Gaussian in two dimensions: 99% lie within this many sigmas.
BOUND_SIGMAS = math.sqrt(-2 * math.log(1 - 0.99))
_MAX_USEFUL_GRAVITY_SIGMA = math.radians(2.5)  # beyond it, sampling three does better
# Groups that need fewer members of a consensus are smaller, but hold more consensus by chance.
_MEMBERS_A_GROUP = 6
_SAMPLES_A_PAIR, _SAMPLES_A_SURE_PAIR = (
    0.4,
    0.1,
)  # the warm start's budget, against the search's work
MAX_PAIRS, _PAIRS_A_BOX = 2_000_000, 20  # bound the time that a hopeless problem takes
_MAX_FREE_SAMPLES = 50_000
_SAMPLES_AGAINST_BAD_GRAVITY = 100  # enough for an easy problem


@kernel
def leans_on_gravity(tilt_sigma: float) -> bool:
    return tilt_sigma <= _MAX_USEFUL_GRAVITY_SIGMA


@kernel
def tilt_error(judge: Judge) -> float:
    pose = judge.best_pose
    return norm(sub((pose[0, 2], pose[1, 2], pose[2, 2]), judge.weights.up))


@kernel
def make_level(judge: Judge, tilt_sigma: float) -> Level:
    K, R_level_camera = judge.problem.K, level_frame(judge.weights.up)
    ray_error = judge.max_error_px / min(abs(K[0, 0]), abs(K[1, 1]))
    return level_problem(judge.problem, R_level_camera, ray_error, BOUND_SIGMAS * tilt_sigma)


@kernel
def _group_count(judge: Judge) -> int:
    return max((support_to_beat(judge) - 1) // (_MEMBERS_A_GROUP - 1), 1)


@inline_kernel
def search_exhaustively(judge: Judge, level: Level, max_pairs: int) -> bool:
    """False if a cap ended the search before it had ruled out a larger consensus."""
    # Intervals of yaw that are finer than the errors would tighten no bound.
    depth = min(max(int(np.log2(math.pi / (level.tilt_error + level.ray_error))), 4), 9)
    return search(judge, level, _group_count(judge), depth, max_pairs, max_pairs // _PAIRS_A_BOX)


@inline_kernel
def find_consensus(judge: Judge, tilt_sigma: float, max_search_pairs: int) -> bool:
    """Leave the best pose with the judge. True if the exhaustive search ran to its end."""
    is_complete, free_samples = False, _MAX_FREE_SAMPLES
    if leans_on_gravity(tilt_sigma):
        level, pairs = make_level(judge, tilt_sigma), len(judge.keypoint_groups) ** 2 // 2
        # Where the search is sure to run, sampling need only find what would shorten it.
        share = _SAMPLES_A_PAIR if pairs > max_search_pairs else _SAMPLES_A_SURE_PAIR
        budget = int(share * min(pairs, MAX_PAIRS)) + 30
        is_confident = sample_upright(judge, level, budget)
        if pairs / _group_count(judge) <= max_search_pairs or not is_confident:
            is_complete = search_exhaustively(judge, level, max(max_search_pairs, MAX_PAIRS))
        if judge.best_support[0] > 0 and tilt_error(judge) <= level.tilt_error:
            return is_complete
        free_samples = _SAMPLES_AGAINST_BAD_GRAVITY
    sample_freely(judge, free_samples)
    return is_complete
