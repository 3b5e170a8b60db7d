"""Aligning landmarks to a cloud (Ding et al. 2018)."""

from .rigid import UNSOFTENED, RigidProblem
from .search import approach, support_of
from .surfaces import Surfaces
from .tracker import CloudLayer
