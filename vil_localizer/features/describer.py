"""The kinds of keypoint that a map can be made of."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import Array
from ..errors import MapError
from ..messages import Descriptor, Frame, Keypoints
from . import sift
from .attitude import Attitude
from .learned import WEIGHT_COUNT, XFeat
from .screening import Screen
from .upright import describe

# Describes a frame's first image with at most so many keypoints, which have no track ids.
Describer = Callable[[Frame, int, Attitude | None], Keypoints]


def describer_for(descriptor: Descriptor, network: Array) -> Describer:
    if descriptor is not Descriptor.XFEAT:
        return sift.describe if descriptor is Descriptor.ROOTSIFT else describe
    if network.shape != (WEIGHT_COUNT,):
        raise MapError("the map has XFeat's descriptors but not its network; build it again")
    return XFeat(network)


def describe_for_any_map(frame: Frame, count: int, attitude: Attitude | None) -> Keypoints:
    """For a caller who has not said which map: both kinds that need no network, as guesses."""
    kinds = describe(frame, count, attitude), sift.describe(frame, count)
    columns: dict[str, Any] = {
        name: np.concatenate([vars(kind)[name] for kind in kinds])
        for name in ("pixels", "scales", "angles", "descriptors", "track_ids")
    }
    own, older = (len(kind.pixels) for kind in kinds)
    guesses = np.append(np.resize(kinds[0].guesses, own), np.full(older, 255, np.uint8))
    return replace(kinds[0], guesses=guesses, **columns)


def allowed_by(screen: Screen, keypoints: Keypoints) -> Keypoints:
    return keypoints.where(screen.allows(keypoints.pixels))
