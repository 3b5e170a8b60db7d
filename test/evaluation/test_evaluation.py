import json
from dataclasses import replace

import numpy as np
import pytest
from evo.core import metrics, sync
from evo.tools import file_interface

from support import shifted
from vil_localizer.formats import write_tum
from vil_localizer.geometry.rotations import exp_twist
from vil_localizer.simulation.motion import flight_round_room, measure


@pytest.mark.parametrize("alignment", ["none", "se3", "sim3"])
def test_eval_agrees_with_evo(vil, tmp_path, alignment):
    truth = measure(flight_round_room(0), 10, None, 0).poses
    noise = exp_twist(np.random.default_rng(0).normal(size=(201, 6)) * 0.02)
    poses = shifted(1, 2, 3, yaw=0.3) @ truth.poses[::10] @ noise
    poses[:, :3, 3] *= 1.1
    write_tum(tmp_path / "truth.tum", truth)
    write_tum(
        tmp_path / "estimate.tum", replace(truth, stamps_ns=truth.stamps_ns[::10], poses=poses)
    )
    ours = json.loads(
        vil(
            "eval",
            tmp_path / "estimate.tum",
            tmp_path / "truth.tum",
            "--align",
            alignment,
            "--json",
        )
    )

    pair = (
        file_interface.read_tum_trajectory_file(tmp_path / n) for n in ("truth.tum", "estimate.tum")
    )
    reference, estimate = sync.associate_trajectories(*pair)
    if alignment != "none":
        estimate.align(reference, correct_scale=alignment == "sim3")
    position, rotation = metrics.APE(), metrics.APE(metrics.PoseRelation.rotation_angle_deg)
    position.process_data((reference, estimate))
    rotation.process_data((reference, estimate))
    for key in ("rmse", "mean", "median", "max"):
        assert ours[key] == pytest.approx(position.get_all_statistics()[key], abs=1e-6)
    assert ours["rotation_rmse_deg"] == pytest.approx(
        rotation.get_all_statistics()["rmse"], abs=1e-4
    )
