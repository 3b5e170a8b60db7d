"""The configuration file."""

from collections.abc import Sequence
from pathlib import Path

import yaml

from ..config import Config, make_config
from ..errors import ConfigError
from .presets import file_or_preset
from .text import read_yaml


def read_config(path: str | Path | None = None, overrides: Sequence[str] = ()) -> Config:
    """The defaults, overridden by a YAML file or a preset, and then by `key=value` strings."""
    settings = {}
    if path is not None:
        settings = read_yaml(file_or_preset(path, "settings"))
        wildcard = settings.get("/**")
        if isinstance(wildcard, dict):  # a ROS parameter file
            settings = wildcard.get("ros__parameters") or {}
        make_config(settings, str(path))
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals:
            raise ConfigError(f"--set {override}: expected KEY=VALUE")
        settings[key.strip()] = value.strip()
    return make_config(settings, "--set")


def write_config(path: Path, config: Config) -> None:
    path.write_text(yaml.safe_dump(config.model_dump(), sort_keys=False), encoding="utf-8")
