import numpy as np

from vil_localizer.fusion.filter import ImuBuffer
from vil_localizer.messages import ImuSample

PERIOD_NS = 5_000_000


def test_readings_stay_with_their_stamps_while_old_ones_are_dropped():
    imu, readings = ImuBuffer(), np.random.default_rng(0).normal(size=(6000, 6))
    for k, reading in enumerate(readings):
        imu.add(ImuSample(k * PERIOD_NS, reading[:3], reading[3:]))
        if k >= 2000 and k % 97 == 0:
            spanning = imu.between((k - 2000) * PERIOD_NS + 1, (k + 9) * PERIOD_NS)
            assert np.array_equal(spanning[:, 1:], readings[k - 2000 : k + 1])
            assert np.allclose(
                imu.mean_around(k * PERIOD_NS, PERIOD_NS), readings[k - 1 : k + 1].mean(0)
            )
    assert 11.9e9 < imu.last_stamp_ns - imu.first_stamp_ns < 15e9
