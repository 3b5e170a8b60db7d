"""The checks on the package's shape and on its released interface."""

import os
import shutil
import subprocess
import sys
from configparser import ConfigParser
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOUND = {
    "__init__.py": "",
    "a/__init__.py": "from .inner import name",
    "a/inner.py": "name = 1",
    "a/deeper/__init__.py": "from ..inner import name",
    "b/__init__.py": "",
    "b/user.py": "from ..a import name",
}


def lint_imports(folder, files):
    """Runs the project's own contract on packages, as configured, on a package of these files."""
    for name, text in files.items():
        (folder / "vil_localizer" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "vil_localizer" / name).write_text(text)
    shutil.copytree(ROOT / "tools", folder / "tools")
    settings = ConfigParser()
    settings.read(ROOT / "setup.cfg")
    for section in set(settings.sections()) - {"importlinter", "importlinter:contract:packages"}:
        settings.remove_section(section)
    with (folder / "setup.cfg").open("w") as file:
        settings.write(file)
    program = Path(sys.executable).with_name("lint-imports")
    result = subprocess.run([program, "--no-cache"], cwd=folder, capture_output=True, text=True)
    return result.returncode, " ".join(result.stdout.split())


def modules_in_c(count):
    return {"c/__init__.py": ""} | {f"c/m{k}.py": "" for k in range(count)}


def test_the_contract_passes_closed_packages_of_fifteen_modules(tmp_path):
    code, printed = lint_imports(tmp_path, SOUND | modules_in_c(15))
    assert code == 0, printed
    assert "1 kept" in printed


def test_the_contract_names_each_breach(tmp_path):
    intruders = {"b/user.py": "from ..a.inner import name", "ab.py": "from .a import inner"}
    code, printed = lint_imports(tmp_path, SOUND | intruders | modules_in_c(16))
    assert code == 1
    assert "vil_localizer.b.user imports vil_localizer.a.inner" in printed
    assert "vil_localizer.ab imports vil_localizer.a.inner" in printed
    assert "vil_localizer.c has 16 modules" in printed
    assert "deeper" not in printed


def test_all_that_was_released_is_still_there(data):
    check = data.parent / "tools/public_interface.py"
    releases = sorted(data.parent.glob("released/*.txt"))
    if not (check.is_file() and releases):
        reason = f"{data.parent} lacks tools/public_interface.py or released/*.txt"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    for release in releases:
        result = subprocess.run([sys.executable, check, release], capture_output=True, text=True)
        assert result.returncode == 0, f"{release.name}:\n{result.stdout}{result.stderr}"
