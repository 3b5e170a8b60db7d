"""IMU readings as drivers really give them, made into whole samples in SI units."""

import logging
import math
import statistics
from collections import deque
from dataclasses import replace

import numpy as np

from ..._base import NS_PER_S, STANDARD_GRAVITY
from ...errors import InputError
from ...messages import ImuSample
from .imu_mixture import MixtureGuard

_log = logging.getLogger(__name__)
_JUDGED_SAMPLES = 100
_IN_G = (0.3, 3.0)
_STEADY_SHARE = 0.7
_LONGEST_WAIT_NS = NS_PER_S // 4
_MAX_KEPT = 200


class ImuStream:
    """With `is_split`, `add` takes the gyroscope's samples and `add_acceleration` the others.

    The unit of acceleration is judged from the median size of the first samples.
    """

    def __init__(self, source: str, is_split: bool = False) -> None:
        self._source, self._is_split = source, is_split
        self._mixture = MixtureGuard(source)
        self._unconverted: deque[ImuSample] = deque()
        self._ready: list[ImuSample] = []
        self._rates: deque[ImuSample] = deque(maxlen=_MAX_KEPT)
        self._forces: deque[ImuSample] = deque(maxlen=_MAX_KEPT)
        self._rate_sizes: list[float] = []
        self._force_sizes: list[float] = []
        self._force_sum, self._zero_count = np.zeros(3), 0
        self.is_in_g = self._is_refused = False

    def add(self, sample: ImuSample) -> list[ImuSample]:
        if not self._is_split:
            return self._converted(self._mixture.add(sample))
        self._rates.append(sample)
        return self._joined()

    def flush(self) -> list[ImuSample]:
        """What is still held back when a recording ends."""
        return self._converted(self._mixture.flush())

    @property
    def note(self) -> str:
        """What is being left out, if anything."""
        return self._mixture.note

    def add_acceleration(self, sample: ImuSample) -> list[ImuSample]:
        while self._forces and self._forces[-1].stamp_ns >= sample.stamp_ns:
            self._forces.pop()  # one of the two is stray, and the next sample will put that right
        self._forces.append(sample)
        return self._joined()

    def _joined(self) -> list[ImuSample]:
        """Each waiting gyroscope sample that has an acceleration on both sides."""
        rates, forces, ready = self._rates, self._forces, []
        while rates and len(forces) > 1:
            stamp_ns = rates[0].stamp_ns
            if stamp_ns > forces[-1].stamp_ns:
                if len(rates) == 1 or rates[1].stamp_ns >= stamp_ns:
                    break
                ready.append(replace(rates.popleft(), acceleration=forces[-1].acceleration))
                continue
            k = len(forces) - 1
            while k > 1 and forces[k - 1].stamp_ns > stamp_ns:
                k -= 1
            before, after, rate = forces[k - 1], forces[k], rates.popleft()
            if before.stamp_ns <= stamp_ns < before.stamp_ns + _LONGEST_WAIT_NS:
                share = (stamp_ns - before.stamp_ns) / (after.stamp_ns - before.stamp_ns)
                force = (1 - share) * before.acceleration + share * after.acceleration
                ready.append(replace(rate, acceleration=force))
        return self._converted(ready)

    def _converted(self, samples: list[ImuSample]) -> list[ImuSample]:
        """If one of them raises, the others keep their turn."""
        self._unconverted.extend(samples)
        while self._unconverted:
            self._ready += self._in_si_units(self._unconverted.popleft())
        ready, self._ready = self._ready, []
        return ready

    def _in_si_units(self, sample: ImuSample) -> list[ImuSample]:
        """Nothing after a refusal, until the readings have been put right."""
        if len(self._force_sizes) < _JUDGED_SAMPLES:
            self._judge(sample)
        if self.is_in_g:
            sample = replace(sample, acceleration=STANDARD_GRAVITY * sample.acceleration)
        return [] if self._is_refused else [sample]

    def _judge(self, sample: ImuSample) -> None:
        rate, force = math.hypot(*sample.angular_velocity), math.hypot(*sample.acceleration)
        self._zero_count += force == 0 and rate > 0
        if self._zero_count >= _JUDGED_SAMPLES and not self._force_sizes:
            raise InputError(
                f"{self._source}: has no acceleration; if that has a topic of its own, "
                f"set accel_topic"
            )
        if not (0 < force < math.inf and math.isfinite(rate)):
            return
        self._rate_sizes.append(rate)
        self._force_sizes.append(force)
        self._force_sum = self._force_sum + sample.acceleration
        rate, force = statistics.median(self._rate_sizes), statistics.median(self._force_sizes)
        self.is_in_g = _IN_G[0] < force < _IN_G[1]
        if len(self._force_sizes) < _JUDGED_SAMPLES:
            return
        # Gravity keeps its direction over these few samples; what else an IMU feels does not.
        is_steady = math.hypot(*self._force_sum) > _STEADY_SHARE * sum(self._force_sizes)
        if abs(rate / STANDARD_GRAVITY - 1) < 0.2 and force < _IN_G[1]:
            self._refuse("gyroscope and accelerometer seem swapped; the gyroscope comes first")
        if not ((self.is_in_g and is_steady) or 0.5 < force / STANDARD_GRAVITY < 2):
            self._refuse(
                f"acceleration is about {force:.2g}; it must include gravity, in m/s² or g"
            )
        self._is_refused = False
        if self.is_in_g:
            _log.warning("%s: acceleration is in g; converted to m/s²", self._source)

    def _refuse(self, cause: str) -> None:
        self._rate_sizes, self._force_sizes = [], []  # a live driver may yet be put right
        self._force_sum, self._is_refused = np.zeros(3), True
        raise InputError(f"{self._source}: {cause}")
