"""Calibrations and settings that ship with the package, found by name."""

from pathlib import Path

from ..errors import InputError

_FOLDER = Path(__file__).parents[1] / "presets"


def file_or_preset(name: str | Path, kind: str) -> Path:
    """`kind` is "calibration" or "settings". A path that exists comes before a preset."""
    path = Path(name)
    if path.suffix or len(path.parts) != 1:
        return path
    presets = {file.stem: file for file in sorted((_FOLDER / kind).glob("*.yaml"))}
    preset = presets.get(path.name.lower())
    if path.is_file() or (path.exists() and (preset is None or _holds_calibration(path, kind))):
        return path
    if preset is None:
        raise InputError(f"{name}: no such file; the {kind} presets are {', '.join(presets)}")
    return preset


def _holds_calibration(folder: Path, kind: str) -> bool:
    """A folder of recordings may well be named `euroc`."""
    patterns = ("*.y*ml", "cam0", "mav0")
    return kind == "calibration" and any(any(folder.glob(pattern)) for pattern in patterns)
