"""From a seed to a scene, a piece of its recording, and faults.

Four seeds in a row share a piece: the clean run, two with one fault, and one with several.
Scenes and lone faults are dealt like cards, so that a short campaign meets each of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TypeVar

import numpy as np

from .clip import Clip
from .faults import FAULTS
from .scenes import SCENES, Scene, Source

GROUP = 4
SEEDS = {"tuning": range(200_000), "reporting": range(200_000, 300_000)}
_DURATIONS_S = 5.0, 12.0
_Card = TypeVar("_Card")


@dataclass(frozen=True)
class Case:
    seed: int
    scene: Scene
    faults: dict[str, float] = field(default_factory=dict)
    start_s: float = 0.0
    duration_s: float = np.inf

    @property
    def clean_seed(self) -> int:
        return self.seed - self.seed % GROUP

    @property
    def can_be_calibrated(self) -> bool:
        return bool(self.faults) and all(FAULTS[name].can_be_calibrated for name in self.faults)

    @property
    def fault_words(self) -> str:
        return " ".join(f"{name}={size:g}" for name, size in self.faults.items()) or "clean"

    def clean_clip(self) -> Clip:
        return _piece(self.scene.source, self.start_s, self.duration_s)

    def other_place(self) -> Scene:
        """With the same kind of map."""
        kind, place = self.scene.kind, self.scene.source.place
        others = [s for s in SCENES if s.kind == kind and s.source.place != place]
        return others[np.random.default_rng(self.seed).integers(len(others))]


@lru_cache(maxsize=1)
def _piece(source: Source, start_s: float, duration_s: float) -> Clip:
    return source.clip.piece(start_s, duration_s)


def _dealt(cards: Sequence[_Card], turn: int) -> _Card:
    deal, place = divmod(turn, len(cards))
    return cards[np.random.default_rng([deal, len(cards)]).permutation(len(cards))[place]]


def scene_of(seed: int, scenes: Sequence[Scene] = SCENES) -> Scene:
    return _dealt(scenes, seed // GROUP)


def draw_case(seed: int, scenes: Sequence[Scene] = SCENES) -> Case:
    (group, member), scene = divmod(seed, GROUP), scene_of(seed, scenes)
    shared, rng = np.random.default_rng([group, 0]), np.random.default_rng([seed, 1])
    duration_s = round(shared.uniform(*_DURATIONS_S), 2)
    spare_s = max(scene.source.clip.duration_s - duration_s, 0.5)
    start_s = round(shared.uniform(0, min(spare_s, scene.source.latest_start_s)), 2)

    possible = [n for n, f in FAULTS.items() if scene.source.panels or not f.needs_rendering]
    if member == 0:
        names = []
    elif member < GROUP - 1:
        name = _dealt(list(FAULTS), group * (GROUP - 2) + member - 1)
        names = [name if name in possible else str(rng.choice(possible))]
    else:
        if rng.uniform() < 0.5:  # a rig that is merely badly calibrated
            possible = [name for name in possible if FAULTS[name].can_be_calibrated]
        names = rng.choice(possible, rng.integers(2, 5), replace=False).tolist()
    faults = {name: FAULTS[name].draw_size(rng) for name in names}
    return Case(seed, scene, faults, start_s, duration_s)


def parse_faults(words: Sequence[str]) -> dict[str, float]:
    """Such as `late=70` and `two_imus`."""
    sizes = {name: float(size or 1) for name, _, size in (word.partition("=") for word in words)}
    if unknown := sizes.keys() - FAULTS.keys():
        raise SystemExit(f"no fault '{unknown.pop()}'; choose from {', '.join(FAULTS)}")
    return sizes
