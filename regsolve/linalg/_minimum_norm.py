"""The least-squares solution of least norm, for any shape and rank.

The rank is judged on A D⁻¹, whose columns are of one size, so that it does not depend on the units of the unknowns.
The solution and its residual are refined together on Björck's augmented system

    r + A x = b,    A'r = 0,

with residuals in doubled precision. That removes the error proportional to cond(A)², which refining x alone leaves.
If A has a null space, x is then the shortest solution in the caller's units, not in the scaled ones.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from regsolve._types import EPS, Array
from regsolve.linalg._compensated import residual
from regsolve.linalg._svd import (
    SVD,
    adjoint,
    column_norms,
    column_scales,
    numerical_rank,
    power_of_two,
    rank_tolerance,
    representable,
    singular_values,
    svd,
)

#: Each step gains −log10(eps·cond) digits; this many suffice up to a condition number of 1e14.
_MAX_REFINEMENTS = 12


class MinimumNorm(NamedTuple):
    """The solution for each column of B."""

    X: Array
    rank: int
    singular_values: Array
    residual_norm: Array
    consistent: Array


def minimum_norm(A: Array, B: Array, rcond: float | None = None, rows: int | None = None) -> MinimumNorm:
    """Minimize ‖AX − B‖ and then ‖X‖. With `rcond`, cut the singular values of A as it stands instead.

    `rows` is the number of rows that A was reduced from, if it was.
    """
    n = A.shape[1]
    shape = rows or len(A), n
    units = power_of_two(column_norms(A)) if rcond is None else np.full(n, column_scales(A).max())
    size = column_scales(B)
    A, B = A / units, B / size

    factors = svd(A)
    s = factors.s
    rank = numerical_rank(s, shape) if rcond is None else int(np.count_nonzero(s > rcond * s[0]))
    same_units = bool(np.all(units == units[0]))
    raw = s * units[0] if same_units else singular_values(s[:, None] * factors.Vh * units)
    factors = factors.leading(rank)

    # The way back from the row space of the scaled matrix to a solution.
    back = adjoint(factors.Vh) if rank in (0, n) or same_units else _shortest(factors.Vh, units)
    Y, R = _refine(A, B, factors, back)
    misfit = column_norms(R)
    rounding = rank_tolerance(shape) * (s[0] * column_norms(Y) + column_norms(B))
    with np.errstate(over="ignore"):
        X = representable(Y / units[:, None] * size)
    return MinimumNorm(X, rank, raw, misfit * size, misfit <= rounding)


def _shortest(Vh: Array, units: Array) -> Array:
    """The right inverse W of Vh for which W z / units is shortest.

    The rows of the QR factorization are sorted by size, which keeps it accurate row by row however the units differ.
    """
    units = units / units.max()
    order = np.argsort(-units, kind="stable")
    Q, R, pivots = scipy.linalg.qr((adjoint(Vh) * units[:, None])[order], mode="economic", pivoting=True)
    W = np.empty_like(Q)
    W[np.ix_(order, pivots)] = adjoint(scipy.linalg.solve_triangular(R, adjoint(Q), check_finite=False))
    return W * units[:, None]


def _refine(A: Array, B: Array, factors: SVD, back: Array) -> tuple[Array, Array]:
    """The refined solution and its residual."""
    U, s, Vh = factors
    s = s[:, None]
    exact = _ExactProducts(A, complex_data=B.dtype.kind == "c")
    X = back @ (adjoint(U) @ B / s)
    R = B - A @ X
    last = np.full(B.shape[1], np.inf)
    live = np.arange(B.shape[1])
    for _ in range(_MAX_REFINEMENTS):
        F, G = exact.forward(X[:, live], B[:, live], -R[:, live]), exact.backward(R[:, live])
        C = adjoint(U) @ F - Vh @ G / s
        dX = back @ (C / s)
        step = column_norms(dX)
        converging = step < last[live]
        X[:, live] += dX * converging
        R[:, live] += (F - U @ C) * converging
        last[live] = step / 2
        live = live[converging & np.any(abs(dX) > EPS * abs(X[:, live]), axis=0)]
        if not live.size:
            break
    return X, exact.forward(X, B)


class _ExactProducts:
    """Products with A and its adjoint in doubled precision; a complex system is a real one of twice the size."""

    def __init__(self, A: Array, complex_data: bool) -> None:
        self.complex = complex_data or A.dtype.kind == "c"
        real = np.block([[A.real, -A.imag], [A.imag, A.real]]) if self.complex else A
        self.rows, self.columns = np.ascontiguousarray(real), np.ascontiguousarray(real.T)

    def forward(self, X: Array, *terms: Array) -> Array:
        """sum(terms) − A X."""
        return self._each(self.columns, X, *terms)

    def backward(self, R: Array) -> Array:
        """−A'R."""
        return self._each(self.rows, R)

    def _each(self, M: Array, *operands: Array) -> Array:
        if self.complex:
            operands = tuple(np.vstack([Z.real, Z.imag]) for Z in operands)
        result = np.column_stack([residual(M, *columns) for columns in zip(*(Z.T for Z in operands), strict=True)])
        half = len(result) // 2
        return result[:half] + 1j * result[half:] if self.complex else result


def basic_least_squares(A: Array, b: Array) -> tuple[Array, Array]:
    """A least-squares solution of any rank by pivoted QR, unrefined, and an orthonormal basis of the range of A."""
    x = np.zeros(A.shape[1])
    if A.size == 0:
        return x, A[:, :0]
    units = power_of_two(column_norms(A))
    Q, R, pivots = scipy.linalg.qr(A / units, mode="economic", pivoting=True, check_finite=False)
    if rank := numerical_rank(abs(R.diagonal()), A.shape):
        x[pivots[:rank]] = scipy.linalg.solve_triangular(R[:rank, :rank], np.einsum("i,ij", b, Q[:, :rank]))
    return x / units, Q[:, :rank]
