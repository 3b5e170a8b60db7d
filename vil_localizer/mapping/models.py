"""Networks that the user has added, and the choice of a map's features."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from .._base import Array
from ..errors import InputError, MapError
from ..features import WEIGHT_COUNT, Describer, describer_for, flat_weights
from ..formats import read_torch_weights
from ..maps import Map, VisualMap
from ..messages import Descriptor

_OPTIONS = {"sift": Descriptor.UPRIGHT_ROOTSIFT, "xfeat": Descriptor.XFEAT}
_HOW_TO_GET_IT = (
    "download weights/xfeat.pt from its authors, at "
    "https://github.com/verlab/accelerated_features, and run `vil model add xfeat.pt`"
)


def _model_file() -> Path:
    data = Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share")
    return data / "vil_localizer/models/xfeat.npy"


def add_model(file: str | Path) -> Path:
    """Keep XFeat's published weights for this user's map builds. Returns where."""
    published, target = read_torch_weights(Path(file)), _model_file()
    try:
        weights = flat_weights(published)
    except InputError as error:
        raise InputError(f"{file}: {error}; {_HOW_TO_GET_IT}") from None
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_suffix(f".{os.getpid()}.npy")
    try:
        np.save(partial, weights)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    return target


def _added_weights() -> Array:
    file = _model_file()
    if not file.exists():
        raise InputError(f"the XFeat model is missing; {_HOW_TO_GET_IT}")
    try:
        weights = np.load(file, allow_pickle=False)
    except (OSError, ValueError, EOFError):
        weights = None
    if weights is None or weights.shape != (WEIGHT_COUNT,):
        raise InputError(f"{file}: is damaged; {_HOW_TO_GET_IT}")
    return np.asarray(weights, np.float32)


@dataclass(frozen=True, eq=False)
class Features:
    descriptor: Descriptor
    network: Array

    @classmethod
    def named(cls, option: str | None) -> "Features":
        descriptor = _OPTIONS.get(option or "sift")
        if descriptor is None:
            raise InputError(f"there are no '{option}' features; choose {' or '.join(_OPTIONS)}")
        is_learned = descriptor is Descriptor.XFEAT
        return cls(descriptor, _added_weights() if is_learned else np.empty(0, np.float32))

    @classmethod
    def of(cls, map_: Map, option: str | None = None) -> "Features":
        """A map keeps its own. An `option` must agree with them."""
        needs = map_.needs
        own = "xfeat" if needs.descriptor is Descriptor.XFEAT else "sift"
        if option not in (None, own):
            raise MapError(
                f"{map_.path}: has {own} features, and cannot be extended with {option}; leave "
                f"out --features, or build it again from all its recordings"
            )
        return cls(needs.descriptor, np.array(needs.network))

    @cached_property
    def describer(self) -> Describer:
        return describer_for(self.descriptor, self.network)

    def recorded_in(self, visual: VisualMap) -> VisualMap:
        name = self.descriptor.name.lower()
        return replace(
            visual, points=replace(visual.points, descriptor_name=name, network=self.network)
        )
