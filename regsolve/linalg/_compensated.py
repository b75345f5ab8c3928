"""Matrix-vector products as if in twice the working precision (Ogita, Rump and Oishi's Dot2)."""

import numpy as np

from regsolve._jit import kernel
from regsolve._types import Array

#: Veltkamp's constant 2²⁷ + 1 splits a double into halves whose products are exact.
_SPLITTER = 134217729.0


@kernel
def _split(a: float) -> tuple[float, float]:
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


@kernel
def _subtract_rows(M: Array, x: Array, total: Array, error: Array) -> None:
    """(total + error) -= x'M, keeping in `error` what rounding takes from `total`."""
    for i in range(M.shape[0]):
        a = -x[i]
        a_high, a_low = _split(a)
        for j in range(M.shape[1]):
            m_high, m_low = _split(M[i, j])
            product = a * M[i, j]
            lost = a_low * m_low - (((product - a_high * m_high) - a_low * m_high) - a_high * m_low)
            new = total[j] + product
            added = new - total[j]
            error[j] += (total[j] - (new - added)) + (product - added) + lost
            total[j] = new


def residual(M: Array, x: Array, *terms: Array) -> Array:
    """sum(terms) − x'M for a real, C-contiguous M, rounded once."""
    total, error = np.zeros((2, M.shape[1]))
    if terms:
        _subtract_rows(np.array(terms), -np.ones(len(terms)), total, error)
    _subtract_rows(M, np.ascontiguousarray(x), total, error)
    return total + error
