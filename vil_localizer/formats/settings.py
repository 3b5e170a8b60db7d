"""The configuration file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from ..config import Config, make_config
from ..errors import ConfigError
from .presets import file_or_preset
from .text import read_yaml


def _settings_in(path: str | Path) -> dict[str, Any]:
    settings = read_yaml(file_or_preset(path, "settings"))
    wildcard = settings.get("/**")
    if isinstance(wildcard, dict):  # a ROS parameter file
        settings = wildcard.get("ros__parameters") or {}
    make_config(settings, str(path))
    return settings


def read_config(
    path: str | Path | Sequence[str | Path] | None = None, overrides: Sequence[str] = ()
) -> Config:
    """The defaults, overridden by a YAML file or a preset, and then by `key=value` strings.

    `path` may be several, in a list or with commas between them. A later one overrides an earlier.
    """
    settings: dict[str, Any] = {}
    for given in [path] if isinstance(path, str | os.PathLike) else path or ():
        for each in [given] if os.path.exists(given) else filter(None, str(given).split(",")):
            settings |= _settings_in(each)
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals:
            raise ConfigError(f"--set {override}: expected KEY=VALUE")
        settings[key.strip()] = value.strip()
    return make_config(settings, "--set")


def write_config(path: Path, config: Config) -> None:
    path.write_text(yaml.safe_dump(config.model_dump(), sort_keys=False), encoding="utf-8")
