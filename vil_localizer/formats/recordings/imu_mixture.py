"""Notices two IMU streams in one file or topic, and keeps the real one if it can be told."""

import logging
import math
from collections import deque

import numpy as np

from ..._base import NS_PER_S, STANDARD_GRAVITY, Array
from ...errors import InputError
from ...messages import ImuSample

_log = logging.getLogger(__name__)
_WINDOW = 60
_SWITCHES = 6  # from one stream to the other, within a window
_OPENING = 100  # samples, during which a doubt is worth a wait
_LONGEST_WAIT_NS = NS_PER_S // 5
_APART = 0.5  # of the larger force
_REMEMBERED = 400
_FOLLOWING = 0.2


def _is_gravity(size: float, tolerance: float = 0.2) -> bool:
    """In m/s² or in g."""
    return any(abs(size / unit - 1) < tolerance for unit in (STANDARD_GRAVITY, 1.0))


def _is_a_break(before: ImuSample, after: ImuSample) -> bool:
    a, b = before.acceleration.tolist(), after.acceleration.tolist()
    jumps = math.dist(a, b) > _APART * max(math.hypot(*a), math.hypot(*b))
    return jumps or after.stamp_ns <= before.stamp_ns


def _two_groups(values: Array) -> Array | None:
    """Labels, if the rows take turns between two groups with a clear gap between them."""
    centred = values - values.mean(axis=0)
    along = centred @ np.linalg.svd(centred, full_matrices=False)[2][0]
    ordered = np.sort(along)
    cut = int(np.diff(ordered).argmax())
    labels = along > ordered[cut]
    if np.count_nonzero(np.diff(labels)) < _SWITCHES:
        return None
    gap, distance = ordered[cut + 1] - ordered[cut], along[labels].mean() - along[~labels].mean()
    return labels if gap > 0.3 * distance else None


def _two_forces(forces: Array) -> Array | None:
    """The two streams' mean forces, the larger first, if their gravity differs."""
    if (labels := _two_groups(forces)) is None:
        return None
    means = np.array([forces[labels].mean(axis=0), forces[~labels].mean(axis=0)])
    means = means[np.argsort(-np.linalg.norm(means, axis=1))]
    larger, smaller = np.linalg.norm(means, axis=1)
    # One shaken IMU also swings between two forces, but gravity lies midway between them.
    is_mixed = _is_gravity(larger) and np.linalg.norm(means.mean(axis=0)) < 0.92 * larger
    is_shaken = _is_gravity(math.hypot(*forces.mean(axis=0)), 0.03) and not _is_gravity(
        larger, 0.03
    )
    is_second = smaller < 0.35 * larger or _is_gravity(smaller)
    return means if is_mixed and is_second and not is_shaken else None


def _two_clocks(stamps_s: Array) -> float:
    """How far apart they are; 0 for one clock, even if some of its samples are out of order."""
    steps, order = np.diff(stamps_s), np.arange(len(stamps_s))
    offsets = stamps_s - np.polyval(np.polyfit(order, stamps_s, 1), order)
    if (steps < 0).sum() < _SWITCHES or (labels := _two_groups(offsets[:, None])) is None:
        return 0.0
    own_steps = [np.diff(stamps_s[labels == side]) for side in (False, True)]
    offset = abs(offsets[labels].mean() - offsets[~labels].mean())
    is_each_a_clock = all((each > 0).all() for each in own_steps)
    return offset if is_each_a_clock and offset > 3 * min(map(np.mean, own_steps)) else 0.0


def _take_turns(stamps_s: Array, rates: Array) -> bool:
    """Samples share stamps, and each is far more like the last but one than like the last."""
    near, far = (np.median(np.abs(rates[lag:] - rates[:-lag]).sum(axis=1)) for lag in (1, 2))
    return bool((np.diff(stamps_s) == 0).sum() >= len(rates) // 3 and near > 4 * far)


class MixtureGuard:
    """Samples pass at once, but for a short wait after a break near the start of the stream."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._window: deque[ImuSample] = deque(maxlen=_WINDOW)
        self._breaks: deque[bool] = deque(maxlen=_WINDOW)
        self._known: dict[tuple[int, bytes], None] = {}
        self._held: list[ImuSample] = []
        self._count = self._waited_ns = self._since_other = self._next_verdict = 0
        self._forces: Array | None = None  # of the real stream and the other, while both run
        self._is_refused = False
        self.note = ""

    def add(self, sample: ImuSample) -> list[ImuSample]:
        self._count += 1
        if self._forces is not None:
            return self._real_among([sample])
        step_ns = sample.stamp_ns - self._window[-1].stamp_ns if self._window else 0
        is_break = self._note(sample)
        if self._is_refused:
            if self._count >= self._next_verdict:
                self._judge()
            return []
        if self._held or (is_break and self._count < _OPENING):
            self._held.append(sample)
            step_ns = min(step_ns, _LONGEST_WAIT_NS // 2)  # it may lead to the other's clock
            self._waited_ns = 0 if is_break else self._waited_ns + step_ns
            is_over = len(self._held) >= _WINDOW or self._waited_ns >= _LONGEST_WAIT_NS
            return self.flush() if is_over else []
        if is_break and self._count >= self._next_verdict:
            self._judge()
        return self._real_among([sample])

    def flush(self) -> list[ImuSample]:
        held, self._held, self._waited_ns = self._held, [], 0
        if held:
            self._judge()
        return self._real_among(held)

    def _note(self, sample: ImuSample) -> bool:
        """Whether it breaks with the one before. Empty and relayed samples are no evidence."""
        key = sample.stamp_ns, sample.acceleration.tobytes()
        sizes = (
            math.hypot(*sample.acceleration.tolist()),
            math.hypot(*sample.angular_velocity.tolist()),
        )
        if key in self._known or not (sizes[0] > 0 and sum(sizes) < 1e6):
            return False
        self._known[key] = None
        if len(self._known) > _REMEMBERED:
            del self._known[next(iter(self._known))]
        self._breaks.append(bool(self._window) and _is_a_break(self._window[-1], sample))
        self._window.append(sample)
        return self._breaks[-1]

    def _judge(self) -> None:
        self._is_refused = False
        if sum(self._breaks) < _SWITCHES:
            return
        self._next_verdict = self._count + _SWITCHES
        stamps_s = np.array([s.stamp_ns - self._window[0].stamp_ns for s in self._window]) / 1e9
        forces = _two_forces(np.array([s.acceleration for s in self._window]))
        if forces is not None and self._has_one_gravity(forces):
            self._forces, self._since_other = forces, 0
            if not self.note:
                self.note = (
                    f"{self._source}: holds two IMU streams; the one without gravity is left out"
                )
                _log.warning("%s", self.note)
        elif forces is not None:
            self._refuse("that each feel gravity their own way")
        elif offset_s := _two_clocks(stamps_s):
            self._refuse(f"stamped about {offset_s:.2g} s apart")
        elif _take_turns(stamps_s, np.array([s.angular_velocity for s in self._window])):
            self._refuse("under the same stamps")

    @staticmethod
    def _has_one_gravity(forces: Array) -> bool:
        larger, smaller = np.linalg.norm(forces, axis=1)
        return bool(smaller < 0.35 * larger and not _is_gravity(smaller, 0.05))

    def _refuse(self, how: str) -> None:
        self._is_refused, self._next_verdict = True, self._count + _WINDOW
        raise InputError(
            f"{self._source}: holds two IMU streams {how}; keep only the calibrated IMU's "
            f"samples, or give each driver a topic of its own"
        )

    def _real_among(self, samples: list[ImuSample]) -> list[ImuSample]:
        if (forces := self._forces) is None:
            return samples
        real = []
        for sample in samples:
            distances = np.linalg.norm(forces - sample.acceleration, axis=1)
            stream = int(distances[1] < distances[0])
            if distances[stream] < _APART * np.linalg.norm(forces[0] - forces[1]):
                forces[stream] += _FOLLOWING * (sample.acceleration - forces[stream])
            self._since_other = 0 if stream else self._since_other + 1
            if stream == 0:
                real.append(sample)
        if self._since_other > _REMEMBERED:  # the other has stopped
            self._forces = None
            self._window.clear()
            self._breaks.clear()
        return real
