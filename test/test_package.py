import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import pytest

from vil_localizer._base import require
from vil_localizer.errors import MissingDependencyError

ROOT = Path(__file__).parents[1]


def test_colcon_builds_a_package_with_its_nodes_and_shared_files(tmp_path):
    unwanted = shutil.ignore_patterns(".*", "out", "build", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, tmp_path / "src/vil_localizer", ignore=unwanted)
    subprocess.run([sys.executable, "-m", "colcon", "build"], cwd=tmp_path, check=True)
    prefix = tmp_path / "install/vil_localizer"
    for name in (
        "launch/localize.launch.py",
        "launch/replay.launch.py",
        "launch/nav2.launch.py",
        "config/default.yaml",
        "rviz/localize.rviz",
    ):
        assert (prefix / "share/vil_localizer" / name).is_file()
    programs = prefix / "lib/vil_localizer"
    assert {p.name for p in programs.iterdir()} == {
        "vil",
        "features",
        "map_server",
        "pose_solver",
        "fuser",
        "amcl",
    }
    environment = os.environ | {"PYTHONPATH": str(next(prefix.glob("lib/*/*-packages")))}
    usage = subprocess.run(
        [programs / "vil", "--help"], env=environment, capture_output=True, text=True
    )
    assert "localize" in usage.stdout

    # Another user, who can write nowhere, finds the kernels that the build compiled.
    (nowhere := tmp_path / "file").touch()
    environment |= {"XDG_CACHE_HOME": str(nowhere), "TMPDIR": str(nowhere), "NUMBA_CACHE_DIR": ""}
    done = subprocess.run(
        [programs / "vil", "compile"], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert str(prefix) in done.stdout


def test_the_extra_that_an_error_names_has_the_missing_library():
    with patch("setuptools.setup") as setup:
        runpy.run_path(str(ROOT / "setup.py"))
    extras = setup.call_args.kwargs["extras_require"]
    source = "".join(path.read_text() for path in (ROOT / "vil_localizer").rglob("*.py"))
    named = set(re.findall(r'require\("(\w+)", "(\w+)"\)', source))
    assert len(named) > 5
    assert not [pair for pair in named if pair[0] not in " ".join(extras.get(pair[1], ()))]


def test_the_advice_keeps_the_numpy_of_ros_and_knows_what_arm_lacks(monkeypatch):
    monkeypatch.setenv("ROS_DISTRO", "jazzy")
    monkeypatch.setitem(sys.modules, "pye57", None)
    for machine, advice in (("x86_64", r"\[clouds,jazzy\]"), ("aarch64", "no wheel for ARM")):
        monkeypatch.setattr("platform.machine", lambda machine=machine: machine)
        with pytest.raises(MissingDependencyError, match=advice):
            require("pye57", "clouds")


def test_the_nodes_never_import_matplotlib():
    script = """import sys
import vil_localizer.cli
from vil_localizer.nodes import NODE_CLASSES, entry
entry.load_shared_code([*NODE_CLASSES, "amcl"])
print(*sys.modules)"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "vil_localizer.nodes.fuser" in done.stdout.split()
    assert "matplotlib" not in done.stdout.split()
