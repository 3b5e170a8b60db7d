"""Topics, rates, QoS and stamps."""

from collections.abc import Iterator

import numpy as np

from ..._base import NS_PER_S
from ..findings import Finding, failed, passed, warned
from .survey import IMAGES, SENSORS, Stream, Survey

_GAP_PERIODS, _LOST_SHARE = 1.5, 0.05
_RATE_SLACK = 0.9
_LARGEST_BEST_EFFORT_BYTES = 700_000  # Fast DDS loses most larger messages
_STEREO_SKEW_S = 0.002
_OTHER_CLOCK_S = 0.5  # no driver takes this long, and the filter finds no offset this large
_ONE_CLOCK = "stamp all with one clock: chrony between machines, and the same use_sim_time"


def _missing(survey: Survey, setting: str, topic: str) -> Finding:
    kinds = SENSORS[setting][0]
    others = sorted(name for name, kind in survey.types.items() if kind in kinds)
    remedy = f"set {setting} to one of {', '.join(others)}" if others else "start its driver"
    if any("/infra1/" in name for name in survey.types) and "infra" not in str(survey.sensors):
        remedy = "this is a RealSense; give --config d435i"
    elif not others and not survey.is_live:
        remedy = "record it too"
    if topic not in survey.types:
        return failed(setting, f"there is no {topic}", remedy)
    if survey.types[topic] not in kinds:
        return failed(setting, f"{topic} is a {survey.types[topic]}, not a {kinds[0]}", remedy)
    return failed(setting, f"{topic} is silent", "see its driver's log, and its cable")


def _timing(setting: str, topic: str, stream: Stream) -> Finding:
    steps = np.diff(stream.stamps_ns) / NS_PER_S
    if not (steps > 0).any():
        text = "its stamps stand still" if len(steps) else "it sent one message only"
        return failed(setting, f"{topic}: {text}", "have its driver stamp each message it sends")
    period, lowest_hz = np.median(steps[steps > 0]), SENSORS[setting][1]
    text = f"{topic} at {1 / period:.0f} Hz"
    if (disordered := np.mean(steps <= 0)) > _LOST_SHARE:
        text += f"; {disordered:.0%} of its stamps repeat or go back"
        return failed(setting, text, "make sure that one node alone publishes it")
    if 1 / period < _RATE_SLACK * lowest_hz:
        return warned(setting, text, f"raise its rate to {lowest_hz:.0f} Hz or more")
    gaps = steps[steps > _GAP_PERIODS * period]
    if (lost := (gaps - period).sum() / steps[steps > 0].sum()) > _LOST_SHARE:
        text += f"; {lost:.0%} is missing, up to {gaps.max():.2f} s at once"
        return warned(setting, text, "lower the resolution or the load, or use a USB 3 port")
    return passed(setting, text)


def _quality_of_service(survey: Survey) -> Iterator[Finding]:
    if not survey.is_live:
        return
    for setting, topic in survey.sensors.items():
        stream, is_image = survey.heard(setting), SENSORS[setting][0] == IMAGES
        size = len(stream.first.data) if stream and is_image else 0
        if topic in survey.best_effort and size > _LARGEST_BEST_EFFORT_BYTES:
            text = f"{topic} is best effort at {size // 1000} kB an image, so many will be lost"
            yield warned("QoS", text, "have the driver publish it reliably, or in grey")
            return
    if names := ", ".join(sorted(survey.best_effort & set(survey.sensors.values()))):
        yield passed("QoS", f"best effort on {names}; the nodes follow")


def _clocks(survey: Survey) -> Iterator[Finding]:
    ages = {t: survey.streams[t].age_s for t in survey.sensors.values() if t in survey.streams}
    for child, stream in survey.joints.items():
        if survey.config.odom_frame in survey.parents[child]:
            ages[f"TF {survey.config.odom_frame} -> {child}"] = stream.age_s
    if len(ages) < 2:
        return
    newest, *_, oldest = sorted(ages, key=ages.__getitem__)
    if (spread := ages[oldest] - ages[newest]) > _OTHER_CLOCK_S:
        yield failed("clocks", f"{oldest} is stamped {spread:.1f} s behind {newest}", _ONE_CLOCK)
    elif survey.is_live and "/clock" not in survey.types and abs(ages[newest]) > _OTHER_CLOCK_S:
        text = f"stamps are {abs(ages[newest]):.1f} s from this machine's time; Nav2 will refuse TF"
        yield warned("clocks", text, _ONE_CLOCK)
    else:
        yield passed("clocks", "the sensors share one")


def _stereo(survey: Survey) -> Iterator[Finding]:
    left, right = survey.heard("image_topic"), survey.heard("right_image_topic")
    if left is None or right is None:
        return
    lefts, rights = np.sort(left.stamps_ns), np.array(right.stamps_ns)
    after = np.searchsorted(lefts, rights)
    neighbours = lefts[np.clip([after - 1, after], 0, len(lefts) - 1)]
    # The best quarter, since an image whose partner was lost says nothing of the stamps.
    skew = np.quantile(np.abs(neighbours - rights).min(axis=0), 0.25) / NS_PER_S
    if skew > _STEREO_SKEW_S:
        text = f"left and right are stamped {1e3 * skew:.1f} ms apart, so only the left is used"
        yield warned("stereo", text, "trigger them together, or set use_stereo to false")


def check_streams(survey: Survey) -> Iterator[Finding]:
    for setting, topic in survey.sensors.items():
        stream = survey.heard(setting)
        yield _timing(setting, topic, stream) if stream else _missing(survey, setting, topic)
    yield from _quality_of_service(survey)
    yield from _clocks(survey)
    yield from _stereo(survey)
