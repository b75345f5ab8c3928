"""The KKT solver "sparse", which orders the reduced system once and keeps the pattern of its factor."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, onenormest

from regsolve import _checks as checks
from regsolve._types import Array, Matrix
from regsolve.linalg._sparse_ldl import SparseFactors, upper_triangle
from regsolve.optimize.kkt._storage import DENSE_ADVANTAGE, MEMORY_COST, as_csr, dense_operations
from regsolve.optimize.kkt._system import Blocks, ReducedSolver


def _compressed(M: Matrix) -> Matrix:
    return as_csr(M) if isinstance(M, np.ndarray) else M


class SparseLDL(ReducedSolver):
    """Sparse LDL' of the reduced system, which is quasi-definite."""

    name = "sparse"

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        P, C = _compressed(blocks.P), _compressed(blocks.C)
        self._fixed_diagonal = np.concatenate([P.diagonal(), np.zeros(self.m)])
        self._K = upper_triangle(P, self._fixed_diagonal, C)
        self._diagonal = self._K.indptr[1:] - 1
        self._factors: Any = None

    def _analyse(self) -> None:
        self._factors = SparseFactors(self._K)
        column_counts = self._factors.column_counts
        self._operations = (column_counts**2).sum()
        self.solves_per_factor = self._operations / (4 * column_counts.sum() + 10 * len(column_counts))

    def fills_in(self) -> bool:
        """Say whether the dense normal equations would be factored sooner."""
        dense = dense_operations(self.n, self.m, self.blocks.equalities)
        if self.n * max(self.n, self.m) > checks.MAX_DENSE_ENTRIES / 2:
            return False
        return bool(DENSE_ADVANTAGE * self._operations > dense + 10.0 * MEMORY_COST * self.n * (self.n + self.m))

    def _factor(self, diagonal: Array) -> bool:
        self._whole_diagonal = self._fixed_diagonal + diagonal
        if self._factors is not None:
            return self._factors.refactor(self._whole_diagonal)
        self._K.data[self._diagonal] = self._whole_diagonal
        try:
            self._analyse()
        except ZeroDivisionError:
            return False
        return True

    def _solve_reduced(self, r: Array) -> None:
        self._factors.solve_in_place(r)

    def condition(self) -> float:
        def solve(r: Array) -> Array:
            return self._factors.solve(np.ravel(r).astype(float))

        self._K.data[self._diagonal] = self._whole_diagonal
        norm = abs(self._K + sp.triu(self._K, 1).T).sum(axis=0).max()
        return float(norm * onenormest(LinearOperator(self._K.shape, solve, solve, dtype=float), t=1))
