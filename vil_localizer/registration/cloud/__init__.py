"""Aligning landmarks to a cloud (Ding et al. 2018)."""

from .adjustment import Adjustment
from .body import MIN_LANDMARKS, Body, largest_errors
from .search import Occupancy
from .surfaces import Surfaces, scan_sigma
from .tracker import CloudLayer
from .view import CloudView
from .warm_up import load_search_kernels
