"""The one iterated update: Gauss-Newton on a robust cost with a prior, until it converges."""

from typing import Protocol, TypeVar

import numpy as np

from .._base import Array

CONVERGED_CHI2 = 0.01  # of a step, against the posterior: a tenth of a sigma
_MOST_STEPS = 30
_STEP_LENGTHS = (1.0, 0.4, 0.1)

_Self = TypeVar("_Self", bound="Linearization")


class Linearization(Protocol):
    """A problem at one value of its unknowns. Residuals are associated and weighted anew there."""

    @property
    def cost(self) -> float:
        """Minus twice the log-posterior, up to a constant. It must be continuous."""

    @property
    def equations(self) -> tuple[Array, Array]:
        """HᵀH and Hᵀr of the weighted residuals and the prior."""

    def moved(self: _Self, step: Array) -> _Self: ...


def converge(
    fit: _Self, most_steps: int = _MOST_STEPS, converged_chi2: float = CONVERGED_CHI2
) -> tuple[_Self, bool]:
    """The minimum below `fit`, and whether it was reached. A step that raises the cost is cut."""
    for _ in range(most_steps):
        information, gradient = fit.equations
        step = np.linalg.solve(information, gradient)
        if step @ gradient < converged_chi2:
            return fit, True
        trials = (fit.moved(length * step) for length in _STEP_LENGTHS)
        if (lower := next((each for each in trials if each.cost < fit.cost), None)) is None:
            return fit, bool(np.isfinite(fit.cost))
        fit = lower
    return fit, False
