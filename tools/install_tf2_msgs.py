"""Builds a one-message tf2_msgs into this virtual environment, because no wheel has that package.

The message has the type hash of Jazzy's, so real TF listeners read it. Its source exists only in a
temporary folder, where no colcon workspace can pick it up in place of the real one.
"""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np

PREFIX = Path(sys.prefix)
SOURCES = {
    "msg/TFMessage.msg": "geometry_msgs/TransformStamped[] transforms\n",
    "package.xml": """<?xml version="1.0"?>
<package format="3">
  <name>tf2_msgs</name><version>0.0.0</version><description>TFMessage alone.</description>
  <maintainer email="maintainers@vil-localizer.example">The vil_localizer maintainers</maintainer>
  <license>Apache-2.0</license>
  <buildtool_depend>ament_cmake</buildtool_depend>
  <buildtool_depend>rosidl_default_generators</buildtool_depend>
  <depend>geometry_msgs</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
""",
    "CMakeLists.txt": """cmake_minimum_required(VERSION 3.14)
project(tf2_msgs)
find_package(ament_cmake REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(rosidl_default_generators REQUIRED)
rosidl_generate_interfaces(tf2_msgs msg/TFMessage.msg DEPENDENCIES geometry_msgs)
ament_package()
""",
}


def use_local_include_paths() -> None:
    """The wheels' CMake files name folders of the machine that built them."""
    for path in PREFIX.glob("share/**/*.cmake"):
        text = path.read_text()
        local = re.sub(r'[^;"\s]*/numpy/_?core/include', lambda _: np.get_include(), text)
        local = re.sub(
            r'[^;"\s]*/include/python3[\d.]*', lambda _: sysconfig.get_path("include"), local
        )
        if local != text:
            path.write_text(local)


def build(work: Path) -> None:
    for name, text in SOURCES.items():
        (work / "src" / name).parent.mkdir(parents=True, exist_ok=True)
        (work / "src" / name).write_text(text)
    environment = os.environ | {
        "AMENT_PREFIX_PATH": str(PREFIX),
        "CMAKE_PREFIX_PATH": str(PREFIX),
        "PATH": f"{PREFIX / 'bin'}{os.pathsep}{os.environ['PATH']}",
    }
    options = ["-DBUILD_TESTING=OFF", f"-DPython3_EXECUTABLE={sys.executable}"]
    command = ["colcon", "build", "--merge-install", "--cmake-args", *options]
    subprocess.run(command, cwd=work, env=environment, check=True, capture_output=True, text=True)
    for library in work.glob("install/lib/*.so"):
        shutil.copy(library, PREFIX / "lib")
    package = next(work.glob("install/**/*-packages/tf2_msgs"))
    shutil.copytree(package, Path(sysconfig.get_path("platlib")) / "tf2_msgs")


def main() -> None:
    if sys.prefix == sys.base_prefix:
        sys.exit("run this with the Python of a virtual environment")
    if importlib.util.find_spec("tf2_msgs"):
        return
    print("Building tf2_msgs...", flush=True)
    use_local_include_paths()
    with tempfile.TemporaryDirectory() as work:
        try:
            build(Path(work))
        except subprocess.CalledProcessError as error:
            # Everything but TF works without it, so the set-up goes on.
            print(error.stderr[-2000:], file=sys.stderr)
            print("warning: no TF until g++ and Python's headers are installed", file=sys.stderr)


if __name__ == "__main__":
    main()
