"""What to leave out of one camera's images, and the learning of it."""

from collections import deque
from dataclasses import dataclass, replace

import cv2
import numpy as np

from ..._base import NS_PER_S, Array, rows_in
from ...config import Config
from ...geometry import Camera, Rig, invert
from .dots import Projector, without_dots, without_specks
from .fixed_parts import FixedParts
from .mask import Mask, read_mask, uncovered_pixels
from .motion import Motion, known_motion, motion_between

_FRAMES_A_DOT_LOOK, _FRAMES_A_CALM_LOOK, _EAGER_FRAMES = 3, 11, 20  # odd: an emitter may alternate
_KEYFRAMES_APART = 6  # over a shorter way, a turn may cancel the flow of a whole facade
_LONGEST_WAIT_NS = NS_PER_S // 2


@dataclass(frozen=True, eq=False)
class Screen:
    """Never changed, so that another thread or machine can use it."""

    mask: Mask | None = None
    glare: Array | None = None  # of a projector's dots

    def for_tracking(self, image: Array) -> Array:
        image = image if self.glare is None else without_specks(image)
        return self.mask.painted_over(image) if self.mask else image

    def for_describing(self, image: Array) -> Array:
        image = image if self.glare is None else without_dots(image, self.glare)
        return self.mask.painted_over(image) if self.mask else image

    def allows(self, pixels: Array) -> Array:
        return self.mask.allows(pixels) if self.mask else np.ones(len(pixels), bool)

    def tracks_like(self, other: "Screen") -> bool:
        return self.mask is other.mask and (self.glare is None) == (other.glare is None)


class ScreenLearner:
    """`screen` is the user's mask, what the lens model lacks, and all that images have shown."""

    def __init__(self, camera: Camera, given: Array | None = None) -> None:
        if (uncovered := uncovered_pixels(camera)) is not None:
            given = uncovered if given is None else given | uncovered
        self._camera, self._given = camera, given
        self._projector, self._parts = Projector(), FixedParts(camera.width, camera.height)
        self._frames = 0
        self._keyframes: deque[tuple[Array, Array]] = deque(maxlen=_KEYFRAMES_APART)
        self._image: Array | None = None
        self._stamp_ns, self._tracks = 0, (np.empty(0, np.int64), np.empty((0, 2)))
        self._ids, self._origins = self._tracks
        self.screen = Screen(None if given is None else Mask(given))

    @property
    def fixed_share(self) -> float:
        """Of the image, learned to be fixed to the camera."""
        return np.count_nonzero(self._parts.cells) / self._parts.cells.size

    def before_tracking(self, image: Array) -> None:
        is_eager = self._frames < _EAGER_FRAMES or self.screen.glare is not None
        if self._frames % (_FRAMES_A_DOT_LOOK if is_eager else _FRAMES_A_CALM_LOOK) == 0:
            self._look_for_dots(image)
        self._frames += 1

    def after_tracking(self, stamp_ns: int, image: Array, ids: Array, pixels: Array) -> None:
        rows, origins = rows_in(self._ids, ids), pixels.copy()
        origins[rows >= 0] = self._origins[rows[rows >= 0]]
        self._ids, self._origins = ids, origins
        motion = motion_between(self._camera, self._tracks, (ids, pixels), origins)
        is_due = not 0 <= stamp_ns - self._stamp_ns < _LONGEST_WAIT_NS
        if self._image is not None and not (motion.is_moving or is_due):
            return
        if len(motion.still) or self._parts.has_suspects:
            assert self._image is not None
            self._compare(self._image, image, motion)
        if not motion.is_creeping:
            self._image, self._tracks = image.copy(), (ids, pixels)
        self._stamp_ns = stamp_ns

    def observe_keyframe(self, image: Array, T_map_imu: Array) -> None:
        """For images too far apart to track, between which the camera is known to have moved."""
        self._look_for_dots(image)
        T_map_camera = T_map_imu @ self._camera.T_imu_camera
        if self._keyframes:
            before, T_map_before = self._keyframes[0]
            motion = known_motion(self._camera, invert(T_map_before) @ T_map_camera)
            self._compare(before, image, motion)
        self._keyframes.append((image, T_map_camera))

    def _look_for_dots(self, image: Array) -> None:
        self._projector.look(image)
        self.screen = replace(self.screen, glare=self._projector.glare)

    def _compare(self, before: Array, now: Array, motion: Motion) -> None:
        if self.screen.glare is not None:
            before, now = without_specks(before), without_specks(now)
        cells = self._parts.cells
        self._parts.compare(before, now, motion)
        if np.array_equal(cells, self._parts.cells):
            return
        is_hidden = cv2.resize(255 * self._parts.cells.astype(np.uint8), now.shape[::-1]) > 127
        if self._given is not None:
            is_hidden |= self._given
        self.screen = replace(self.screen, mask=Mask(is_hidden) if is_hidden.any() else None)


def learners_for(rig: Rig, config: Config) -> list[ScreenLearner]:
    """One for each camera."""
    settings = {"mask": config.mask, "right_mask": config.right_mask}
    return [
        ScreenLearner(camera, read_mask(setting, path, camera) if path else None)
        for camera, (setting, path) in zip(rig.cameras, settings.items(), strict=False)
    ]
