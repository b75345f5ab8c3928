"""Validation of a symmetric positive semidefinite matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from regsolve import _checks as checks
from regsolve._types import Array, Matrix
from regsolve.linalg._cholesky import Cholesky
from regsolve.linalg._sparse_ldl import SparseFactors, upper_triangle

#: Asymmetry up to this, relative to the diagonal, is rounding: a matrix made in single precision has that much.
_SYMMETRY = 1e-6
#: With the diagonal scaled to 1, an eigenvalue above minus the first is rounding in arithmetic. One above minus the
#: second may be rounding of the entries to a few printed digits, and is let through with a warning.
_ROUNDING, _PRINTED_DIGITS = 1e-9, 1e-4
#: Entries that visibly have few digits excuse more, as their number and the order allow, but never more than this.
_MOST_FROM_PRINTING = 5e-2
#: Printed entries are recognized up to this many decimals, by being this close to whole numbers of the last one.
_MOST_DECIMALS, _WHOLE = 8, 1e-5
#: A diagonal entry this small beside the largest may be a rounded zero.
_ROUNDED_ZERO = 1e-13
#: Up to this order, a dense Cholesky factorization is over before a sparse one is set up.
_SMALL_ORDER = 200


def symmetric(name: str, value: Any, n: int) -> Matrix:
    """Return an n × n matrix, dense or CSR, that is exactly symmetric."""
    P = checks.real_matrix(name, value, n)
    if P.shape != (n, n):
        raise ValueError(f"{name} has shape {P.shape}, but there are {n} variables: it must be {n} × {n}")
    if _is_stored_symmetric(P, value) if sp.issparse(P) else not np.count_nonzero(P != P.T):
        return P
    skew = sp.coo_array(P - P.T)
    size = np.sqrt(abs(P.diagonal()))
    excess = abs(skew.data) - _SYMMETRY * size[skew.row] * size[skew.col] - _ROUNDED_ZERO * abs(P).max()
    if excess.max(initial=0) <= 0:
        return (P + P.T) / 2
    if not (sp.tril(P, -1).count_nonzero() and sp.triu(P, 1).count_nonzero()):
        raise ValueError(
            f"{name} is not symmetric, and looks like one triangle of a symmetric matrix; "
            f"give both: {name} + {name}.T - diag({name})"
        )
    i, j = skew.row[excess.argmax()], skew.col[excess.argmax()]
    raise ValueError(
        f"{name} is not symmetric: {name}[{i}, {j}] = {P[i, j]:g} but {name}[{j}, {i}] = {P[j, i]:g}; "
        f"({name} + {name}.T) / 2 has the same quadratic form"
    )


def _is_stored_symmetric(P: Matrix, given: Matrix) -> bool:
    """Compare the CSR form of a matrix with its CSC form, which is often the one that the caller gave."""
    T = given if given.format == "csc" else P.tocsc()
    return all(map(np.array_equal, (P.indptr, P.indices, P.data), (T.indptr, T.indices, T.data)))


def require_semidefinite(name: str, P: Matrix) -> tuple[str, ...]:
    """Raise unless the symmetric P is positive semidefinite; return a warning if it is so only up to printed digits."""
    if is_semidefinite(P):
        return ()
    if is_semidefinite(P, _PRINTED_DIGITS) or _is_definite_when_raised(P, _printing_error(P)):
        return (f"{name} is slightly indefinite, as if its entries were rounded; the solution may be only a local one",)
    raise ValueError(
        f"{name} is not positive semidefinite, so the problem is not convex; check its sign and its entries"
    )


def made_convex(P: Matrix) -> tuple[Matrix, float]:
    """Raise the diagonal of a matrix that `require_semidefinite` warned of, by little more than makes it definite.

    Return the matrix, and the largest increase as a share of the largest diagonal entry.
    """
    diagonal = abs(P.diagonal())
    shift = np.maximum(_printing_error(P), _PRINTED_DIGITS * diagonal)
    while shift.max() > _ROUNDING * diagonal.max() and _is_definite_when_raised(P, shift / 2):
        shift /= 2
    raised = sp.csr_array(P + sp.diags(shift)) if sp.issparse(P) else P + np.diag(shift)
    return raised, float(shift.max() / diagonal.max())


def _printing_error(P: Matrix) -> Array:
    """Return, row by row, how far rounding to the digits that the entries show can have lowered the eigenvalues.

    Independent errors of up to half a unit, k to a row, have a norm of about 0.6√k units.
    """
    entries, diagonal = abs(P.data if sp.issparse(P) else P[P != 0]), abs(P.diagonal())
    counts = np.diff(P.tocsr().indptr) if sp.issparse(P) else np.count_nonzero(P, axis=1)
    leading = 10 ** np.floor(np.log10(entries))
    in_decimals = leading.max() * _last_digit(entries / leading.max())
    in_significant_digits = _last_digit(entries / leading) * diagonal
    return np.minimum(np.sqrt(counts) * np.maximum(in_decimals, in_significant_digits), _MOST_FROM_PRINTING * diagonal)


def _last_digit(values: Array) -> float:
    """Return the largest power of ten of which all the values are multiples, or 0 if they show many digits."""
    for decimals in range(1, _MOST_DECIMALS + 1):
        units = values * 10.0**decimals
        if abs(units - units.round()).max() <= _WHOLE:
            return 10.0**-decimals
    return 0.0


def is_semidefinite(P: Matrix, tolerance: float = _ROUNDING, dense: type[Cholesky] = Cholesky) -> bool:
    """Say whether P, scaled to a unit diagonal, has no eigenvalue under −tolerance. `dense` factors a dense P."""
    return _is_definite_when_raised(P, tolerance * abs(P.diagonal()), dense)


def _is_definite_when_raised(P: Matrix, shift: Array, dense: type[Cholesky] = Cholesky) -> bool:
    diagonal = P.diagonal()
    shift = shift + _ROUNDED_ZERO * abs(diagonal).max()
    if not np.count_nonzero(shift):
        return bool(abs(P).max() == 0)
    if not sp.issparse(P):
        shifted = P.copy()
    elif _is_dominant(P := P.tocsr(), diagonal, shift):
        return True
    elif len(used := np.flatnonzero(np.diff(P.indptr))) <= _SMALL_ORDER:  # Often few variables have any curvature.
        shifted, shift = _dense_part(P, used), shift[used]
    else:
        return _has_positive_pivots(P, shift)
    shifted.flat[:: len(shift) + 1] += shift
    return dense.of(shifted.T) is not None


def _dense_part(P: Matrix, used: Array) -> Array:
    """Return P[used][:, used] as an array, for a symmetric CSR matrix whose other rows are empty."""
    place, part = np.zeros(P.shape[0], np.intp), np.zeros((len(used), len(used)))
    place[used] = np.arange(len(used))
    np.add.at(part, (place.repeat(np.diff(P.indptr)), place[P.indices]), P.data)
    return part


def _is_dominant(P: Matrix, diagonal: Array, shift: Array) -> bool:
    return bool(np.all(diagonal + shift >= np.bincount(P.indices, abs(P.data), len(shift)) - abs(diagonal)))


def _has_positive_pivots(P: Matrix, shift: Array) -> bool:
    try:
        return bool(SparseFactors(upper_triangle(P, P.diagonal() + shift)).pivots.min() > 0)
    except ZeroDivisionError:
        return False
