"""What every kind of map layer answers, so that the pose solver can fuse any mix of them."""

from dataclasses import dataclass
from typing import Protocol

from ..geometry import Rig
from ..messages import MapAnswer, Matches, Needs


@dataclass(frozen=True, eq=False)
class Fit:
    """One layer's pose, and the measurements behind it.

    `support` is its share of the evidence that finding a pose takes, so 1 is enough alone. The
    shares of layers add up, since their chance matches are independent.
    """

    answer: MapAnswer
    support: float


class Layer(Protocol):
    @staticmethod
    def warm_up(needs: Needs | None) -> None:
        """Load the compiled code, if a map with these needs has this layer."""

    def has_candidates(self, matches: Matches) -> bool: ...

    def search(self, matches: Matches, rig: Rig, least_support: float) -> Fit | None:
        """A pose that stands clear of its rivals. A prediction only says where to look.

        A layer that cannot search without one need not, while the prediction is good to follow.
        """

    def follow(self, matches: Matches, rig: Rig) -> Fit | None:
        """The fit with the predicted pose as its prior. The answer holds the posterior."""
