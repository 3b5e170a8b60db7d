"""Imports of the heavy libraries that a robot's install leaves out."""

import importlib
import os
import platform
from typing import Any

from ..errors import MissingDependencyError

_NOT_ON_ARM = ("pycolmap", "pye57")


def how_to_install(module: str, *extras: str) -> str:
    """Under ROS 2 from apt, with the extra that keeps its numpy."""
    if module in _NOT_ON_ARM and platform.machine() == "aarch64":
        return "it has no wheel for ARM, so do this step on another machine"
    distribution = os.environ.get("ROS_DISTRO", "")
    names = ",".join([*extras, *([distribution] if distribution in ("humble", "jazzy") else [])])
    return f"in the project's folder, run: pip install '.{f'[{names}]' if names else ''}'"


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        raise MissingDependencyError(
            f"this needs {module} ({error}); {how_to_install(module, extra)}"
        ) from None
