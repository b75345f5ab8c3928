"""Least squares for a well-conditioned matrix, by the normal equations and iterative refinement.

A'A = R'R takes a fraction of the time of a QR factorization, but carries a rounding error of ε·cond(A)². Refinement,

    x ← x + R⁻¹R⁻ᵀ A'(b − Ax),

shrinks the error of x by that factor in each step. With the residual and its product with A' both in doubled precision,
it converges to the exact solution. Cholesky's method does not notice the scale of the columns, so none is applied.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from regsolve._jit import kernel
from regsolve._types import EPS, Array
from regsolve.linalg._compensated import subtract_product

#: The columns count as well-conditioned while their mean variance inflation factor is under this. The singular values
#: and standard errors, which are not refined, then keep some ten digits.
_MAX_INFLATION = 1e4
#: Squared lengths within this factor of 1 leave room for every product below, and for its rounding error.
_SAFE_RANGE = 1e120
#: Each step gains at least six digits, and an entry that is exactly 0 is followed down to ε² of the largest.
_MAX_STEPS = 8


class CholeskyFactor(NamedTuple):
    """A'A = R'R, with the inverse of R, and the sum of the columns' variance inflation factors."""

    R: Array
    inverse: Array
    inflation: float


def well_conditioned_factor(gram: Array) -> CholeskyFactor | None:
    """Factor a real A'A that is given by its upper triangle, or return None unless A is well-conditioned."""
    R, failed = lapack.dpotrf(gram)
    squares = gram.diagonal()
    if failed or not (squares.min() > 1 / _SAFE_RANGE and squares.max() < _SAFE_RANGE):
        return None
    inverse = lapack.dtrtri(R)[0]
    inflation = float(np.einsum("ij,ij,i->", inverse, inverse, squares))
    return CholeskyFactor(R=R, inverse=inverse, inflation=inflation) if inflation <= _MAX_INFLATION * len(R) else None


class NormalSolution(NamedTuple):
    """The solutions, the lengths of their residuals, and whether each is no more than rounding."""

    X: Array
    residual_norm: Array
    consistent: Array
    factor: CholeskyFactor


def solve_normal_equations(A: Array, B: Array, tolerance: float) -> NormalSolution | None:
    """Minimize ‖AX − B‖ for real A and B, or return None unless A is well-conditioned and all is safe from overflow.

    A residual counts as rounding up to `tolerance` times the size of its terms.
    """
    by_columns = A.flags.f_contiguous and not A.flags.c_contiguous
    M = np.ascontiguousarray(A.T if by_columns else A)
    factor = well_conditioned_factor(blas.dsyrk(1.0, M.T, trans=by_columns))
    if factor is None:
        return None
    sides, (m, n) = B.shape[1], A.shape
    # A row for each side: x, then the lengths of b, of the residual and of the terms of Ax.
    X, lengths = blas.dgemm(1.0, M.T, B, trans_a=by_columns).T, np.empty((sides, 3))
    contraction = EPS * factor.inflation * max(n, m**0.5)
    if not _refine(M, by_columns, np.ascontiguousarray(B.T), factor.R.T, factor.inverse.T, contraction, X, lengths):
        return None
    misfit = lengths[:, 1]
    consistent = misfit <= tolerance * (lengths[:, 0] + lengths[:, 2])
    return NormalSolution(X=X.T, residual_norm=misfit, consistent=consistent, factor=factor)


@kernel
def _solve(lower_inverse: Array, g: Array) -> None:
    """Replace g by R⁻¹R⁻ᵀg, given R⁻ᵀ."""
    for i in range(g.size - 1, -1, -1):
        total = 0.0
        for j in range(i + 1):
            total += lower_inverse[i, j] * g[j]
        g[i] = total
    for i in range(g.size):
        weight, g[i] = g[i], 0.0
        for j in range(i + 1):
            g[j] += weight * lower_inverse[i, j]


@kernel
def _length(v: Array) -> float:
    total = 0.0
    for entry in v:
        total += entry * entry
    return total**0.5


@kernel
def _refine(
    M: Array,
    by_columns: bool,
    B: Array,
    lower: Array,
    lower_inverse: Array,
    contraction: float,
    X: Array,
    lengths: Array,
) -> bool:
    """Turn each row of X from A'b into x, and fill its row of `lengths`. Return False if a b is of an unsafe size.

    A is M, or M' if it is stored `by_columns`. A step leaves at most `contraction` times its own length as error, and
    the steps end when that could not change any entry of x.
    """
    m, n = B.shape[1], X.shape[1]
    x, r, g, units = np.zeros((2, n)), np.zeros((2, m)), np.zeros((2, n)), np.zeros((1, n))[0]
    for j in range(n):
        units[j] = _length(lower[j])
    for side in range(len(B)):
        size = _length(B[side])
        for i in range(m):
            if B[side, i] != 0 and not 1 / _SAFE_RANGE < size * size < _SAFE_RANGE:
                return False
        _solve(lower_inverse, X[side])
        is_final, terms = False, 0.0
        for step in range(_MAX_STEPS + 1):
            for j in range(n):
                x[0, j], g[0, j], g[1, j] = X[side, j], 0.0, 0.0
            for i in range(m):
                r[0, i], r[1, i] = B[side, i], 0.0
            subtract_product(M, by_columns, x, r)
            if is_final or step == _MAX_STEPS:
                break
            subtract_product(M, not by_columns, r, g)
            _solve(lower_inverse, g[0])
            moved, terms, least = 0.0, 0.0, np.inf
            for j in range(n):
                X[side, j] -= g[0, j]
                term = abs(X[side, j]) * units[j]
                moved, terms, least = moved + (g[0, j] * units[j]) ** 2, terms + term * term, min(least, term)
            is_final = contraction * moved**0.5 <= EPS / 4 * max(least, EPS * terms**0.5)
        lengths[side, 0], lengths[side, 1], lengths[side, 2] = size, _length(r[0]), terms**0.5
    return True
