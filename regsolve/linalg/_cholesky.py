"""Cholesky and symmetric indefinite factorizations, from the lower triangle.

numpy and scipy each ship an OpenBLAS whose threads spin after a call, so a loop that alternates between them is several
times slower than one that stays in either. scipy's has the faster routines. Where the loop also runs the caller's
functions, which use numpy, `NumpyCholesky` keeps the work there.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import blas, lapack

from regsolve._types import EPS, Array

#: Relative increases of the diagonal, from a few roundings to the square root of one.
_NUDGES = tuple(16 * EPS * 30**k for k in range(5))


@dataclass(frozen=True, kw_only=True)
class Cholesky:
    """H + shift·I = LL', by scipy's LAPACK. `L` is in Fortran order, and only its lower triangle has meaning."""

    L: Array
    shift: float = 0.0

    @classmethod
    def of(cls, H: Array, least_pivot: float = 0.0) -> Self | None:
        """Return the factors, or None unless every Lᵢᵢ exceeds `least_pivot`."""
        if H.size == 0:
            return cls(L=H)
        L = cls._lower_factor(H)
        return None if L is None or (least_pivot and not L.diagonal().min() > least_pivot) else cls(L=L)

    @classmethod
    def nudged_factor(cls, H: Array) -> Array | None:
        """Return L for a matrix that is positive definite but for rounding, raising its diagonal in place as needed."""
        for nudge in _NUDGES:
            if (L := cls._lower_factor(H)) is not None:
                return L
            H[np.diag_indices_from(H)] *= 1 + nudge
        return None

    def solve(self, b: Array) -> Array:
        """Return H⁻¹b. A triangular solve starts no threads, so scipy's serves beside either library."""
        return blas.dtrsv(self.L, blas.dtrsv(self.L, b, lower=1), lower=1, trans=1) if len(b) else np.zeros(0)

    @classmethod
    def schur_complement(cls, L: Array, A: Array, shift: float = 0.0) -> tuple[Array, Array]:
        """Return Y = L⁻¹A', and the lower triangle of Y'Y + shift·I = A H⁻¹A' + shift·I, in Fortran order."""
        if len(A) == 0:
            return A.T, np.zeros((0, 0))
        Y, S = cls._solved_and_gram(L, A)
        S.T.ravel()[:: len(S) + 1] += shift
        return Y, S

    @staticmethod
    def _lower_factor(H: Array) -> Array | None:
        L, info = lapack.dpotrf(H, lower=1, clean=0)
        return L if info == 0 else None

    @staticmethod
    def _solved_and_gram(L: Array, A: Array) -> tuple[Array, Array]:
        Y = blas.dtrsm(1.0, L, A.T, lower=1)
        return Y, blas.dsyrk(1.0, Y, trans=1, lower=1)


class NumpyCholesky(Cholesky):
    """The same by numpy's LAPACK, for a loop that also runs the caller's functions."""

    @staticmethod
    def _lower_factor(H: Array) -> Array | None:
        try:
            return np.asfortranarray(np.linalg.cholesky(H))
        except np.linalg.LinAlgError:
            return None

    @staticmethod
    def _solved_and_gram(L: Array, A: Array) -> tuple[Array, Array]:
        Y = np.array([blas.dtrsv(L, row, lower=1) for row in A]).T
        return Y, (Y.T @ Y).T


def shifted_cholesky(H: Array, delta: float) -> Cholesky | None:
    """For Newton's method: factor H if no pivot Lᵢᵢ falls under √δ, and otherwise H + δI, whose pivots cannot.

    A step from the shifted matrix minimizes the quadratic model within a trust region. None means that H has an
    eigenvalue under −δ.
    """
    if (factors := NumpyCholesky.of(H, np.sqrt(delta))) is not None:
        return factors
    factors = NumpyCholesky.of(H + delta * np.eye(len(H)))
    return None if factors is None else replace(factors, shift=delta)


class LDL(NamedTuple):
    """Bunch and Kaufman's LDL', with 1 × 1 and 2 × 2 pivots."""

    packed: Array
    pivots: Array

    def solve(self, b: Array) -> Array:
        return lapack.dsytrs(self.packed, self.pivots, b, lower=1)[0]


def ldl(K: Array) -> LDL | None:
    """Return the factors, or None if K is exactly singular."""
    packed, pivots, info = lapack.dsytrf(K, lower=1, lwork=64 * len(K))
    return LDL(packed=packed, pivots=pivots) if info == 0 else None
