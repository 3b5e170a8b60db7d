"""Whether four unnamed columns are x y z w or w x y z.

Read in the wrong order, a rotation R becomes A Rᵀ B with fixed A and B: the body and the world
change places. Each check here looks for something that is true only of one of the two.
"""

from collections.abc import Iterable
from typing import Literal

import numpy as np

from ..._base import NS_PER_S, Array
from ...geometry import log_rotation, rotation_of
from ...messages import ImuSample

Order = Literal["xyzw", "wxyz"]
ORDERS: tuple[Order, Order] = ("xyzw", "wxyz")
_STEP_NS = NS_PER_S // 5
_LONGEST_STEP_S = 1.5
_MOST_IMU_SAMPLES = 20_000
_FEWEST_STEPS = 8
_CLEAR_RATIO = 3.0


def as_xyzw(quaternions: Array, order: Order) -> Array:
    return quaternions if order == "xyzw" else np.roll(quaternions, -1, axis=1)


def _clearly_least(misfits: list[float], most: float, noise: float) -> Order | None:
    best = int(np.argmin(misfits))
    is_clear = misfits[best] < most and misfits[1 - best] > _CLEAR_RATIO * max(misfits[best], noise)
    return ORDERS[best] if is_clear else None


def _spaced(stamps_ns: Array) -> Array:
    return np.unique((stamps_ns - stamps_ns[0]) // _STEP_NS, return_index=True)[1]


def _gyroscope_angles(events: Iterable[object], stamps_ns: Array) -> tuple[Array, Array]:
    """The stamps of the samples during the poses, and the rates' integral up to each."""
    stamps: list[int] = []
    rates = []
    for sample in (event for event in events if isinstance(event, ImuSample)):
        if sample.stamp_ns > stamps_ns[-1] or len(stamps) == _MOST_IMU_SAMPLES:
            break
        is_later = sample.stamp_ns > (stamps[-1] if stamps else stamps_ns[0])
        if is_later and np.isfinite(sample.angular_velocity).all():
            stamps.append(sample.stamp_ns)
            rates.append(sample.angular_velocity)
    steps_s = np.diff(stamps, prepend=stamps[:1]) / NS_PER_S
    return np.array(stamps), np.cumsum(np.reshape(rates, (-1, 3)) * steps_s[:, None], axis=0)


def order_by_gyroscope(
    stamps_ns: Array, quaternions: Array, events: Iterable[object]
) -> Order | None:
    """The body turns as its gyroscope says, up to a fixed rotation and a bias."""
    imu_ns, angles = _gyroscope_angles(events, stamps_ns)
    if len(imu_ns) < 2:
        return None
    rows = _spaced(stamps_ns)
    rows = rows[(stamps_ns[rows] >= imu_ns[0]) & (stamps_ns[rows] <= imu_ns[-1])]
    times, imu_times = ((each - imu_ns[0]) / NS_PER_S for each in (stamps_ns[rows], imu_ns))
    spans = np.diff(times)[:, None]
    if (is_short := spans[:, 0] < _LONGEST_STEP_S).sum() < _FEWEST_STEPS:
        return None

    def centred(turns: Array) -> Array:
        rates = (turns / spans)[is_short]
        return rates - rates.mean(axis=0)

    measured = centred(np.diff([np.interp(times, imu_times, axis) for axis in angles.T]).T)
    misfits = []
    for order in ORDERS:
        R = rotation_of(as_xyzw(quaternions[rows], order))
        stated = centred(log_rotation(R[:-1].transpose(0, 2, 1) @ R[1:]))
        U, _, Vt = np.linalg.svd(stated.T @ measured)
        U[:, 2] *= np.linalg.det(U @ Vt)
        misfit = np.linalg.norm(stated @ U @ Vt - measured)
        misfits.append(float(misfit / max(float(np.linalg.norm(measured)), 1e-9)))
    return _clearly_least(misfits, most=0.3, noise=0.01)


def _by_heading(positions: Array, rotations: list[Array]) -> Order | None:
    """A vehicle travels along one of its own axes, forward or back."""
    steps = np.diff(positions, axis=0)
    sizes = np.linalg.norm(steps, axis=1)
    if (moves := sizes > max(0.01, 0.2 * np.median(sizes))).sum() < _FEWEST_STEPS:
        return None
    misfits = []
    for R in rotations:
        ways = np.einsum("nji,nj->ni", R[:-1] + R[1:], steps)[moves] / 2 / sizes[moves, None]
        misfits.append(
            float(np.sqrt(np.linalg.eigvalsh(ways.T @ ways / len(ways))[:2].sum().clip(0)))
        )
    return _clearly_least(misfits, most=0.2, noise=0.1)


def _by_up(rotations: list[Array]) -> Order | None:
    """A body turns mostly about the vertical, and a map is z-up."""
    misfits = []
    for R in rotations:
        U, steadiness, _ = np.linalg.svd(R.mean(axis=0))
        if steadiness[0] < 0.95 or 1 - steadiness[1] < max(0.03, 5 * (1 - steadiness[0])):
            return None
        misfits.append(float(np.hypot(*U[:2, 0])))
    return _clearly_least(misfits, most=0.05, noise=0.05)


def _by_start(position: Array, quaternion: Array) -> Order | None:
    """Odometry starts at the identity."""
    is_one = np.abs(quaternion[[3, 0]]) > 1 - 1e-6
    return ORDERS[int(is_one[1])] if is_one.any() and np.abs(position).max() < 1e-3 else None


def order_by_motion(
    stamps_ns: Array, positions: Array, quaternions: Array
) -> tuple[Order, str] | None:
    """What the poses alone suggest, and why. None if they are silent or contradict each other."""
    rows = _spaced(stamps_ns)
    rotations = [rotation_of(as_xyzw(quaternions[rows], order)) for order in ORDERS]
    verdicts = {
        "the body heads the way it travels": _by_heading(positions[rows], rotations)
        if len(rows) > _FEWEST_STEPS
        else None,
        "the body turns about the z axis": _by_up(rotations),
        "the first pose is the identity": _by_start(positions[0], quaternions[0]),
    }
    found = [(order, why) for why, order in verdicts.items() if order]
    return found[0] if len({order for order, _ in found}) == 1 else None
