"""What every kind of measurement is given, and what it does."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Protocol

from ..filter import Filter, Sensors
from ..integrity import StatusMachine
from ..step import Step
from .window import Window


@dataclass(frozen=True, eq=False)
class Context:
    """The parts of one run of the filter."""

    sensors: Sensors
    filter: Filter
    window: Window
    status: StatusMachine
    counts: Counter[str]
    problems: dict[str, str] = field(default_factory=dict)  # by sensor; empty once it has passed


class Measurement(Protocol):
    """Made anew with each filter. It adds any blocks of its own to the state then."""

    is_global: bool  # if so, its corrections move the odometry frame and not the odometry

    def update(self, step: Step) -> None: ...
