import subprocess
import sys
from glob import glob

from setuptools import find_packages, setup
from setuptools.command.develop import develop
from setuptools.command.install import install

NAME = "vil_localizer"
NODES = ("features", "map_server", "pose_solver", "fuser", "amcl")
# colcon puts executables where `ros2 run` looks. pip would put them on the PATH, where `fuser`
# would hide the system's command of that name.
IS_PIP = bool({"bdist_wheel", "editable_wheel", "dist_info"} & set(sys.argv))
if IS_PIP:
    NODES = ()


def compile_kernels(folder: str) -> None:
    """A failure is no error: the libraries may come later, and a first start compiles too."""
    command = [sys.executable, "-m", NAME, "compile", "--install"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2]
        print(f"warning: the kernels are left to the first start: {cause}", file=sys.stderr)


class Install(install):
    def run(self) -> None:
        super().run()
        compile_kernels(self.install_lib)


class Develop(develop):
    """What `colcon build --symlink-install` runs."""

    def run(self) -> None:
        super().run()
        if not getattr(self, "uninstall", False):
            compile_kernels(".")


setup(
    name=NAME,
    version="0.1.0",
    description="Finds and keeps a robot's pose in a prior map, from a camera and an IMU.",
    license="Apache-2.0",
    cmdclass={} if IS_PIP else {"install": Install, "develop": Develop},  # a wheel may travel
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={NAME: ["py.typed", "fast_dds.xml", "presets/*/*.yaml"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/launch", glob("launch/*.launch.py")),
        (f"share/{NAME}/config", [*glob("config/*.yaml"), f"{NAME}/fast_dds.xml"]),
        (f"share/{NAME}/rviz", glob("rviz/*.rviz")),
    ],
    install_requires=[
        "matplotlib>=3.5",
        "mcap",
        "numba>=0.57",
        "numpy>=1.21",
        "opencv-python-headless>=4.8",
        "pydantic>=2",
        "pyyaml",
        "rich",
        "rosbags>=0.10",
        "scipy>=1.10",
        "threadpoolctl",
        "typer>=0.12",
        "zstandard",
    ],
    extras_require={
        "learned": ["onnx>=1.14", "onnxruntime>=1.16"],
        # The libraries' generations that leave the numpy of ROS 2 from apt in place.
        "humble": [
            "numpy<1.22",
            "opencv-python-headless<4.12",
            "scipy<1.11",
            "numba<0.58",
        ],
        "jazzy": ["numpy<2", "opencv-python-headless<4.12", "scipy<1.18"],
        "mapping": [
            "dask[distributed]",
            # Python 3.10's last release, 4.2, crashes with numpy 2 and has no wheel for ARM.
            "gtsam>=4.3a0; python_version < '3.11'",
            "gtsam>=4.2.1; python_version >= '3.11'",
            "pycolmap; platform_machine != 'aarch64'",  # only `map import-colmap` needs it
        ],
        "gnss": ["pyproj"],
        # Open3D 0.20 also needs libusb, and its CPU build has wheels for x86-64 alone.
        "clouds": [
            "laspy[lazrs]",
            "pye57; platform_machine != 'aarch64'",  # only E57 files need it
            "pyproj",
            "open3d-cpu>=0.18,<0.20; platform_machine == 'x86_64'",
            "open3d>=0.18; platform_machine != 'x86_64'",
        ],
        "test": [
            "evo",
            "faiss-cpu>=1.8",
            "hypothesis",
            "poselib",
            "psutil",
            "pytest",
            "pytest-xdist",
        ],
    },
    entry_points={
        "console_scripts": [
            f"vil = {NAME}.cli:main",
            *(f"{node} = {NAME}.nodes.entry:{node}" for node in NODES),
        ]
    },
)
