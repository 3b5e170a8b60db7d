"""Imports of the heavy libraries that a robot's install leaves out."""

import importlib
from typing import Any

from .errors import MissingDependencyError


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        raise MissingDependencyError(
            f"this needs {module} ({error}); in the project's folder, run: pip install '.[{extra}]'"
        ) from None
