"""`vil map update`."""

from typing import Annotated

import typer

from .map_views import info
from .options import Calibration, ConfigFile, MapPath, Overrides, RecordingPath
from .terminal import show_progress


def update(
    path: MapPath,
    recording: RecordingPath,
    retire_after: Annotated[
        int, typer.Option(min=1, help="Retire a landmark that this many visits in a row missed.")
    ] = 4,
    calib: Calibration = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
) -> None:
    """Add how the place looks in a later recording, and retire landmarks that are gone."""
    from ..formats import open_recording, read_config
    from ..mapping import update_map

    settings = read_config(config, overrides or ())
    opened = open_recording(recording, calib, settings)
    done = update_map(path, opened, settings, show_progress, retire_after=retire_after)
    print(
        f"{done.keyframes:,} keyframes saw {done.seen:,} of the {done.in_view:,} landmarks in "
        f"their view; {done.added:,} added, {done.retired:,} retired."
    )
    info(path)
