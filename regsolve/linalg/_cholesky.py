"""Cholesky and symmetric indefinite factorizations, from the lower triangle.

numpy and scipy each ship an OpenBLAS whose threads spin after a call, so a loop that alternates between them is several
times slower than one that stays in either. scipy's has the faster routines. Where the loop also runs the caller's
functions, which use numpy, `beside_numpy` keeps the work there.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from regsolve._jit import vector_kernel
from regsolve._types import EPS, Array

#: Relative increases of the diagonal, from a few roundings to the square root of one.
_NUDGES = tuple(16 * EPS * 30**k for k in range(5))


@vector_kernel
def forward(U: Array, x: Array) -> None:
    """Overwrite x with U'⁻¹x, for a C-contiguous upper triangle U."""
    for i in range(x.size):
        xi = x[i] = x[i] / U[i, i]
        row, rest = U[i, i + 1 :], x[i + 1 :]
        for j in range(rest.size):
            rest[j] -= row[j] * xi


@vector_kernel
def backward(U: Array, x: Array) -> None:
    """Overwrite x with U⁻¹x."""
    for i in range(x.size - 1, -1, -1):
        total, row, rest = x[i], U[i, i + 1 :], x[i + 1 :]
        for j in range(rest.size):
            total -= row[j] * rest[j]
        x[i] = total / U[i, i]


@vector_kernel
def overwrite_with_factor(U: Array) -> bool:
    """Turn the upper triangle of a small H into the U of H = U'U, and say whether all pivots were positive."""
    for i in range(len(U)):
        row = U[i, i:]
        for k in range(0, i - 3, 4):  # Four earlier rows at a time, since the loops are short.
            a, b, c, d = U[k, i:], U[k + 1, i:], U[k + 2, i:], U[k + 3, i:]
            a0, b0, c0, d0 = a[0], b[0], c[0], d[0]
            for j in range(row.size):
                row[j] -= a0 * a[j] + b0 * b[j] + c0 * c[j] + d0 * d[j]
        for k in range(i - i % 4, i):
            a, a0 = U[k, i:], U[k, i]
            for j in range(row.size):
                row[j] -= a0 * a[j]
        if not 0 < row[0] < np.inf:
            return False
        scale = 1 / np.sqrt(row[0])
        for j in range(row.size):
            row[j] *= scale
    return True


class Cholesky(NamedTuple):
    """H + shift·I = LL'. `L` is in Fortran order, and only its lower triangle has meaning."""

    L: Array
    beside_numpy: bool
    shift: float = 0.0

    def solve(self, b: Array) -> Array:
        x = np.array(b, float)
        forward(self.L.T, x)
        backward(self.L.T, x)
        return x

    def schur_complement(self, A: Array, shift: float = 0.0) -> tuple[Array, Array]:
        """Y = A L'⁻¹, and the lower triangle of YY' + shift·I = A H⁻¹A' + shift·I."""
        if len(A) and not self.beside_numpy:
            Y = blas.dtrsm(1.0, self.L, A.T, lower=1).T
            S = blas.dsyrk(1.0, Y.T, trans=1, lower=1)
        else:
            for row in (Y := np.array(A, order="C")):
                forward(self.L.T, row)
            S = (Y @ Y.T).T
        S.T.flat[:: len(S) + 1] += shift
        return Y, S


def cholesky(H: Array, least_pivot: float = 0.0, *, beside_numpy: bool = False) -> Cholesky | None:
    """The factors, or None unless every Lᵢᵢ exceeds `least_pivot`."""
    if H.size == 0:
        return Cholesky(H, beside_numpy)
    if beside_numpy:
        try:
            L, info = np.asfortranarray(np.linalg.cholesky(H)), 0
        except np.linalg.LinAlgError:
            return None
    else:
        L, info = lapack.dpotrf(H, lower=1, clean=0)
    return Cholesky(L, beside_numpy) if info == 0 and (not least_pivot or L.diagonal().min() > least_pivot) else None


def shifted_cholesky(H: Array, delta: float) -> Cholesky | None:
    """For Newton's method: factor H if no pivot Lᵢᵢ falls under √δ, and otherwise H + δI, whose pivots cannot.

    A step from the shifted matrix minimizes the quadratic model within a trust region. None means that H has an
    eigenvalue under −δ.
    """
    if (factors := cholesky(H, np.sqrt(delta), beside_numpy=True)) is not None:
        return factors
    factors = cholesky(H + delta * np.eye(len(H)), beside_numpy=True)
    return None if factors is None else factors._replace(shift=delta)


def nudged_cholesky(H: Array, *, beside_numpy: bool) -> Cholesky | None:
    """Factor a matrix that is positive definite but for rounding, raising its diagonal in place as needed."""
    for nudge in _NUDGES:
        if (factors := cholesky(H, beside_numpy=beside_numpy)) is not None:
            return factors
        H[np.diag_indices_from(H)] *= 1 + nudge
    return None


class LDL(NamedTuple):
    """Bunch and Kaufman's LDL', with 1 × 1 and 2 × 2 pivots."""

    packed: Array
    pivots: Array

    def solve(self, b: Array) -> Array:
        return lapack.dsytrs(self.packed, self.pivots, b, lower=1)[0]


def ldl(K: Array) -> LDL | None:
    """The factors, or None if K is exactly singular."""
    packed, pivots, info = lapack.dsytrf(K, lower=1, lwork=64 * len(K))
    return LDL(packed, pivots) if info == 0 else None
