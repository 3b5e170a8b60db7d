"""Candidates from the point layer (Lynen et al. 2020, section 8)."""

from .indices import principal_axes
from .pose_voting import Ballots, voted_matches
from .source import SIGHT_RANGE, PointSource, match_within
from .tile import Area, SearchableTile
