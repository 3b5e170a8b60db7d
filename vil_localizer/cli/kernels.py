"""`vil compile`."""

from typing import Annotated

import typer

from .._process import few_collections
from ..errors import InputError


@few_collections()
def compile_kernels(
    install: Annotated[
        bool, typer.Option("--install", help="Keep them beside the package, for every user.")
    ] = False,
) -> None:
    """Compile the kernels that a robot runs, so that its first start is as quick as any."""
    from .._jit import folders_of_loaded, install_loaded
    from ..warm_up import load_kernels

    load_kernels()
    folders = [install_loaded()] if install else folders_of_loaded()
    if None in folders:
        raise InputError("compiled code cannot be kept; set NUMBA_CACHE_DIR to a writable folder")
    print(f"The kernels are kept in {' and '.join(map(str, folders))}")
