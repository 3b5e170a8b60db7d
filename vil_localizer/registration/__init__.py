"""Aligns a keyframe to bare lines or a cloud, and searches them for its place."""

from .freshness import Freshness
from .hint import Hint
from .hypotheses import Gaussian
from .layer import Fit, Layer
from .place_search import PlaceSearch as LineSearch
from .places import PlaceSearch
from .view import View
