"""Aligns a keyframe to bare lines or a cloud, and searches them for its place."""

from .freshness import Freshness
from .hint import Hint
from .hypotheses import Gaussian
from .hypothesis_search import HypothesisSearch
from .layer import Fit, Layer
from .places import PlaceSearch
from .view import View
