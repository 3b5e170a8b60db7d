"""Whether the libraries load and get on with each other, and ROS 2 finds the package."""

import json
import os
import platform
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from .. import __version__
from .._base import how_to_install
from .findings import Finding, failed, passed, warned

_REQUIRED = (
    *("numpy", "scipy", "numba", "cv2", "matplotlib"),
    *("pydantic", "yaml", "rosbags", "mcap", "zstandard", "threadpoolctl"),
)
# Module: the extra that has it, and what needs it.
_OPTIONAL = {
    "gtsam": ("mapping", "`vil map build`"),
    "distributed": ("mapping", "`vil map build`"),
    "pycolmap": ("mapping", "`vil map import-colmap`"),
    "open3d": ("clouds", "`vil map add-cloud`"),
    "onnxruntime": ("learned", "XFeat features"),
    "pyproj": ("gnss", "GNSS"),
}
_OF_ROS = {"rclpy": "rclpy", "tf2_ros": "tf2-ros-py", "bond.msg": "bond"}
# A library that was built for another numpy may import, and crash only on its first array.
_EXERCISES = {
    "cv2": "cv2.blur(numpy.eye(4, dtype='uint8'), (3, 3))",
    "gtsam": "gtsam.Pose3(numpy.eye(4)).matrix()",
    "matplotlib": "import matplotlib.path",
    "scipy": "import scipy.spatial",
}
_PROBE = """
import json, sys
for name, exercise in json.loads(sys.argv[1]):
    try:
        exec(f"import {name}; import numpy; {exercise}" if exercise else f"import {name}")
        result = [True, str(getattr(sys.modules[name], "__version__", ""))]
    except Exception as error:
        is_absent = getattr(error, "name", None) == name.partition(".")[0]
        result = [False, "" if is_absent else " ".join(f"{error!r}".split())[:200]]
    print("\\nprobed", json.dumps(result), flush=True)
"""


def probe(modules: Sequence[str]) -> dict[str, tuple[bool, str]]:
    """Whether each works, and its version or its fault (none if it is absent).

    Another process tries them, since a library may take the interpreter down with it.
    """
    results: dict[str, tuple[bool, str]] = {}
    while rest := [name for name in modules if name not in results]:
        tasks = json.dumps([(name, _EXERCISES.get(name, "")) for name in rest])
        run = subprocess.run([sys.executable, "-c", _PROBE, tasks], capture_output=True)
        lines = [line[7:] for line in run.stdout.splitlines() if line.startswith(b"probed ")]
        answers = [*map(json.loads, lines), (False, f"it crashes Python (code {run.returncode})")]
        results |= {name: (ok, text) for name, (ok, text) in zip(rest, answers, strict=False)}
    return results


def _libraries(results: dict[str, tuple[bool, str]]) -> Iterator[Finding]:
    for name in _REQUIRED:
        if not results[name][0]:
            yield failed(name, results[name][1] or "is not installed", how_to_install(name))
    if all(results[name][0] for name in _REQUIRED):
        versions = (f"{name} {results[name][1]}" for name in _REQUIRED[:6])
        yield passed("libraries", ", ".join(versions))
    for name, (extra, use) in _OPTIONAL.items():
        works, text = results[name]
        if works:
            yield passed(name, f"for {use}")
        elif text:
            yield failed(name, f"{text}; {use} needs it", how_to_install(name, extra))
        else:
            yield warned(
                name, f"is not installed; only {use} needs it", how_to_install(name, extra)
            )


def _second_numpy() -> Iterator[Finding]:
    """What apt built for numpy 1 does not load beside a numpy 2 from pip."""
    from importlib import metadata  # slow, and every command imports this module

    found = [each.version for each in metadata.distributions(name="numpy")]
    if hidden := [each for each in found if each.split(".")[0] != found[0].split(".")[0]]:
        text = f"{found[0]} hides the system's {hidden[0]}, which breaks apt's Python packages"
        yield warned("numpy", text, "install with the extra `humble` or `jazzy`, in a new venv")


def _ros(results: dict[str, tuple[bool, str]]) -> Iterator[Finding]:
    if not results["rclpy"][0]:
        text = results["rclpy"][1] or "not found; only the nodes need it"
        yield warned("ROS 2", text, "source its setup.bash, or use `make setup`")
        return
    distribution = os.environ.get("ROS_DISTRO")
    yield passed("ROS 2", distribution or "rclpy alone")
    if not shutil.which("ros2"):  # the wheels, with which `vil live` stands in for launch
        return
    for name, package in _OF_ROS.items():
        if not results[name][0]:
            remedy = f"apt install ros-{distribution or 'DISTRO'}-{package}"
            yield warned(name, results[name][1] or "is not installed", remedy)
    prefixes = os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)
    programs = (Path(prefix, "lib/vil_localizer/fuser") for prefix in prefixes if prefix)
    build = "in the workspace, with this environment active, run `python -m colcon build`"
    if (program := next(filter(Path.is_file, programs), None)) is None:
        yield failed("package", "ros2 cannot find it", f"{build}, and source install/setup.bash")
        return
    python = program.read_text(errors="replace").partition("\n")[0].removeprefix("#!").strip()
    if (
        Path(python).name.startswith("python")
        and Path(python).parent != Path(sys.executable).parent
    ):
        yield warned("package", f"its nodes run in {python}, not in {sys.executable}", build)
    else:
        yield passed("package", str(program.parents[2]))


def _kernels() -> Finding:
    from .._jit import folders_of_loaded
    from ..warm_up import load_kernels

    load_kernels()
    if None in (folders := folders_of_loaded()):
        text = "cannot be kept, so every start compiles it again"
        return warned("compiled code", text, "set NUMBA_CACHE_DIR to a writable folder")
    return passed("compiled code", f"kept in {' and '.join(map(str, folders))}")


def check_install() -> Iterator[Finding]:
    """It also compiles the kernels, which the nodes' first start is then spared."""
    python = f"Python {platform.python_version()} on {platform.machine()}"
    yield passed("vil_localizer", f"{__version__} in {Path(__file__).parents[1]}, {python}")
    results = probe([*_REQUIRED, *_OPTIONAL, *_OF_ROS])
    yield from _libraries(results)
    yield from _second_numpy()
    yield from _ros(results)
    if all(results[name][0] for name in _REQUIRED):
        yield _kernels()
