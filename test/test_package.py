import os
import shutil
import subprocess
import sys
from pathlib import Path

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
