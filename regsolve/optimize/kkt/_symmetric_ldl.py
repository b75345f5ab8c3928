"""The KKT solver "ldl", for dense problems that are too ill-conditioned for the normal equations."""

import numpy as np
from scipy.linalg import lapack

from regsolve._types import Array
from regsolve.linalg._cholesky import ldl
from regsolve.optimize.kkt._system import Blocks, ReducedSolver, condition_number


class SymmetricLDL(ReducedSolver):
    """LDL' of the reduced system, with 2 × 2 pivots."""

    name = "ldl"

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        P, C = blocks.dense(self.n + self.m)
        self._K = np.block([[P, C.T], [C, np.zeros((self.m, self.m))]]).T
        self._fixed_diagonal = self._K.diagonal().copy()

    def _factor(self, diagonal: Array) -> bool:
        np.fill_diagonal(self._K, self._fixed_diagonal + diagonal)
        if (factors := ldl(self._K)) is not None:
            self._factors = factors
        return factors is not None

    def _solve_reduced(self, r: Array) -> None:
        r[:] = self._factors.solve(r)

    def condition(self) -> float:
        return condition_number(lapack.dsycon(*self._factors, lapack.dlange("1", self._K), lower=1)[0])
