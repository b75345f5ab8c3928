"""The sparse matrix of an operator with few entries in each row, from few products (Curtis, Powell and Reid).

Columns whose indices agree modulo a prime are probed together. If no row has entries in two of them, the product with
ones gives each row's entry, and the product with the indices gives that entry times its column. A random vector tells
whether the result is right; if not, a larger prime is tried.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from regsolve._types import Array, Matrix
from regsolve.linalg._svd import column_norms

#: Each is tried in turn. The last serves stencils of up to some fifty points.
_PRIMES = (7, 19, 53, 137, 331, 787)
#: The matrix must reproduce a product to this share, which allows for an operator that computes in single precision.
_AGREEMENT = 1e-5
#: An entry under this share of the largest in its product is the rounding of a transform.
_ROUNDING = 1e-13


def sparse_matrix_of(product: Callable[[Array], Array], columns: int) -> Matrix | None:
    """Return the CSR matrix that has these products with vectors, or None if no sparse one was found."""
    test = np.random.default_rng(0).standard_normal(columns)
    expected = product(test)
    for prime in _PRIMES:
        found = _probed(product, (len(expected), columns), prime)
        if found is not None and column_norms(found @ test - expected) <= _AGREEMENT * column_norms(expected):
            return found
    return None


def _probed(product: Callable[[Array], Array], shape: tuple[int, int], prime: int) -> Matrix | None:
    """Return None at the first sign that two columns of a group share a row."""
    triples = []
    for first in range(min(prime, shape[1])):
        ones, places = np.zeros((2, shape[1]))
        ones[first::prime] = 1
        places[first::prime] = np.arange(count := len(ones[first::prime]))
        entries = product(ones)
        rows = np.flatnonzero(abs(entries) > _ROUNDING * abs(entries).max())
        ratios = product(places)[rows] / entries[rows]
        nearest = np.rint(ratios.real)
        if np.any((abs(ratios - nearest) > 1 / 4) | (nearest < 0) | (nearest >= count)):
            return None
        triples.append((entries[rows], rows, first + prime * nearest.astype(int)))
    values, rows, columns = map(np.concatenate, zip(*triples, strict=True))
    return sp.csr_array((values, (rows, columns)), shape)
