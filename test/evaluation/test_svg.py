import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vil_localizer.evaluation.svg import Panel, picture, thinned, ticks

SVG = "{http://www.w3.org/2000/svg}"


def drawn(panel):
    """The places of each mark, and all words."""
    root = ElementTree.fromstring(picture(300, 200, [panel]))
    paths = [path.get("d") for path in root.find(f"{SVG}svg").iter(f"{SVG}path")]
    numbers = [[float(n) for n in re.findall(r"-?\d+\.\d", path)] for path in paths]
    return paths, numbers, [text.text for text in root.iter(f"{SVG}text")]


@given(st.floats(-6e6, 6e6), st.floats(1e-3, 1e5), st.floats(1, 12))
def test_an_axis_has_two_ticks_or_more_whose_labels_are_their_values(low, span, most):
    found = ticks(low, low + span, most)
    assert 2 <= len(found) <= max(most, 5) + 2
    for value, label in found:
        assert low - 1e-6 <= value <= low + span + 1e-6
        assert float(label.replace("\N{MINUS SIGN}", "-")) == pytest.approx(value, abs=span / 1e4)


def test_marks_are_where_their_values_say_and_a_gap_parts_a_line():
    panel = Panel((50, 10, 200, 100), (500_000, 500_010), (-1, 1))
    panel.line(np.array([[500_000, -1], [500_005, 0], [np.nan] * 2, [500_010, 1]]), "red", 1)
    panel.dots(np.array([[500_001, 0.5], [500_001, 0.5], [0, 0]]), "red", 3, "<b>&")
    panel.legend()
    paths, (line, dots), words = drawn(panel)
    assert (paths[0].count("M"), line) == (2, [0, 100, 100, 50, 200, 0])
    assert dots == [20, 25]
    assert words == ["<b>&"]


def test_a_long_line_is_thinned_but_keeps_every_spike():
    x = np.linspace(0, 100, 100_000)
    y = np.random.default_rng(0).normal(size=len(x))
    kept = thinned(np.column_stack([x, y]))
    assert len(kept) <= 4 * 101
    assert (np.diff(kept[:, 0]) > 0).all()
    for column in range(101):
        before, after = y[np.round(x) == column], kept[np.round(kept[:, 0]) == column, 1]
        assert (after.min(), after.max()) == (before.min(), before.max())


@pytest.mark.parametrize("span", [(3.0, 3.0), (np.nan, np.nan), (0.0, np.inf)])
def test_a_run_of_one_frame_or_a_wild_value_still_gives_axes(span):
    panel = Panel((50, 10, 200, 100), span, span)
    panel.axes("time (s)", "two\nlines")
    assert {"time (s)", "two", "lines"} < set(drawn(panel)[2])
