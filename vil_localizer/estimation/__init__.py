"""The iterated update and the weighing of its minima, which every fit shares."""

from .hypotheses import moments, weights_of_minima
from .iterated import CONVERGED_CHI2, Linearization, converge
