"""Cholesky and symmetric indefinite factorizations. All of them stay in scipy's LAPACK, and read the lower triangle."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from regsolve._types import EPS, Array

#: Relative increases of the diagonal, from a few roundings to the square root of one.
_NUDGES = tuple(16 * EPS * 30**k for k in range(5))


class Cholesky(NamedTuple):
    """H + shift·I = LL'. Only the lower triangle of `L` has meaning."""

    L: Array
    shift: float = 0.0

    def solve(self, b: Array) -> Array:
        return lapack.dpotrs(self.L, b, lower=1)[0] if b.size else b


def cholesky(H: Array, least_pivot: float = 0.0) -> Cholesky | None:
    """The factors, or None unless every Lᵢᵢ exceeds `least_pivot`."""
    if H.size == 0:
        return Cholesky(H)
    L, info = lapack.dpotrf(H, lower=1, clean=0)
    return Cholesky(L) if info == 0 and (not least_pivot or L.diagonal().min() > least_pivot) else None


def shifted_cholesky(H: Array, delta: float) -> Cholesky | None:
    """Factor H if no pivot Lᵢᵢ falls under √δ, and otherwise H + δI, whose pivots cannot.

    A step from the shifted matrix minimizes the quadratic model within a trust region. None means that H has an
    eigenvalue under −δ.
    """
    if (factors := cholesky(H, np.sqrt(delta))) is not None:
        return factors
    factors = cholesky(H + delta * np.eye(len(H)))
    return None if factors is None else Cholesky(factors.L, delta)


def nudged_cholesky(H: Array) -> Cholesky | None:
    """Factor a matrix that is positive definite but for rounding, raising its diagonal in place as needed."""
    for nudge in _NUDGES:
        if (factors := cholesky(H)) is not None:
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
