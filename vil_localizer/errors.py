"""The package's one exception family. Each message names the cause and, if known, the remedy."""


class VilError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(VilError, ValueError):
    """A file or an argument is missing or malformed."""


class ConfigError(InputError):
    """A setting is unknown or out of range."""


class MapError(VilError):
    """A map cannot be built, read or written."""


class MissingDependencyError(VilError):
    """An optional library is not installed."""
