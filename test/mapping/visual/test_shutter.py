import numpy as np

from vil_localizer.geometry import Rig, Trajectory, exp_rotation, make_transform, to_rays
from vil_localizer.mapping.visual.views import Keyframe, View, with_global_shutter
from vil_localizer.messages import Keypoints, Segments
from vil_localizer.simulation.record import default_rig


def test_keypoints_and_segments_move_to_where_the_middle_rows_pose_sees_them():
    camera, rate = default_rig(False).cameras[0], np.array([0.5, -1.0, 1.5])
    rays = np.column_stack([np.random.default_rng(0).uniform(-0.4, 0.4, (20, 2)), np.ones(20)])
    R = camera.T_imu_camera[:3, :3]
    seen = rays[:, :2]
    for _ in range(20):  # a point's row sets its time, and its time its row
        seconds = 0.03 * (camera.to_pixels(seen)[:, 1:] / camera.height - 0.5)
        turned = (R.T @ exp_rotation(-seconds * rate) @ R @ rays[:, :, None])[:, :, 0]
        seen = turned[:, :2] / turned[:, 2:]
    view = View(
        camera,
        Keypoints(0, camera.to_pixels(seen)),
        to_rays(seen),
        Segments(seen.reshape(-1, 2, 2)),
    )
    times = np.array([[-0.05], [0.05]])
    motion = Trajectory(
        np.array([10**8, 2 * 10**8]), make_transform(exp_rotation(times * rate), 0 * times * rate)
    )
    rig = Rig((camera,), time_offset_s=0.15, readout_s=0.03)
    (fixed,) = with_global_shutter(Keyframe(0, np.eye(4), (view,)), rig, motion).views
    assert np.abs(seen - rays[:, :2]).max() > 0.01
    np.testing.assert_allclose(fixed.keypoints.pixels, camera.to_pixels(rays[:, :2]), atol=0.01)
    np.testing.assert_allclose(fixed.segments.ends.reshape(-1, 2), rays[:, :2], atol=1e-5)
