"""report.html: one file, with its pictures inside and no scripts."""

import base64
import re
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path
from typing import Any

from matplotlib import style
from matplotlib.figure import Figure

from .._base import NS_PER_S
from ..geometry import Camera, Trajectory
from ..maps import Map
from .metrics import Comparison
from .plots import as_svg, error_bands, keyframe_view, status_timeline, timing, top_view
from .run_log import RunLog
from .verdict import Verdict
from .wording import measured_rows

_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>vil_localizer report</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 900px; margin: 2em auto; padding: 0 1em }
img { max-width: 100% }
th { text-align: left; padding-right: 2em; vertical-align: top; white-space: nowrap }
td, li { overflow-wrap: anywhere }
header { border-left: 8px solid; padding: .1em 1em .4em; margin-bottom: 1.5em }
header h1 { font-size: 1.6em; margin: .4em 0 }
header h2 { font-size: 1em; margin: .6em 0 0 }
header ul { margin: .2em 0; padding-left: 1.3em }
.good { border-color: #2f9e44; background: #ebfbee }
.fair { border-color: #f59f00; background: #fff9db }
.bad { border-color: #e03131; background: #fff5f5 }
summary { font-weight: bold; cursor: pointer; margin: .6em 0 }
@media (max-width: 600px) { th { white-space: normal; padding-right: 1em } }
</style>
"""


def _table(rows: Iterable[tuple[str, object]]) -> str:
    cells = (
        f"<tr><th>{escape(name)}</th><td>{escape(str(value))}</td></tr>" for name, value in rows
    )
    return f"<table>{''.join(cells)}</table>"


def _picture(title: str, figure: Figure, caption: str = "") -> str:
    source = f"data:image/svg+xml;base64,{base64.b64encode(as_svg(figure)).decode()}"
    return f'<h2>{title}</h2>{caption and f"<p>{caption}</p>"}<img alt="{title}" src="{source}">'


def _list(title: str, items: list[str]) -> str:
    marked = (re.sub("`([^`]+)`", r"<code>\1</code>", escape(item)) for item in items)
    rows = "".join(f"<li>{item}.</li>" for item in marked)
    return rows and f"{title and f'<h2>{title}</h2>'}<ul>{rows}</ul>"


def _verdict(verdict: Verdict) -> str:
    changes = _list("What to change", verdict.changes)
    body = _list("", verdict.causes) + (
        changes or "<p>Nothing needs changing.</p>" * (verdict.grade == "good")
    )
    return f'<header class="{verdict.grade}"><h1>{escape(verdict.headline)}</h1>{body}</header>'


def _keyframes(log: RunLog, camera: Camera, shows_miss: bool) -> Iterator[str]:
    def time_of(stamp_ns: int) -> str:
        return f"At {(stamp_ns - log.stamps_ns[0]) / NS_PER_S:.1f} s"

    if shows_miss and (missed := log.keyframes.missed):
        caption = (
            f"{time_of(missed[0].stamp_ns)}, in the longest stretch with no answer. Dots are "
            "keypoints. If there are few, look for darkness, blur or bare walls; if there are "
            "many, the map probably lacks this view."
        )
        yield _picture(
            "A view that the map did not recognize", keyframe_view(missed, camera), caption
        )
    if recognized := log.keyframes.recognized:
        caption = f"{time_of(recognized[0].stamp_ns)}. Matches all over the image hold a pose best."
        yield _picture(
            "The last view that it recognized", keyframe_view(recognized, camera), caption
        )


def _folded(title: str, content: str) -> str:
    return f"<details><summary>{title}</summary>{content}</details>"


@style.context("default")  # whatever the user's matplotlibrc says
def write_report(
    path: Path,
    summary: dict[str, Any],
    log: RunLog,
    map_: Map | None,
    reference: Trajectory | None,
    in_map: Comparison | None,
    in_odom: Comparison | None,
    camera: Camera,
) -> None:
    inputs = [("Recording", summary["recording"]), ("Map", summary["map"] or "none")]
    verdict = Verdict(**summary["verdict"])
    parts = [_HEAD, _verdict(verdict), _table(inputs + measured_rows(summary))]
    parts.append(_picture("Status", status_timeline(log)))
    if summary["first_odometry_s"] is not None:
        parts.append(_picture("From above", top_view(log, map_, reference, in_odom)))
    has_keypoints = map_ is not None and map_.needs.keypoints
    parts += _keyframes(log, camera, has_keypoints and verdict.grade != "good")
    if len(log.covariances):
        title = "Error in the map, and its 3σ band" if in_map else "Uncertainty in the map"
        parts.append(_picture(title, error_bands(log, in_map)))
    changes = (
        (f"{c['seconds']:.2f} s", f"{c['status']} ({c['phase']}): {c['reason']}")
        for c in summary["status_changes"]
    )
    stages, total_ms = summary["cpu_share_by_stage"].items(), summary["cpu_ms_a_frame"]
    costs = ((k, f"{share * total_ms:.2f} ms a frame, {share:.0%}") for k, share in stages)
    parts += [
        _folded("Changes of status", _table(changes)),
        _folded("Counts", _table(summary["counts"].items())),
        _folded("CPU", _table(costs) + _picture("Each frame", timing(log))),
        "</html>\n",
    ]
    path.write_text("\n".join(parts), encoding="utf-8", errors="replace")
