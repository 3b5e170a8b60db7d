"""Dead reckoning, and how the error of the inertial state grows with it.

The error is right-invariant: R = Exp(θ) R̂, p = Exp(θ) p̂ + ρ, v = Exp(θ) v̂ + ν. Its dynamics do
not depend on the estimated pose except through the biases, which keeps the filter consistent.
"""

from dataclasses import dataclass

import numpy as np

from ..._base import NS_PER_S, Array, Vec3
from ..._jit import kernel
from ...geometry import (
    add,
    cross,
    dot,
    rotate,
    row,
    scale,
    set_row,
    sub,
    translation,
    turn,
)

POSE = slice(0, 6)  # θ, then ρ
VELOCITY = slice(6, 9)
GYRO_BIAS = slice(9, 12)
ACCEL_BIAS = slice(12, 15)
INERTIAL_SIZE = 15

_NO_STEP = np.multiply.outer([1.0, 0.0, 1.0], np.eye(INERTIAL_SIZE))
_MAX_STEP_S = 0.0125
# What happened between two samples is unknown by a share of their difference. This makes the
# noise follow vibration and low rates, which a calibration at rest does not see.
UNRESOLVED_SHARE = 0.008
_ALIASED_SHARE, _ALIASED_SPAN_S = 0.5, 0.1  # so far apart, samples have independent vibration
# In a gap, a robot may do anything up to these rates of change.
_GAP_ANGULAR_ACCELERATION = 0.05
_GAP_JERK = 0.5


@dataclass(frozen=True, eq=False)
class InertialState:
    stamp_ns: int  # on the IMU's clock
    T_world_imu: Array
    velocity: Array
    gyro_bias: Array
    accel_bias: Array


@dataclass(frozen=True, eq=False)
class Propagation:
    state: InertialState
    transition: Array
    noise: Array
    angular_velocity: Array  # at the end, without bias
    by_scale: Array | float = 0.0  # the derivative of the state by the accelerometer's scale


@kernel
def _reading(samples: Array, k: int, column: int, share: float) -> Vec3:
    after = min(k + 1, len(samples) - 1)
    a = samples[k, column], samples[k, column + 1], samples[k, column + 2]
    b = samples[after, column], samples[after, column + 1], samples[after, column + 2]
    return add(a, scale(sub(b, a), share))


@kernel
def _set_column(F: Array, first_row: int, column: int, v: Vec3) -> None:
    F[first_row, column], F[first_row + 1, column], F[first_row + 2, column] = v


@kernel
def _step_transition(T: Array, v: Vec3, g: Vec3, dt: float, F: Array) -> None:
    """Fill the entries of F that differ from the identity."""
    p = translation(T)
    for k, axis in enumerate(((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))):
        r, tipped = rotate(T, axis), cross(g, axis)
        _set_column(F, 3, k, scale(tipped, 0.5 * dt * dt))
        _set_column(F, 6, k, scale(tipped, dt))
        F[3 + k, 6 + k] = dt
        _set_column(F, 0, 9 + k, scale(r, -dt))
        _set_column(F, 3, 9 + k, scale(cross(add(p, scale(v, dt)), r), -dt))
        _set_column(F, 6, 9 + k, scale(cross(add(v, scale(g, 0.5 * dt)), r), -dt))
        _set_column(F, 3, 12 + k, scale(r, -0.5 * dt * dt))
        _set_column(F, 6, 12 + k, scale(r, -dt))


@kernel
def _apply(F: Array, M: Array) -> None:
    """Replace M by F M. Position goes first and rotation last, since each depends on the next."""
    for order in range(9):
        i = (order + 3) % 9
        for k in range(INERTIAL_SIZE):
            factor = F[i, k]
            if k != i and factor != 0.0:
                for j in range(INERTIAL_SIZE):
                    M[i, j] += factor * M[k, j]


@kernel
def _apply_on_both_sides(F: Array, Q: Array) -> None:
    """Replace the symmetric Q by F Q Fᵀ."""
    _apply(F, Q)
    for i in range(INERTIAL_SIZE):
        for j in range(i):
            Q[i, j], Q[j, i] = Q[j, i], Q[i, j]
    _apply(F, Q)


@kernel
def _add_noise(
    F: Array, densities2: Array, unresolved: tuple[float, float], dt: float, Q: Array
) -> None:
    """White noise enters the way a bias does, so F's bias columns carry it."""
    for sensor in range(2):
        variance = (densities2[sensor] + unresolved[sensor]) / dt
        for k in range(9 + 3 * sensor, 12 + 3 * sensor):
            Q[k, k] += densities2[2 + sensor] * dt
            for a in range(9):
                for b in range(9):
                    Q[a, b] += variance * F[a, k] * F[b, k]


@kernel
def _unresolved(samples: Array, k: int, span: float) -> tuple[float, float]:
    gyro = sub(_reading(samples, k, 1, 1.0), _reading(samples, k, 1, 0.0))
    accel = sub(_reading(samples, k, 4, 1.0), _reading(samples, k, 4, 0.0))
    share = UNRESOLVED_SHARE + _ALIASED_SHARE * min(span / _ALIASED_SPAN_S, 1.0) ** 3
    return (
        span * (share * dot(gyro, gyro) + (_GAP_ANGULAR_ACCELERATION * span) ** 2),
        span * (share * dot(accel, accel) + (_GAP_JERK * span) ** 2),
    )


@kernel
def _move(T: Array, v: Vec3, w: Vec3, force: Vec3, g: Vec3, dt: float) -> Vec3:
    """Advance T by the midpoint rule, and return the new velocity."""
    half = scale(rotate(T, w), 0.5 * dt)
    acceleration = add(turn(half, rotate(T, force)), g)
    p = add(translation(T), scale(add(v, scale(acceleration, 0.5 * dt)), dt))
    T[0, 3], T[1, 3], T[2, 3] = p
    for k in range(3):
        _set_column(T, 0, k, turn(scale(half, 2.0), (T[0, k], T[1, k], T[2, k])))
    return add(v, scale(acceleration, dt))


@kernel
def _integrate(
    T: Array,
    vectors: Array,
    samples: Array,
    duration: float,
    gravity: float,
    densities2: Array,
    matrices: Array,
) -> None:
    """`vectors` has rows for velocity and both biases; a fourth gets the last angular velocity.

    `matrices` come as `_NO_STEP`, and leave as the transition, its noise, and the last step's F.
    """
    transition, Q, F = matrices[0], matrices[1], matrices[2]
    g, v = (0.0, 0.0, -gravity), row(vectors, 0)
    time, k = 0.0, 0
    while True:
        while k + 2 < len(samples) and samples[k + 1, 0] <= time + 1e-9:
            k += 1
        start, end = samples[k, 0], samples[min(k + 1, len(samples) - 1), 0]
        dt = min(duration - time, _MAX_STEP_S, end - time if end > time + 1e-9 else np.inf)
        share = min(max((time + 0.5 * dt - start) / max(end - start, 1e-9), 0.0), 1.0)
        w = sub(_reading(samples, k, 1, share), row(vectors, 1))
        if dt <= 1e-9:
            set_row(vectors, 0, v)
            set_row(vectors, 3, w)
            return
        _step_transition(T, v, g, dt, F)
        _apply(F, transition)
        _apply_on_both_sides(F, Q)
        _add_noise(F, densities2, _unresolved(samples, k, max(end, time) - min(start, time)), dt, Q)
        v = _move(T, v, w, sub(_reading(samples, k, 4, share), row(vectors, 2)), g, dt)
        time += dt


def propagate(
    state: InertialState, samples: Array, end_ns: int, gravity: float, densities: Array
) -> Propagation:
    """`samples` is `ImuBuffer.between` the state's stamp and `end_ns`.

    `densities` are the white noise of gyroscope and accelerometer, then their biases' walks.
    """
    T, matrices = state.T_world_imu.copy(), _NO_STEP.copy()
    vectors = np.array([state.velocity, state.gyro_bias, state.accel_bias, state.gyro_bias])
    duration = (end_ns - state.stamp_ns) / NS_PER_S
    _integrate(T, vectors, samples, duration, gravity, densities * densities, matrices)
    moved = InertialState(end_ns, T, vectors[0], state.gyro_bias, state.accel_bias)
    return Propagation(moved, matrices[0], matrices[1], vectors[3])


def pose_in_the_past(state: InertialState, samples: Array, past_ns: int, gravity: float) -> Array:
    """Dead reckoning backward: with time reversed, rates and velocity change sign."""
    reversed_samples = samples[::-1] * [-1, -1, -1, -1, 1, 1, 1]
    mirror = InertialState(
        0, state.T_world_imu, -state.velocity, -state.gyro_bias, state.accel_bias
    )
    end_ns = state.stamp_ns - past_ns
    return propagate(mirror, reversed_samples, end_ns, gravity, np.zeros(4)).state.T_world_imu
