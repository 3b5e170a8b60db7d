"""report.html: one file, with its pictures inside and no scripts."""

import base64
import io
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .._types import Array
from ..geometry import Trajectory
from ..maps import Map
from .metrics import Comparison
from .plots import error_bands, photograph, status_and_timing, top_view
from .run_log import RunLog
from .wording import summary_rows

_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>vil_localizer report</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 900px; margin: 2em auto; padding: 0 1em }
img { max-width: 100% }
th { text-align: left; padding-right: 2em; vertical-align: top; white-space: nowrap }
td { overflow-wrap: anywhere }
</style>
<h1>vil_localizer report</h1>
"""


def _table(rows: Iterable[tuple[str, object]]) -> str:
    cells = (
        f"<tr><th>{escape(name)}</th><td>{escape(str(value))}</td></tr>" for name, value in rows
    )
    return f"<table>{''.join(cells)}</table>"


def _picture(title: str, figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<h2>{title}</h2><img alt="{title}" src="data:image/png;base64,{data}">'


def write_report(
    path: Path,
    summary: dict[str, Any],
    log: RunLog,
    map_: Map | None,
    reference: Trajectory | None,
    in_map: Comparison | None,
    in_odom: Comparison | None,
    line_picture: Array | None,
) -> None:
    inputs = [("Recording", summary["recording"]), ("Map", summary["map"] or "none")]
    parts = [_HEAD, _table(inputs + summary_rows(summary))]
    parts.append(_picture("Trajectory from above", top_view(log, map_, reference, in_odom)))
    if len(log.covariances):
        title = "Error in the map, and its 3σ band" if in_map else "Uncertainty in the map"
        parts.append(_picture(title, error_bands(log, in_map)))
    if line_picture is not None:
        parts.append(_picture("Lines in the last matched keyframe", photograph(line_picture)))
        parts.append(
            "<p>Red: detected. Green: the map's, projected. Yellow: the map's, matched.</p>"
        )
    parts.append(_picture("Status and timing", status_and_timing(log)))
    stages, total_ms = summary["cpu_share_by_stage"].items(), summary["cpu_ms_a_frame"]
    parts.append(
        _table((k, f"{share * total_ms:.2f} ms a frame, {share:.0%}") for k, share in stages)
    )
    changes = (
        (f"{c['seconds']:.2f} s", f"{c['status']} ({c['phase']}): {c['reason']}")
        for c in summary["status_changes"]
    )
    parts += ["<h2>Changes of status</h2>", _table(changes)]
    parts += ["<h2>Counts</h2>", _table(summary["counts"].items()), "</html>\n"]
    path.write_text("\n".join(parts), encoding="utf-8", errors="replace")
