"""Checks of the noise model in the order of the rows, which the spectrum does not know."""

import math

import numpy as np

from regsolve._types import TINY, Array
from regsolve.linalg._svd import abs2

#: A lag-one correlation is reported if it is this large and this many standard errors from zero.
_LEAST_CORRELATION, _STANDARD_ERRORS = 0.2, 4.0
#: Differences of this order remove a well-sampled signal and leave the noise.
_ORDER = 6
#: The median of |z| for a standard normal z.
_MEDIAN_OF_NORMAL = 0.6745


def is_correlated(R: Array) -> Array:
    """Whether each column has a marked positive correlation between neighbours.

    A negative one is no fault: it is what a fit leaves when it takes out the smooth part of the noise.
    """
    lagged = (R[1:].conj() * R[:-1]).real.sum(axis=0)
    total = abs2(R).sum(axis=0)
    return lagged / (total + TINY) > max(_LEAST_CORRELATION, _STANDARD_ERRORS / math.sqrt(len(R)))


def noise_from_differences(B: Array) -> Array:
    """The noise of each column from its high differences. Rough signal can only make it larger."""
    differences = np.diff(B, _ORDER, axis=0)
    return np.median(abs(differences), axis=0) / (_MEDIAN_OF_NORMAL * math.comb(2 * _ORDER, _ORDER) ** 0.5)
