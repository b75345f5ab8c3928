"""The KKT solver "lu", which eliminates nothing."""

import numpy as np
from scipy.linalg import lapack

from regsolve._types import Array
from regsolve.optimize.kkt._system import KKTSolver, condition_number


class FullLU(KKTSolver):
    """LU with partial pivoting of the whole unsymmetric system."""

    name = "lu"

    def _factor(self, diagonal: Array) -> bool:
        blocks, n, m, k = self.blocks, self.n, self.m, len(self.s)
        size = n + blocks.equalities + k
        P, C = blocks.dense(size + k)
        K = np.zeros((size + k, size + k), order="F")
        K[:n, :n], K[n : n + m, :n], K[:n, n : n + m] = P, C, C.T
        rows, bounds, z, s = np.arange(n + m), np.arange(n + m, size), np.arange(size - k, size), size + np.arange(k)
        K[rows, rows] += np.repeat([self.rho, -self.delta], [n, m])
        K[bounds, blocks.index] = K[blocks.index, bounds] = blocks.sign
        # Pivoting needs rows of one size, so a large slack's row and step are measured in units of that slack.
        self._unit = np.maximum(self.s, 1)
        weight = 1 / (self.s + self.z * self._unit)
        self._row_scale = np.concatenate([np.ones(size - k), 1 / self._unit, weight])
        K[size - k : size, :size] /= self._unit[:, None]
        K[z, s], K[s, z], K[s, s] = 1, self.s * weight, self.z * self._unit * weight
        self._norm = lapack.dlange("1", K)
        self._lu, self._pivots, info = lapack.dgetrf(K, overwrite_a=True)
        return bool(info == 0)

    def solve(self, r: Array, r_s: Array) -> tuple[Array, Array]:
        step = lapack.dgetrs(self._lu, self._pivots, np.concatenate([r, r_s]) * self._row_scale)[0]
        dv, ds = step[: len(r)], step[len(r) :] * self._unit
        # Of each pair, the smaller is swamped by the rounding of the larger, and is taken from its own equation.
        s, z, dz = self.s, self.z, dv[len(r) - len(ds) :]
        dz[:], ds[:] = np.where(s > z, (r_s - z * ds) / s, dz), np.where(s > z, ds, (r_s - s * dz) / z)
        return dv, ds

    def condition(self) -> float:
        return condition_number(lapack.dgecon(self._lu, self._norm)[0])
