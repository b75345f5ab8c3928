"""The test of whether a residual is white."""

import math

from regsolve._types import TINY, Array
from regsolve.linalg._svd import abs2

#: A lag-one correlation is reported if it is this large and this many standard errors from zero.
_LEAST_CORRELATION, _STANDARD_ERRORS = 0.2, 4.0


def is_correlated(R: Array) -> Array:
    """Whether each column has a marked positive correlation between neighbours.

    A negative one is no fault: it is what a fit leaves when it takes out the smooth part of the noise.
    """
    lagged = (R[1:].conj() * R[:-1]).real.sum(axis=0)
    total = abs2(R).sum(axis=0)
    return lagged / (total + TINY) > max(_LEAST_CORRELATION, _STANDARD_ERRORS / math.sqrt(len(R)))
