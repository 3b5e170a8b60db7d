"""Small charts as SVG. Matplotlib would take longer over a report than the filter over a clip."""

import base64
import math
from collections.abc import Sequence
from html import escape
from itertools import pairwise

import cv2
import numpy as np

from .._base import Array

Box = tuple[float, float, float, float]  # left, top, width and height, in the picture's pixels
Span = tuple[float, float]

_INK, _GRID = "#212529", "#e9ecef"
_LETTER_PX, _SAMPLE_PX = 7.5, 24
_PX_A_TICK = 90, 40
_FARTHEST_PX = 1e5  # browsers drop a path that leaves their range of numbers


def ticks(low: float, high: float, most: float) -> list[tuple[float, str]]:
    """Round values in the span, and their labels."""
    least_step = (high - low) / max(most, 5)  # so that there are two at least
    power = math.floor(math.log10(least_step))
    step = next(k * 10.0**power for k in (1, 2, 5, 10) if k * 10.0**power >= least_step)
    digits = max(-math.floor(math.log10(step)), 0)
    values = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
    return [(v, f"{v + 0.0:.{digits}f}".replace("-", "\N{MINUS SIGN}")) for v in values.tolist()]


def thinned(places: Array) -> Array:
    """Of each run of points in one column of pixels, only its ends and its extremes."""
    starts = np.flatnonzero(np.diff(np.round(places[:, 0]), prepend=np.inf))
    ends = np.append(starts[1:], len(places)) - 1
    by_height = np.lexsort((places[:, 1], np.repeat(starts, ends - starts + 1)))
    return places[np.unique([starts, ends, by_height[starts], by_height[ends]])]


def _pairs(places: Array) -> list[str]:
    return [f"{x:.1f} {y:.1f}" for x, y in places.tolist()]


def _text(x: float, y: float, words: str, anchor: str = "middle", more: str = "") -> str:
    place = f'transform="translate({x:.1f} {y:.1f}){more}"'
    return f'<text {place} text-anchor="{anchor}">{escape(words)}</text>'


def _frame(box: Box) -> str:
    return 'x="{:.1f}" y="{:.1f}" width="{:.1f}" height="{:.1f}"'.format(*box)


def _rectangle(box: Box, style: str) -> str:
    return f"<rect {_frame(box)} {style}/>"


def _stroke(colour: str, width: float, opacity: float = 1.0) -> str:
    return f'fill="none" stroke="{colour}" stroke-width="{width}" stroke-opacity="{opacity}"'


class Panel:
    """A box that shows these spans, y upward. Marks are (n, 2) points; NaN parts a line."""

    def __init__(self, box: Box, x: Span, y: Span) -> None:
        self._box = box
        self._spans = [
            (a, b) if a != b and math.isfinite(b - a) else (a - 1, a + 1) if a == b else (0, 1)
            for a, b in (x, y)
        ]
        self._marks: list[str] = []
        self._around: list[str] = []
        self._keys: dict[str, str] = {}  # each label's sample, drawn about the origin

    def _placed(self, points: Array) -> Array:
        """In pixels from the box's top left corner."""
        (left, right), (bottom, top) = self._spans
        shares = (np.reshape(points, (-1, 2)) - [left, top]) / [right - left, bottom - top]
        return (shares * self._box[2:]).clip(-_FARTHEST_PX, _FARTHEST_PX)

    def _runs(self, points: Array) -> list[Array]:
        places = self._placed(points)
        gaps = [-1, *np.flatnonzero(np.isnan(places).any(axis=1)).tolist(), len(places)]
        return [places[a + 1 : b] for a, b in pairwise(gaps) if b > a + 1]

    def _add(self, path: str, style: str, label: str, sample: str) -> None:
        self._marks.append(f'<path d="{path}" {style}/>')
        if label:
            self._keys[label] = sample

    def line(
        self, points: Array, colour: str, width: float, label: str = "", opacity: float = 1.0
    ) -> None:
        runs = (thinned(run) if len(run) > self._box[2] else run for run in self._runs(points))
        path, style = "".join(f"M{' '.join(_pairs(r))}h0" for r in runs), (colour, width, opacity)
        self._add(path, _stroke(*style), label, f'<path d="M-8 0h16" {_stroke(*style)}/>')

    def curves(self, curves: Array, colour: str, width: float, label: str = "") -> None:
        """(m, n, 2) separate lines."""
        gaps = np.full((len(curves), 1, 2), np.nan)
        self.line(np.concatenate([curves, gaps], axis=1), colour, width, label)

    def band(self, points: Array, low: float | None, colour: str, label: str = "") -> None:
        """A fill from the line down to `low`, or with None, to the line's mirror image."""
        mirrored = points * [1, -1] if low is None else points * [1, 0] + [0, low]
        sides = zip(self._runs(points), self._runs(mirrored), strict=True)
        outlines = (np.vstack([thinned(upper), thinned(lower)[::-1]]) for upper, lower in sides)
        path, style = "".join(f"M{' '.join(_pairs(o))}z" for o in outlines), f'fill="{colour}"'
        self._add(path, style, label, _rectangle((-8, -5, 16, 10), style))

    def dots(self, points: Array, colour: str, size: float, label: str = "", rim: str = "") -> None:
        places = np.round(self._placed(points) * 2) / 2
        places = places[((places >= -size) & (places <= np.add(self._box[2:], size))).all(axis=1)]
        places = np.unique(places.view(np.complex128)).view(np.float64).reshape(-1, 2)
        path = "".join([f"M{pair}h0" for pair in _pairs(places)])
        if rim:
            self._add(path, _stroke(rim, size + 1), "", "")
        sample = f'<path d="M0 0h0" {_stroke(colour, max(size, 5))}/>'
        self._add(path, _stroke(colour, size), label, sample)

    def crosses(self, points: Array, colour: str, label: str) -> None:
        cross, style = "m-4 -4l8 8m0 -8l-8 8", _stroke(colour, 2.5)
        path = "".join(f"M{pair}{cross}" for pair in _pairs(self._placed(points)))
        self._add(path, style, label, f'<path d="M0 0{cross}" {style}/>')

    def photograph(self, image: Array) -> None:
        """It fills the box."""
        size = [round(side) for side in self._box[2:]]
        if image.shape[1] > size[0]:
            image = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
        data = base64.b64encode(cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, 85])[1].data)
        source = f'href="data:image/jpeg;base64,{data.decode()}" preserveAspectRatio="none"'
        self._marks.append(f'<image width="{size[0]}" height="{size[1]}" {source}/>')

    def axes(self, x_label: str | None, y_label: str | None) -> None:
        """An axis with None for a label has no numbers either. A label may have two lines."""
        left, top, width, height = self._box
        x_ticks, y_ticks = (
            ticks(low, high, side / apart)
            for (low, high), side, apart in zip(
                self._spans, (width, height), _PX_A_TICK, strict=True
            )
        )
        grid = ""
        for value, words in x_ticks:
            x = self._placed(np.array([value, 0]))[0, 0]
            grid += f"M{x:.1f} 0v{height}"
            if x_label is not None:
                self._around.append(_text(left + x, top + height + 17, words))
        if x_label:
            self._around.append(_text(left + width / 2, top + height + 35, x_label))
        if y_label is not None:
            for value, words in y_ticks:
                y = self._placed(np.array([0, value]))[0, 1]
                grid += f"M0 {y:.1f}h{width}"
                self._around.append(_text(left - 6, top + y + 4, words, "end"))
            beside = left - 16 - _LETTER_PX * max(len(words) for _, words in y_ticks)
            for k, words in enumerate(reversed(y_label.splitlines())):
                self._around.append(
                    _text(beside - 15 * k, top + height / 2, words, more=" rotate(-90)")
                )
        self._marks.insert(0, f'<path d="{grid}" {_stroke(_GRID, 1)}/>')
        self._around.append(_rectangle(self._box, _stroke(_INK, 0.8)))

    def legend(self, is_dark: bool = False) -> None:
        """In a row above the box, where it hides nothing."""
        left, top, width, _ = self._box
        widths = [_SAMPLE_PX + _LETTER_PX * len(label) + 14 for label in self._keys]
        if is_dark:
            self._around.append(_rectangle((left, top - 26, width, 26), f'fill="{_INK}"'))
        x, ink = left + width - sum(widths), "white" if is_dark else _INK
        for (label, sample), taken in zip(self._keys.items(), widths, strict=True):
            place = f'transform="translate({x + 10:.1f} {top - 13:.1f})" fill="{ink}"'
            self._around.append(f"<g {place}>{sample}{_text(14, 4, label, 'start')}</g>")
            x += taken

    def __str__(self) -> str:
        return "".join([f"<svg {_frame(self._box)}>", *self._marks, "</svg>", *self._around])


def picture(width: float, height: float, panels: Sequence[Panel]) -> str:
    size = f'width="{width:.0f}" height="{height:.0f}" viewBox="0 0 {width:.0f} {height:.0f}"'
    style = f'font-family="sans-serif" font-size="13" fill="{_INK}"'
    ends = 'stroke-linecap="round" stroke-linejoin="round"'
    paper = _rectangle((0, 0, width, height), 'fill="white"')
    body = "".join(map(str, panels))
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size} {style} {ends}>{paper}{body}</svg>'
