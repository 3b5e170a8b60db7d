"""`vil map ...`"""

import json
from pathlib import Path
from typing import Annotated

import typer

from ._options import AsJson, Calibration, ConfigFile, MapPath, Output, Overrides
from ._terminal import print_rows, show_progress

app = typer.Typer(help="Build and examine maps.", no_args_is_help=True)


@app.command()
def build(
    recordings: Annotated[list[Path], typer.Argument(metavar="RECORDING...")],
    output: Output,
    poses: Annotated[
        Path | None,
        typer.Option(help="The IMU's poses, as TUM or EuRoC. Default: the recording's own."),
    ] = None,
    calib: Calibration = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
) -> None:
    """Build a point map from posed images."""
    from ..formats import open_recording, read_config, read_trajectory
    from ..mapping import build_point_map

    settings = read_config(config, overrides or ())
    opened = [open_recording(path, calib, settings) for path in recordings]
    build_point_map(
        opened, output, read_trajectory(poses) if poses else None, settings, show_progress
    )
    info(output)


@app.command()
def info(path: MapPath, as_json: AsJson = False) -> None:
    """Show a map's layers, extent and size."""
    from ..maps import Map

    summary = Map(path).summary()
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    rows = [("map", f"{path}, format {summary['format_version']}, {summary['bytes'] / 1e6:.1f} MB")]
    for name, layer in summary["layers"].items():
        corners = zip("xyz", layer["low"], layer["high"], strict=True)
        extent = ", ".join(f"{axis} {low:.1f} to {high:.1f}" for axis, low, high in corners)
        rows.append((name, f"{layer['count']:,} in {layer['tiles']} tile(s); {extent} m"))
    print_rows(rows)
