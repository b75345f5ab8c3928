"""The eigenvectors of a large Hermitian matrix, kept as the two factors in which LAPACK finds them.

G = Q T Q' with T tridiagonal, and T = Z Λ Z'. Forming QZ takes about as long as all the rest. For a few vectors it is
enough to apply Z, and then the Householder reflectors that make up Q.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from regsolve._types import Array
from regsolve.linalg._svd import adjoint

#: LAPACK works on blocks of up to so many reflectors, and on single ones if it is given no room for more.
_BLOCK = 64
#: Gathering the reflectors into blocks pays from so many vectors on.
_LEAST_BLOCKED_VECTORS = 8


def smaller_gram(M: Array) -> Array:
    """Return the lower triangle of M'M, or of MM' if M is wide. It uses scipy's BLAS, as `FactoredEigen` does."""
    tall = M if len(M) >= M.shape[1] else adjoint(M)
    if M.dtype.kind == "c":
        return scipy.linalg.blas.zherk(1.0, tall, trans=2, lower=True)
    by_columns = tall.flags.f_contiguous  # Either order then reaches the BLAS without a copy.
    return scipy.linalg.blas.dsyrk(1.0, tall if by_columns else tall.T, trans=by_columns, lower=True)


@dataclass(frozen=True, kw_only=True)
class FactoredEigen:
    """Eigenvalues in falling order, and the eigenvectors V = QZ, where Q leaves the first coordinate alone."""

    values: Array
    Z: Array
    reflectors: Array
    tau: Array

    @classmethod
    def of(cls, G: Array) -> "FactoredEigen":
        """Decompose the matrix whose lower triangle G holds, and overwrite it."""
        (reduce,) = scipy.linalg.get_lapack_funcs(["hetrd" if G.dtype.kind == "c" else "sytrd"], [G])
        packed, diagonal, beside, tau, _ = reduce(G, lower=True, lwork=_BLOCK * len(G), overwrite_a=True)
        values, Z = scipy.linalg.eigh_tridiagonal(diagonal, beside, check_finite=False)
        return cls(values=values[::-1], Z=Z, reflectors=np.asfortranarray(packed[1:, :-1]), tau=tau)

    def times(self, Y: Array) -> Array:
        """Return VY, for the first len(Y) eigenvectors."""
        return self._reflect(_real_times(self.Z[:, len(self.Z) - len(Y) :], Y[::-1]), transposed=False)

    def adjoint_times(self, X: Array) -> Array:
        """Return V'X."""
        return _real_times(self.Z.T, self._reflect(X, transposed=True))[::-1]

    def vectors(self, count: int) -> Array:
        """Return the first so many eigenvectors."""
        return self._reflect(self.Z[:, ::-1][:, :count], transposed=False)

    def _reflect(self, X: Array, *, transposed: bool) -> Array:
        is_complex, count = self.reflectors.dtype.kind == "c", X.shape[1]
        if X.dtype.kind == "c" and not is_complex:
            return self._reflect(X.real, transposed=transposed) + 1j * self._reflect(X.imag, transposed=transposed)
        (multiply,) = scipy.linalg.get_lapack_funcs(["unmqr" if is_complex else "ormqr"], [self.reflectors])
        mode = "N" if not transposed else "C" if is_complex else "T"
        room = count if count < _LEAST_BLOCKED_VECTORS else _BLOCK * (count + 2 * _BLOCK)
        return np.vstack([X[:1], multiply("L", mode, self.reflectors, self.tau, X[1:], room)[0]])


def _real_times(Z: Array, Y: Array) -> Array:
    """Return ZY for a real Z, without converting Z if Y is complex."""
    if Y.dtype.kind == "c":
        return _real_times(Z, Y.real) + 1j * _real_times(Z, Y.imag)
    return Z @ np.ascontiguousarray(Y)
