"""Aligning landmarks to a cloud (Ding et al. 2018)."""

from .rigid import UNSOFTENED, RigidProblem
from .search import approach, is_credible
from .surfaces import Surfaces
from .tracker import CloudTracker
