"""What the launch files make of their arguments. The wheels have no `launch` to run them with."""

import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from vil_localizer._process import (
    check_packages,
    node_arguments,
    node_parameters,
    read_line,
    stop_on_fault,
)
from vil_localizer.config import Config
from vil_localizer.errors import VilError
from vil_localizer.formats import read_config

FILE = str(Path(__file__).parents[1] / "launch/localize.launch.py")


def parameters_of(monkeypatch, *words, launched="localize.launch.py"):
    monkeypatch.setattr(sys, "argv", ["ros2", "launch", "vil_localizer", launched, *words])
    context = SimpleNamespace(argv=words, launch_configurations=dict(w.split(":=") for w in words))
    read_line(context, FILE, node_arguments(FILE))
    return node_parameters(context.launch_configurations, FILE)


def test_every_setting_is_an_argument_and_an_unknown_one_is_an_error(monkeypatch):
    assert set(Config.model_fields) <= set(node_arguments(FILE))
    given = parameters_of(monkeypatch, "odom_tf:=own", "imu:=/a", "wheel_topic:=''", "map:=~/m")
    home = str(Path.home() / "m")
    assert given == {"odom_tf": "own", "imu_topic": "/a", "wheel_topic": "", "map": home}
    with pytest.raises(VilError, match="did you mean 'odom_tf'"):
        parameters_of(monkeypatch, "odomtf:=own")
    assert parameters_of(monkeypatch, "robot:=r1", launched="bringup.launch.py") == {}


def test_several_configs_combine_and_the_later_wins(monkeypatch, tmp_path):
    (own := tmp_path / "own.yaml").write_text("wheel_topic: /base/odom\n")
    joined = parameters_of(monkeypatch, "config:=d435i,nav2", f"config:={own}")["config"]
    config = read_config(joined)
    assert config == read_config([Path("d435i"), Path("nav2"), own])
    assert config.imu_topic == "/camera/camera/gyro/sample"
    assert (config.odom_tf, config.wheel_topic) == ("external", "/base/odom")


def test_a_fault_stops_the_launch_and_a_kill_does_not():
    def end(code, is_shutdown=False):
        event = SimpleNamespace(returncode=code, process_name="vil-1")
        stop_on_fault(event, SimpleNamespace(is_shutdown=is_shutdown))

    end(-9)
    end(0)
    end(1, is_shutdown=True)
    with pytest.raises(VilError, match=r"vil-1 stopped with the error above$"):
        end(2)
    with pytest.raises(VilError, match="lacks our libraries"):
        end(1)


def test_a_missing_ros_package_is_named_with_its_remedy(tmp_path, monkeypatch):
    (index := tmp_path / "share/ament_index/resource_index/packages").mkdir(parents=True)
    (index / "rviz2").touch()
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    monkeypatch.setenv("ROS_DISTRO", "humble")
    check_packages("rviz2")
    with pytest.raises(VilError, match=r"apt install ros-humble-nav2-map-server$"):
        check_packages("rviz2", "nav2_map_server")
