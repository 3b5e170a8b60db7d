"""`vil map info` and `vil map export`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from .options import AsJson, MapPath
from .terminal import print_rows

_LISTED_PLACES = 5
_COLOURS = {
    "points": (240, 160, 30),
    "cloud": (150, 150, 150),
    "lines": (40, 120, 240),
    "described_lines": (40, 200, 200),
}


def info(
    path: MapPath,
    as_json: AsJson = False,
    picture: Annotated[
        Path | None, typer.Option(help="Draw the map from above in this PNG file.")
    ] = None,
) -> None:
    """Show a map's layers, extent, size and weakly covered places."""
    from ..maps import GEOREFERENCE, Map, weak_places

    map_ = Map(path)
    summary = map_.summary()
    summary["weak_places"] = weak_places(map_)
    if picture is not None:
        from ..evaluation import write_map_picture

        write_map_picture(map_, picture)
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    rows = [("map", f"{path}, format {summary['format_version']}, {summary['bytes'] / 1e6:.1f} MB")]
    for name, layer in summary["layers"].items():
        corners = zip("xyz", layer["low"], layer["high"], strict=True)
        extent = ", ".join(f"{axis} {low:.1f} to {high:.1f}" for axis, low, high in corners)
        rows.append((name, f"{layer['count']:,} in {layer['tiles']} tile(s); {extent} m"))
    if "points" in summary["layers"]:
        how = ", compressed" if summary["compressed"] else ""
        rows.append(("features", summary["layers"]["points"]["descriptor"] + how))
    if map_.lacks_index:
        remedy = "compress the original again" if summary["compressed"] else "run `vil map upgrade`"
        rows.append(("index", f"made at each load; to store it, {remedy}"))
    if GEOREFERENCE in map_.layers:
        rows.append((GEOREFERENCE, map_.attributes(GEOREFERENCE)["crs"]))
    for place in summary["weak_places"][:_LISTED_PLACES]:
        rows.append(
            (
                "weak",
                "near {position}: {keyframes} keyframe(s), down to {fewest_landmarks} "
                "landmarks".format(**place),
            )
        )
    print_rows(rows)


def export(
    path: MapPath,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="A .ply file, or a .yaml or .pgm file for a grid."),
    ],
    resolution: Annotated[float, typer.Option(help="A grid's cells, in metres.")] = 0.05,
    min_height: Annotated[float, typer.Option(help="What is lower is driven over.")] = 0.1,
    max_height: Annotated[float, typer.Option(help="What is higher is driven under.")] = 1.5,
    floor: Annotated[
        float | None, typer.Option(help="The floor's z in the map. Default: it is found.")
    ] = None,
) -> None:
    """Write a map's points, cloud and lines for other viewers, or an occupancy grid for Nav2."""
    from ..formats import write_grid
    from ..formats.clouds import write_ply
    from ..maps import Map

    if output.suffix.lower() not in (".ply", ".yaml", ".yml", ".pgm"):
        raise InputError(f"{output}: the name must end in .ply, or for a grid in .yaml or .pgm")
    map_ = Map(path)
    if output.suffix.lower() == ".ply":
        layers = _COLOURS.items()
        write_ply(output, [(map_.sample(name, map_.count(name) + 1), rgb) for name, rgb in layers])
        print(f"Wrote {output}")
        return
    from ..mapping import occupancy_grid

    grid = occupancy_grid(map_, resolution, (min_height, max_height), floor)
    free, occupied = (cells.sum() * resolution**2 for cells in (grid.free, grid.occupied))
    print("Wrote {} and {}".format(*write_grid(output, grid)))
    print(
        f"{free:.1f} square metres are free and {occupied:.1f} occupied; "
        f"the floor is at z = {grid.floor_z:.2f} m"
    )
