"""One photograph through the features, the map server and the pose solver."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array
from ..config import Config
from ..errors import InputError, MapError
from ..features import (
    Attitude,
    SegmentExtractor,
    allowed_by,
    check_image_sizes,
    describer_for,
    draw_matches,
    learners_for,
)
from ..geometry import Camera, Rig
from ..maps import Map
from ..matching import ANYWHERE, MapServer
from ..messages import (
    Descriptor,
    Frame,
    Keypoints,
    MapAnswer,
    PointMatches,
    Prediction,
    Segments,
)
from ..solvers import DescribedSolver

# No second answer can confirm a photograph, so it needs this many times `min_inliers`: in a large
# map of foliage, chance gives 1.5.
_LEAST_SUPPORT = 1.7
# Most look-alikes stay below this share of the view, and the true place under snow stays above it.
_MIN_RECOGNIZED_SHARE = 0.075
_CLEAR_LEAD = 2.0  # times the share of any rival
# A fit takes its keypoints' errors as independent, but those of one changed view share much.
_COVARIANCE_INFLATION = 4.0
_UPRIGHT = np.array([0.0, 1.0, 0.0])
_HARMLESS_TILT_DEG = 15.0


@dataclass(frozen=True, eq=False)
class Location:
    """The pose and its covariance are None where no pose can be trusted."""

    T_map_camera: Array | None
    covariance: Array | None  # position, then rotation about the map's axes
    offered: PointMatches
    answer: MapAnswer

    @property
    def inliers(self) -> int:
        return len(self.answer.points) + len(self.answer.lines)


def _unit(gravity: ArrayLike) -> Array:
    down = np.asarray(gravity, float)
    if down.shape != (3,) or not 0 < (length := math.hypot(*down)) < math.inf:
        raise InputError("gravity must be three finite numbers, not all zero")
    return down / length


def _covariance(answer: MapAnswer) -> Array:
    """With the map's error. A vague heading swings the camera along an arc, off its tangent."""
    covariance = _COVARIANCE_INFLATION * answer.covariance
    seen = np.vstack([answer.points.positions, *answer.lines.map_lines.ends])
    radius = np.median(np.linalg.norm(seen - answer.T_map_camera[:3, 3], axis=1))
    covariance[:3, :3] += (radius * covariance[3:, 3:].trace()) ** 2 * np.eye(3)
    return covariance + np.diag(np.repeat(np.nan_to_num(answer.map_sigma), 3) ** 2)


class Locator:
    """Searches the whole map for each photograph of one camera."""

    def __init__(self, map_: Map, camera: Camera, config: Config | None = None) -> None:
        self._camera, self._config, self._needs = camera, config or Config(), map_.needs
        if not self._needs.keypoints:
            raise MapError(
                f"{map_.path}: has no landmarks from images, which a photograph needs; make them "
                f"with `vil map build`"
            )
        self._describer = describer_for(self._needs.descriptor, self._needs.network)
        self._screen = learners_for(Rig((camera,)), self._config)[0].screen
        self._segments = SegmentExtractor(camera)
        self._server = MapServer(map_, camera, self._config)
        self._solver = DescribedSolver(camera, self._config)

    def locate(
        self, image: Array, gravity: ArrayLike | None = None, gravity_sigma_deg: float = 2.0
    ) -> Location:
        """`image` is 8-bit grey. `gravity` points down, in the camera frame."""
        if image.ndim != 2 or image.dtype != np.uint8:
            raise InputError(f"an image must be 8-bit grey, not {image.dtype} {image.shape}")
        if not gravity_sigma_deg >= 0:
            raise InputError(f"gravity's sigma must be zero or more, not {gravity_sigma_deg}")
        check_image_sizes(Frame(0, image), Rig((self._camera,)))
        segments = Segments()
        if self._needs.segment_descriptors:
            segments = self._segments.extract(image, True, self._screen.mask)
        if gravity is None:
            return self._without_gravity(image, segments)
        down = _unit(gravity)
        keypoints = self._keypoints(image, segments, down)
        return self._solved(keypoints, Prediction(0, down, gravity_sigma_deg))

    def draw(self, image: Array, location: Location) -> Array:
        """A BGR picture of the matches: the inliers in green, and the rest in red."""
        return draw_matches(image, self._camera, location.offered, location.answer)

    def _without_gravity(self, image: Array, segments: Segments) -> Location:
        """Most photographs are upright. The others are described again once their roll is known."""
        found = self._solved(self._keypoints(image, segments, _UPRIGHT), Prediction())
        if self._needs.descriptor is Descriptor.ROOTSIFT:  # it does not depend on the roll
            return found
        rough = found
        if found.T_map_camera is None:
            rough = self._best(self._keypoints(image, segments, None), Prediction(), 1.0, 0.0)
        if rough.T_map_camera is None:
            return found
        down = -rough.T_map_camera[2, :3]
        if down @ _UPRIGHT > math.cos(math.radians(_HARMLESS_TILT_DEG)):
            return found
        again = self._solved(self._keypoints(image, segments, down), Prediction())
        return found if again.T_map_camera is None else again

    def _keypoints(self, image: Array, segments: Segments, down: Array | None) -> Keypoints:
        attitude = None if down is None else Attitude(self._camera, down)
        keypoints = self._describer(Frame(0, image), self._config.max_keypoints, attitude)
        return replace(allowed_by(self._screen, keypoints), segments=segments)

    def _solved(self, keypoints: Keypoints, prediction: Prediction) -> Location:
        return self._best(keypoints, prediction, _LEAST_SUPPORT, _MIN_RECOGNIZED_SHARE)

    def _best(
        self, keypoints: Keypoints, prediction: Prediction, least_support: float, least_share: float
    ) -> Location:
        """Of the places that the matches propose, the one that explains the rest of the view."""
        matches = self._server.match(keypoints, prediction, ANYWHERE)
        unplaced = Location(None, None, matches.points, MapAnswer(0))
        fits = self._solver.contenders(matches, least_support)
        if not fits:
            return unplaced
        fit = fits[0]
        if all(len(x.answer.points) > len(x.answer.lines) for x in fits):
            shares = [self._server.recognized_share(keypoints, x.answer) for x in fits]
            fit, (*_, second, best) = fits[np.argmax(shares)], sorted([0.0, *shares])
            if best < max(least_share, _CLEAR_LEAD * second):
                return unplaced
        elif len(fits) > 1:  # the view has too little texture to tell
            return unplaced
        if fit.support < least_support:
            return unplaced
        return Location(
            fit.answer.T_map_camera, _covariance(fit.answer), matches.points, fit.answer
        )
