"""`vil simulate` and `vil demo`."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from .offline import localize
from .options import Calibration, Output
from .terminal import show_progress


def simulate(
    output: Output = Path("out/simulated"),
    scene_seed: Annotated[int, typer.Option(min=0, help="Chooses the room.")] = 0,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the flight, lighting and noise.")] = 0,
    duration: Annotated[
        float | None, typer.Option(min=0.5, help="Seconds. Default: 20, or all of --motion.")
    ] = None,
    rate: Annotated[float, typer.Option(min=1, max=100, help="Images a second.")] = 20.0,
    rest: Annotated[
        float, typer.Option(min=0, help="Seconds of standing still at the start.")
    ] = 0.0,
    stereo: Annotated[bool, typer.Option("--stereo", help="Render two cameras.")] = False,
    motion: Annotated[
        Path | None, typer.Option(help="A EuRoC folder whose poses and real IMU to follow.")
    ] = None,
    calib: Calibration = None,
) -> None:
    """Render a flight through a room as a EuRoC folder."""
    from .. import simulation
    from ..formats import read_calibration

    simulation.simulate(
        output,
        scene_seed=scene_seed,
        seed=seed,
        duration_s=duration,
        rate_hz=rate,
        rest_s=rest,
        stereo=stereo,
        rig=read_calibration(calib) if calib else None,
        motion=motion,
        progress=show_progress,
    )
    print(f"Wrote {output}")


def demo(output: Output = Path("out/demo")) -> None:
    """Map one rendered flight, and localize another in that map."""
    from .. import simulation
    from ..formats import open_recording
    from ..mapping import build_point_map

    output.mkdir(parents=True, exist_ok=True)
    for name, seed, duration_s, rate_hz in (("survey", 1, 20.0, 8.0), ("flight", 2, 15.0, 20.0)):
        if not (output / name).exists():
            # Rendered aside, so that an interrupted demo leaves no half of a recording to reuse.
            with tempfile.TemporaryDirectory(dir=output) as scratch:
                partial = Path(scratch) / name
                simulation.simulate(
                    partial,
                    seed=seed,
                    duration_s=duration_s,
                    rate_hz=rate_hz,
                    progress=show_progress,
                )
                partial.rename(output / name)
    build_point_map(
        [open_recording(output / "survey")],
        output / "map",
        progress=show_progress,
        poses_are_exact=True,
    )
    print("Rendered data: a second flight, localized in the map of the first.")
    localize(output / "flight", output, output / "map")
