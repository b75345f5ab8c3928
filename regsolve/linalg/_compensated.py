"""Matrix-vector products as if in twice the working precision (Ogita, Rump and Oishi's Dot2).

A vector in doubled precision is an array of two rows: its rounded value, and what rounding took from that.
"""

import numpy as np

from regsolve._jit import kernel
from regsolve._types import Array

#: Veltkamp's constant 2²⁷ + 1 splits a double into halves whose products are exact.
_SPLITTER = 134217729.0
#: A matrix is transposed in square tiles of this side, which stay in the first-level cache.
_TILE = 64


@kernel
def _split(a: float) -> tuple[float, float]:
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


@kernel
def _subtract_multiple(row: Array, a: float, a_error: float, total: Array, error: Array) -> None:
    """Subtract (a + a_error)·row from (total + error). The entries are independent, so the loop vectorizes."""
    a_high, a_low = _split(-a)
    for j in range(total.size):
        high, low = _split(row[j])
        product = -a * row[j]
        lost = a_low * low - (((product - a_high * high) - a_low * high) - a_high * low)
        new = total[j] + product
        added = new - total[j]
        error[j] += (total[j] - (new - added)) + (product - added) + (lost - a_error * row[j])
        total[j] = new


@kernel
def subtract_product(M: Array, transposed: bool, x: Array, y: Array) -> None:
    """Subtract Mx or M'x from y in place. M is real and C-contiguous, and x and y are in doubled precision."""
    rows, columns = M.shape
    if transposed:
        for i in range(rows):
            _subtract_multiple(M[i], x[0, i], x[1, i], y[0], y[1])
    else:
        tile = np.empty((_TILE, _TILE))
        for top in range(0, rows, _TILE):
            bottom = min(top + _TILE, rows)
            total, error = y[0, top:bottom], y[1, top:bottom]
            for left in range(0, columns, _TILE):
                width = min(_TILE, columns - left)
                for i in range(bottom - top):
                    row = M[top + i, left:]
                    for j in range(width):
                        tile[j, i] = row[j]
                for j in range(width):
                    _subtract_multiple(tile[j], x[0, left + j], x[1, left + j], total, error)
    for j in range(y.shape[1]):  # Where terms cancelled, the error may have outgrown the value.
        value = y[0, j] + y[1, j]
        added = value - y[0, j]
        y[1, j] = (y[0, j] - (value - added)) + (y[1, j] - added)
        y[0, j] = value


def residual(M: Array, x: Array, *terms: Array, transposed: bool = False) -> Array:
    """Return sum(terms) − Mx, or the same with M', rounded once. M is real and C-contiguous."""
    y = np.zeros((2, M.shape[transposed]))
    if terms:
        subtract_product(np.array(terms), True, _doubled(-np.ones(len(terms))), y)
    subtract_product(M, transposed, _doubled(x), y)
    return y[0]


def _doubled(x: Array) -> Array:
    return np.array([x, np.zeros(len(x))])
