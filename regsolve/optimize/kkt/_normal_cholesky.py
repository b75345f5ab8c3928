"""The KKT solver "cholesky": Cholesky of H = P + G'WG + A'A, then of the Schur complement for the equalities.

The term A'A is the second equation times A' added to the first. It keeps H well away from singular where only
equalities hold a variable.
"""

import numpy as np
from scipy.linalg import blas, lapack

from regsolve._types import Array
from regsolve.linalg._cholesky import Cholesky, NumpyCholesky
from regsolve.optimize.kkt._storage import MEMORY_COST, dense_operations
from regsolve.optimize.kkt._system import Blocks, ReducedSolver, condition_number, product, transposed_product

#: G'WG is formed in single precision, twice as fast, if C has this many entries and no s/z is smaller than this.
_WORTH_SINGLE, _LEAST_SLACK_RATIO = 200_000, 1e-4
#: A row with less weight than this has been switched off, and adds nothing to the normal equations.
_NO_WEIGHT = 1e-30


class NormalCholesky(ReducedSolver):
    """The normal equations on scipy's BLAS. Large ones start in single precision, which refinement makes good."""

    name = "cholesky"
    _cholesky = Cholesky

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        self._P, self._C = blocks.dense(max(self.n, blocks.equalities))
        self._weighted, self._H = np.empty(self._C.shape), np.empty(self._P.shape)
        self._weights, self._H_diagonal = np.ones(self.m), self._H.reshape(-1)[:: self.n + 1]
        self._single_allowed = self._C.size >= _WORTH_SINGLE
        self.solves_per_factor = dense_operations(self.n, self.m, blocks.equalities) / (
            MEMORY_COST * self.n * (self.n + 2 * self.m)
        )

    def raise_precision(self) -> bool:
        allowed, self._single_allowed = self._single_allowed, False
        return allowed

    def _factor(self, diagonal: Array) -> bool:
        n, p = self.n, self.blocks.equalities
        np.divide(-1.0, diagonal[n + p :], out=self._weights[p:])
        if self._single_allowed and self._weights.max() < 1 / _LEAST_SLACK_RATIO:
            rows = self._weighted_rows(self._weighted.reshape(-1).view(np.float32))
            np.add(self._P, blas.ssyrk(1.0, rows.T, lower=1).T, out=self._H)
            if self._factor_normal_matrix(diagonal[:n]):
                return True
            self.raise_precision()
        self._H[:] = self._P
        if len(rows := self._weighted_rows(self._weighted.reshape(-1))):
            self._add_gram_matrix(rows)
        return self._factor_normal_matrix(diagonal[:n])

    def _weighted_rows(self, space: Array) -> Array:
        """Return the rows of √W·C that have any weight, written into `space`."""
        C, weights = self._C, self._weights
        if np.count_nonzero(switched_off := weights <= _NO_WEIGHT):
            C, weights = C[~switched_off], weights[~switched_off]
        return np.multiply(C, np.sqrt(weights)[:, None], out=space[: C.size].reshape(C.shape))

    def _add_gram_matrix(self, rows: Array) -> None:
        blas.dsyrk(1.0, rows.T, 1.0, self._H.T, lower=1, overwrite_c=1)

    def _factor_normal_matrix(self, added_diagonal: Array) -> bool:
        """Factor H = LL', and with Y = AL'⁻¹ the Schur complement YY' + δ/(1 − δ)."""
        self._H_diagonal += added_diagonal
        if (primal := self._cholesky.nudged(self._H.T)) is None:
            return False
        self._primal = primal
        if p := self.blocks.equalities:
            self._Y, S = primal.schur_complement(self._C[:p], self.delta / (1 - self.delta))
            if (schur := self._cholesky.nudged(S)) is None:
                return False
            self._schur = schur
        return True

    def _solve_reduced(self, r: Array) -> Array:
        n, p = self.n, self.blocks.equalities
        r_x, r_rows = r[:n], r[n:]
        if self.m == 0:
            return self._primal.solve(r_x)
        u = self._primal.forward(r_x + transposed_product(self._C, self._weights * r_rows))
        if p:
            dy = self._schur.solve(product(self._Y, u) - r_rows[:p])
            u -= transposed_product(self._Y, dy)
        dx = self._primal.backward(u)
        step = np.concatenate([dx, self._weights * (product(self._C, dx) - r_rows)])
        if p:
            step[n : n + p] = dy / (1 - self.delta)
        return step

    def condition(self) -> float:
        lower = abs(np.tril(self._H.T))
        norm = (lower.sum(axis=0) + lower.sum(axis=1) - lower.diagonal()).max()
        return condition_number(lapack.dpocon(self._primal.L, norm, uplo="L")[0])


class NumpyNormalCholesky(NormalCholesky):
    """The same on numpy's BLAS, in double precision, for a loop that also runs the caller's functions."""

    _cholesky = NumpyCholesky

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        self.raise_precision()

    def _add_gram_matrix(self, rows: Array) -> None:
        self._H += rows.T @ rows
