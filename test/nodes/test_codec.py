from dataclasses import replace

import numpy as np
import pytest
from rclpy.serialization import deserialize_message, serialize_message
from rig_shapes import LENSES
from sensor_msgs.msg import PointCloud2

from support import PointWorld
from vil_localizer.errors import InputError
from vil_localizer.messages import Keypoints, MapAnswer, Prediction, Sightings, Tracks
from vil_localizer.nodes.conversions import cloud
from vil_localizer.nodes.plumbing.codec import _arrays, decode, encode
from vil_localizer.nodes.plumbing.rig_source import _RigRecord
from vil_localizer.simulation.record import default_rig

WORLD = PointWorld(duration_s=0.1)
STAMP = int(WORLD.stamps[1])


@pytest.mark.parametrize(
    "record",
    [
        WORLD.answer(STAMP),
        MapAnswer(STAMP),
        Tracks(STAMP, True, np.array([2**52 + 1]), np.ones((1, 2)), np.full((1, 2), np.nan)),
        Tracks(STAMP, sightings=Sightings.of_camera(2, np.arange(3), np.ones((3, 2)), -20_000_001)),
        Keypoints(STAMP, descriptors=np.arange(256, dtype=np.uint8).reshape(2, 128)),
        Prediction(STAMP, T_map_camera=np.eye(4) * 5_334_000.123, is_confirmed=True),
    ],
    ids=lambda record: type(record).__name__,
)
def test_a_record_crosses_the_wire_unchanged(record):
    received = decode(
        deserialize_message(serialize_message(encode(record)), PointCloud2), type(record)
    )
    assert received.stamp_ns == STAMP
    for (_, sent), (_, got) in zip(_arrays(record), _arrays(received), strict=True):
        np.testing.assert_array_equal(got, sent)
        assert (got.shape, got.dtype) == (sent.shape, sent.dtype)


def test_a_foreign_cloud_is_refused():
    with pytest.raises(InputError, match="not a Tracks record"):
        decode(cloud(np.ones((3, 3)), "map"), Tracks)


def test_any_change_of_a_calibration_is_noticed_but_leaving_out_a_camera_is_none():
    rig = default_rig(True)
    record, (left, right) = decode(encode(_RigRecord.of(rig)), _RigRecord), rig.cameras
    assert record.agrees_with(rig)
    assert record.agrees_with(rig.mono())
    for changed in (
        replace(rig, time_offset_s=0.01),
        replace(rig, readout_s=0.02),
        replace(rig, accelerometer_scale=(1.0, 1.02, 1.0)),
        replace(rig, sigmas={"readout": (1e-3,), "intrinsics": (1.0, 2.0, 3.0, 4.0, 0.1, 0.2)}),
        replace(rig, cameras=(replace(left, width=640), right)),
        replace(rig, cameras=(left, replace(right, distortion=right.distortion + 0.01))),
    ):
        assert not record.agrees_with(changed)
        assert decode(encode(_RigRecord.of(changed)), _RigRecord).agrees_with(changed)


@pytest.mark.parametrize(("model", "terms"), LENSES.values())
def test_every_lens_reaches_the_other_nodes(model, terms):
    rig, rays = default_rig(False), np.array([[0.4, -0.3, 1]])
    camera = replace(rig.cameras[0], model=model, distortion=np.array(terms))
    record = decode(encode(_RigRecord.of(replace(rig, cameras=(camera,)))), _RigRecord)
    assert np.array_equal(record.rig().cameras[0].project(rays), camera.project(rays))
