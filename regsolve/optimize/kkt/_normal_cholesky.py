"""The KKT solver "cholesky": Cholesky of H = P + G'WG + A'A, then of the Schur complement for the equalities.

The term A'A is the second equation times A' added to the first. It keeps H well away from singular where only
equalities hold a variable.
"""

import numpy as np
from scipy.linalg import blas, lapack

from regsolve._types import Array
from regsolve.linalg._cholesky import Cholesky, NumpyCholesky
from regsolve.optimize.kkt import _dense_kernels as kernels
from regsolve.optimize.kkt._storage import MEMORY_COST, dense_operations
from regsolve.optimize.kkt._system import Blocks, KKTSolver, condition_number

#: G'WG is formed in single precision, twice as fast, if C has this many entries and no s/z is smaller than this.
_WORTH_SINGLE, _LEAST_SLACK_RATIO = 200_000, 1e-4
#: Up to this order, four calls of LAPACK cost more than the arithmetic that they do.
_SMALL_ORDER = 64


class NormalCholesky(KKTSolver):
    """The normal equations on scipy's BLAS. Large ones start in single precision, which refinement makes good."""

    name = "cholesky"
    _cholesky = Cholesky

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        self._P, self._C = blocks.dense(max(self.n, blocks.equalities))
        self._weighted, self._H = np.empty_like(self._C), np.zeros_like(self._P)
        self._single_allowed = self._C.size >= _WORTH_SINGLE
        self.solves_per_factor = dense_operations(self.n, self.m, blocks.equalities) / (
            MEMORY_COST * self.n * (self.n + 2 * self.m)
        )

    def raise_precision(self) -> bool:
        allowed, self._single_allowed = self._single_allowed, False
        return allowed

    def _factor(self, diagonal: Array) -> bool:
        if self._single_allowed and np.all(-diagonal[self.n + self.blocks.equalities :] > _LEAST_SLACK_RATIO):
            single = self._weighted.reshape(-1).view(np.float32)[: self._C.size].reshape(self._C.shape)
            rows = self._weigh_rows(diagonal, single)
            self._H += blas.ssyrk(1.0, rows.T, lower=1).T
            if self._factor_normal_matrix():
                return True
            self.raise_precision()
        self._add_gram_matrix(self._weigh_rows(diagonal, self._weighted))
        return self._factor_normal_matrix()

    def _weigh_rows(self, diagonal: Array, space: Array) -> Array:
        """Set H to P plus its diagonal terms, and return the rows of √W·C that remain to be added, within `space`."""
        self._weights, used = kernels.normal_terms(self._P, self._C, self.blocks.equalities, diagonal, self._H, space)
        return space[:used]

    def _add_gram_matrix(self, rows: Array) -> None:
        if len(rows):
            blas.dsyrk(1.0, rows.T, 1.0, self._H.T, lower=1, overwrite_c=1)

    def _factor_normal_matrix(self) -> bool:
        A, shift = self._C[: self.blocks.equalities], self.delta / (1 - self.delta)
        if max(A.shape) <= _SMALL_ORDER:
            positive, U, Y, root = kernels.small_factors(self._H, A, shift)
            if positive:
                self._factors = U, Y, root
                return True
        if (primal := self._cholesky.nudged(self._H.T)) is None:
            return False
        Y, S = primal.schur_complement(A, shift)
        if (schur := self._cholesky.nudged(S)) is None:
            return False
        self._factors = primal.L.T, Y, schur.L.T
        return True

    def solve(self, r: Array, r_s: Array) -> tuple[Array, Array]:
        state = self.s, self.z, self.blocks.index, self.blocks.sign
        return kernels.normal_solve(*self._factors, self._C, self._weights, self.delta, r, r_s, *state)

    def condition(self) -> float:
        lower = abs(np.tril(self._H.T))
        norm = (lower.sum(axis=0) + lower.sum(axis=1) - lower.diagonal()).max()
        return condition_number(lapack.dpocon(self._factors[0].T, norm, uplo="L")[0])


class NumpyNormalCholesky(NormalCholesky):
    """The same on numpy's BLAS, in double precision, for a loop that also runs the caller's functions."""

    _cholesky = NumpyCholesky

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        self.raise_precision()

    def _add_gram_matrix(self, rows: Array) -> None:
        self._H += rows.T @ rows
