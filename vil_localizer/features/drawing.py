"""Pictures of what the features stage sees."""

import cv2
import numpy as np

from .._base import Array
from ..geometry import Camera, invert, parts_in_view, project, transform_points
from ..messages import Frame, MapAnswer, PointMatches, Segments, Tracks
from .segments import PinholeView

_MONO, _STEREO = (60, 220, 60), (255, 190, 40)
_DETECTED, _MAPPED, _MATCHED = (60, 60, 230), (60, 220, 60), (0, 255, 255)


def draw_features(frame: Frame, tracks: Tracks) -> Array:
    """A BGR image with tracks in green, or in blue where both cameras see them."""
    picture = cv2.cvtColor(frame.image, cv2.COLOR_GRAY2BGR)
    in_both = np.isfinite(tracks.right_pixels[:, 0])
    for pixel, stereo in zip(tracks.pixels.round().astype(int).tolist(), in_both, strict=True):
        cv2.circle(picture, pixel, 3, _STEREO if stereo else _MONO, -1)
    return picture


def draw_matches(image: Array, camera: Camera, offered: PointMatches, answer: MapAnswer) -> Array:
    """Offered matches in red. Inliers are green, with a yellow line to where the pose puts them."""
    picture = cv2.cvtColor(image, cv2.COLOR_GRAY2BGR)
    width = max(round(max(image.shape) / 900), 1)
    for pixel in offered.pixels.round().astype(int).tolist():
        cv2.circle(picture, pixel, 2 * width, _DETECTED, -1, cv2.LINE_AA)
    expected = camera.project(
        transform_points(invert(answer.T_map_camera), answer.points.positions)
    )
    for pixel, end in np.stack([answer.points.pixels, expected], 1).round().astype(int).tolist():
        cv2.circle(picture, pixel, 4 * width, _MAPPED, -1, cv2.LINE_AA)
        cv2.line(picture, pixel, end, _MATCHED, width, cv2.LINE_AA)
    return picture


class LinePainter:
    """Draws detected segments in red, the map's lines in green, and the matched ones in yellow."""

    def __init__(self, camera: Camera) -> None:
        self._view, self._bounds = PinholeView(camera, 752 * 480), camera.view_bounds

    def draw(self, image: Array, segments: Segments, answer: MapAnswer) -> Array:
        picture = cv2.cvtColor(self._view.redraw(image), cv2.COLOR_GRAY2BGR)
        layers = [(segments.ends, _DETECTED, 3)]
        if answer.has_pose:
            for ends, colour in (
                (answer.visible_lines, _MAPPED),
                (answer.lines.map_lines.ends, _MATCHED),
            ):
                seen = parts_in_view(ends, answer.T_map_camera, self._bounds)[1]
                layers.append((project(seen, answer.T_map_camera), colour, 1))
        for ends, colour, width in layers:
            sixteenths = (16 * self._view.to_pixels(ends)).round().astype(np.int32)
            cv2.polylines(picture, list(sixteenths), False, colour, width, cv2.LINE_AA, shift=4)
        return picture
