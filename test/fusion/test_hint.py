import numpy as np

from support import PointWorld
from vil_localizer.config import Config
from vil_localizer.fusion import Fuser
from vil_localizer.messages import ImuSample
from vil_localizer.simulation.places import straight_path


def test_the_initial_pose_is_of_the_first_image_even_if_the_imu_starts_later():
    world = PointWorld(duration_s=1.5, stereo=True, path=straight_path(0, np.zeros(3), 3.0, 1.0))
    fuser, late_ns = Fuser(world.rig, Config()), world.stamps[2] + 1
    fuser.set_initial_pose(world.truth.at(world.stamps[:1])[0])
    events = (e for e in world.events() if e.stamp_ns > late_ns or not isinstance(e, ImuSample))
    last = [e.prediction for e in world.run(events=events, fuser=fuser) if e.prediction][-1]
    truth = world.truth.at(np.array([last.stamp_ns]))[0] @ world.rig.cameras[0].T_imu_camera
    assert np.linalg.norm(last.T_map_camera[:3, 3] - truth[:3, 3]) < 0.15
