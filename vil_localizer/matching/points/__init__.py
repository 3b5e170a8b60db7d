"""Candidates from the point layer (Lynen et al. 2020, section 8)."""

from .places import best_matches, match_place, neighbour_support
from .pose_voting import Ballots, voted_matches
from .source import ANYWHERE, SIGHT_RANGE, PointSource, make_query
from .tile import Area, SearchableTile, neighbours_in
