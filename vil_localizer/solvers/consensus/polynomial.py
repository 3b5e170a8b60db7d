"""Real roots of a small polynomial. Coefficients run from the constant term up."""

import numpy as np

from ..._base import Array
from ..._jit import kernel, light_kernel


@light_kernel
def evaluate(table: Array, k: int, degree: int, x: float) -> float:
    """The polynomial in row k of the table."""
    value = 0.0
    for power in range(degree, -1, -1):
        value = value * x + table[k, power]
    return value


@light_kernel
def _root_between(derivatives: Array, k: int, degree: int, low: float, high: float) -> float:
    """Newton's method, kept inside a bracket on which the polynomial is monotonic."""
    rising, x = evaluate(derivatives, k, degree, low) < 0.0, 0.5 * (low + high)
    for _ in range(60):
        value = evaluate(derivatives, k, degree, x)
        low, high = (x, high) if (value < 0.0) == rising else (low, x)
        step = value / evaluate(derivatives, k + 1, degree - 1, x)
        if abs(step) < 1e-8:
            return x - step
        x = x - step if low < x - step < high else 0.5 * (low + high)
    return x


@kernel
def roots_within_one(coefficients: Array) -> Array:
    """The roots in [-1, 1]. Each derivative's roots bracket those of the one before it."""
    top = len(coefficients) - 1
    derivatives, roots, count = np.zeros((top + 1, top + 1)), np.empty(top + 1), 0
    for power in range(top + 1):
        derivatives[0, power] = coefficients[power]
    for k in range(1, top + 1):
        for power in range(top + 1 - k):
            derivatives[k, power] = (power + 1) * derivatives[k - 1, power + 1]
    for k in range(top - 1, -1, -1):
        roots[count], brackets, count, low = 1.0, count + 1, 0, -1.0
        for bracket in range(brackets):
            high = roots[bracket]
            if evaluate(derivatives, k, top - k, low) * evaluate(derivatives, k, top - k, high) < 0:
                roots[count] = _root_between(derivatives, k, top - k, low, high)
                count += 1
            low = high
    return roots[:count]
