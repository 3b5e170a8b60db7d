"""Puts the commands together, and turns errors into a line of text.

Each command imports what it needs when it runs, so that `vil --help` is quick.
"""

import sys
from typing import Annotated

import typer

from .. import __version__
from .._process import reuse_freed_memory, use_one_thread
from ..errors import VilError
from . import doctor, kernels, live, locate, maps, offline, rendered
from .terminal import show_warnings

app = typer.Typer(
    help="Find and keep a robot's pose in a prior map, from a camera and an IMU.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.add_typer(maps.app, name="map")
app.add_typer(locate.model_app, name="model")
app.command()(offline.localize)
app.command()(locate.locate)
app.command()(live.live)
app.command()(live.play)
app.command()(live.wait)
app.command()(doctor.doctor)
app.command("compile")(kernels.compile_kernels)
app.command()(offline.inspect)
app.command()(offline.calibrate)
app.command("eval")(offline.evaluate)
app.command()(rendered.simulate)
app.command()(rendered.demo)


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"vil {__version__}")
        raise typer.Exit


@app.callback()
def _prepare(
    context: typer.Context,
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    if context.invoked_subcommand != "doctor":  # which must run with a broken OpenCV
        use_one_thread()


def main(arguments: list[str] | None = None) -> None:
    try:
        reuse_freed_memory()
        show_warnings()
        own, of_ros = live.split_off_ros_arguments(sys.argv[1:] if arguments is None else arguments)
        app(own, prog_name="vil", obj=of_ros)
    except KeyboardInterrupt:
        sys.exit(130)
    except VilError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except ImportError as error:
        print(f"error: {error}; run `vil doctor`", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(f"error: {error.filename or 'output'}: {error.strerror or error}", file=sys.stderr)
        sys.exit(2)
