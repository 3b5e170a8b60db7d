from contextlib import suppress

import numpy as np
import pytest

from vil_localizer.errors import InputError
from vil_localizer.formats.recordings.imu_stream import ImuStream
from vil_localizer.messages import ImuSample

UP, PERIOD_NS = np.array([0, 0, 9.81]), 5_000_000


def samples(force, seed, offset_ms=0, rate=0.0, shake=0.5):
    rng = np.random.default_rng(seed)
    return [
        ImuSample(
            k * PERIOD_NS + offset_ms * 10**6,
            rate + rng.normal(0, 0.01, 3),
            force + rng.normal(0, shake, 3),
        )
        for k in range(600)
    ]


def mixed(real, other, every=1, start=0):
    return [
        sample
        for k, pair in enumerate(zip(real, other, strict=True))
        for sample in pair[: 1 + (k % every == 0 and k >= start)]
    ]


def passed(stream_of_samples):
    stream = ImuStream("/imu")
    return [out for sample in stream_of_samples for out in stream.add(sample)] + stream.flush()


@pytest.mark.parametrize(("offset_ms", "every"), [(0, 1), (2, 1), (360, 1), (-360, 1), (1, 8)])
def test_a_second_stream_without_gravity_is_left_out(offset_ms, every, caplog):
    real = samples(UP, 0)
    assert passed(mixed(real, samples(0 * UP, 1, offset_ms), every)) == real
    assert caplog.text.count("two IMU streams") == 1


def test_a_second_stream_that_starts_late_is_left_out_within_a_few_samples():
    real = samples(UP, 0)
    assert len(real) <= len(passed(mixed(real, samples(0 * UP, 1), start=300))) <= len(real) + 4


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (samples(UP[::-1], 1, 2), "feel gravity their own way"),
        (samples(UP / 9.81, 1, 2, shake=0.02), "feel gravity their own way"),
        (samples(UP, 1, 360), "about 0.3[56] s apart"),
        (samples(UP, 1, rate=0.1), "under the same stamps"),
    ],
)
def test_two_streams_with_gravity_are_refused_until_one_stops(other, cause):
    real, stream, given = samples(UP, 0), ImuStream("/imu"), []
    with pytest.raises(InputError, match=f"two IMU streams.*{cause}"):
        passed(mixed(real, other))
    for sample in mixed(real[:200], other[:200]) + real[200:]:
        with suppress(InputError):
            given += stream.add(sample)
    assert not set(given) & set(other[1:])
    assert given[-200:] == real[-200:]


def test_one_stream_passes_whole_however_it_shakes_or_stutters(caplog):
    real = samples(UP, 0)
    buzzing = [
        ImuSample(s.stamp_ns, s.angular_velocity, s.acceleration + (-1) ** k * np.array([5, 0, 0]))
        for k, s in enumerate(real)
    ]
    swapped = [real[k ^ 1] for k in range(len(real))]
    relayed = mixed(real[50:], real[:-50])
    for each in (samples(UP, 0, shake=4), buzzing, swapped, mixed(real, real), real[:50] + relayed):
        assert passed(each) == each
    assert not caplog.text
