"""The KKT solver "sparse", which orders the reduced system once and keeps the pattern of its factor."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, onenormest

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.linalg._sparse_ldl import SparseFactors
from regsolve.optimize.kkt._storage import DENSE_ADVANTAGE, MEMORY_COST, dense_operations
from regsolve.optimize.kkt._system import Blocks, ReducedSolver


class SparseLDL(ReducedSolver):
    """Sparse LDL' of the reduced system, which is quasi-definite."""

    name = "sparse"

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        P, C, size = sp.csr_array(blocks.P), sp.csr_array(blocks.C), self.n + self.m
        self._fixed_diagonal = np.concatenate([P.diagonal(), np.zeros(self.m)])
        # A column of the upper triangle is a row of P up to the diagonal, or a row of C; then comes its diagonal entry.
        left = P.indices < np.repeat(np.arange(self.n), np.diff(P.indptr))
        in_P = np.concatenate([[0], np.cumsum(left)])[P.indptr]
        starts = np.concatenate([in_P, in_P[-1] + C.indptr[1:]]) + np.arange(size + 1)
        off_diagonal = np.ones(starts[-1], bool)
        off_diagonal[starts[1:] - 1] = False
        values, rows = np.zeros(starts[-1]), np.repeat(np.arange(size), np.diff(starts))
        values[off_diagonal] = np.concatenate([P.data[left], C.data])
        rows[off_diagonal] = np.concatenate([P.indices[left], C.indices])
        self._K = sp.csc_matrix((values, rows, starts), (size, size))
        self._K.sum_duplicates()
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
        r[:] = self._factors.solve(r)

    def condition(self) -> float:
        def solve(r: Array) -> Array:
            return self._factors.solve(np.ravel(r).astype(float))

        self._K.data[self._diagonal] = self._whole_diagonal
        norm = abs(self._K + sp.triu(self._K, 1).T).sum(axis=0).max()
        return float(norm * onenormest(LinearOperator(self._K.shape, solve, solve, dtype=float), t=1))
