"""Interchangeable solvers of an interior-point method's Newton system, which `_qp_kernels` writes out.

Each factors once for given slacks and multipliers, then solves for any number of right sides. The regularization ρ, δ
makes the system quasi-definite whatever the ranks of P and A.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import LinearOperator, onenormest

from regsolve import _checks as checks
from regsolve._types import Array, Matrix
from regsolve.linalg._cholesky import ldl, nudged_cholesky
from regsolve.linalg._sparse_ldl import SparseFactors
from regsolve.optimize.kkt import _dense_kernels as dense_kernels
from regsolve.optimize.qp import _kernels as kernels
from regsolve.optimize.qp._problem import DENSE_ADVANTAGE, dense_operations

#: Refinement gives up when a round gains less than this factor.
_LEAST_GAIN = 3.0
_MAX_REFINEMENTS = 6
#: Reading a number from memory in a solve takes about as long as this many operations of a dense factorization.
_MEMORY_BOUND = 20
#: G'WG is formed in single precision, twice as fast, if C has this many entries and no s/z is smaller than this.
_WORTH_SINGLE, _LEAST_SLACK_RATIO = 200_000, 1e-4
#: Up to this order, four calls of LAPACK cost more than the arithmetic that they do.
_SMALL_ORDER = 64


@dataclass(frozen=True)
class Blocks:
    """P, the rows C = [A; G] of which the first `equalities` are A, and the bounds sign·x[index] ≤ limit."""

    P: Matrix
    C: Matrix
    equalities: int
    index: Array
    sign: Array

    @cached_property
    def _csr(self) -> Any:
        if not sp.issparse(self.P):
            return None
        return tuple(part for M in (self.P, self.C) for part in (M.data, M.indptr.astype("u4"), M.indices.astype("u4")))

    def products(self, v: Array) -> Array:
        """(Px, C'y, Cx) for v = (x, y, …)."""
        if self._csr is not None:
            return kernels.sparse_products(v, *self._csr)
        return dense_kernels.products(self.P, self.C, v)

    def dense(self, order: int) -> tuple[Array, Array]:
        """P and C as arrays, for a dense factorization of that order."""
        if order**2 > checks.MAX_DENSE_ENTRIES:
            raise ValueError(f"the KKT matrix has order {order}, too large for a dense factorization; use kkt='sparse'")
        remedy = "use kkt='sparse'"
        return checks.densify("P", self.P, remedy), checks.densify("[A; G]", self.C, remedy)


class KKTSolver(ABC):
    """Eliminates ds and the bounds, and leaves the symmetric [[P, C'], [C, 0]] + diagonal to a subclass."""

    name: str
    #: About how many solves take as long as one factorization.
    solves_per_factor = 1.0
    #: Whether a factorization may be a rough one, for refinement to make good.
    may_be_rough = True
    #: Whether to keep to numpy's BLAS; see `linalg._cholesky`.
    beside_numpy = False

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        self.m, self.n = blocks.C.shape

    def factor(self, s: Array, z: Array, rho: float, delta: float) -> bool:
        """Whether the factorization succeeded."""
        self.s, self.z, self.rho, self.delta = s, z, rho, delta
        return self._factor(kernels.reduced_diagonal(s, z, self.blocks.index, self.n, self.m, rho, delta))

    @abstractmethod
    def solve(self, r: Array, r_s: Array) -> tuple[Array, Array]:
        """The step (dx, dy, dz) and ds."""

    def _through_reduced(self, solve: Callable[[Array], Array], r: Array, r_s: Array) -> tuple[Array, Array]:
        state = self.s, self.z, self.blocks.index, self.blocks.sign
        return kernels.expand(solve(kernels.reduce(r, r_s, *state)), r, r_s, *state)

    def refined(
        self, r: Array, step: tuple[Array, Array], good_enough: tuple[float, float]
    ) -> tuple[Array, Array, float]:
        """The step after iterative refinement, and its dual or primal residual as a multiple of what is good enough."""
        blocks, best = self.blocks, np.inf
        dv, ds = trial = step
        for _ in range(_MAX_REFINEMENTS):
            left, dual, primal = kernels.subtract_system(
                r, blocks.products(trial[0]), *trial, blocks.index, blocks.sign, self.rho, self.delta
            )
            error, last = max(dual / good_enough[0], primal / good_enough[1]), best
            if error < best:
                (dv, ds), best = trial, error
            if error <= 1 or not error * _LEAST_GAIN < last:
                break
            correction = self.solve(left, np.zeros(len(ds)))
            trial = dv + correction[0], ds + correction[1]
        return dv, ds, best

    @abstractmethod
    def _factor(self, diagonal: Array) -> bool: ...

    @abstractmethod
    def condition(self) -> float:
        """An estimate of the 1-norm condition number of the matrix last factored."""


class FullLU(KKTSolver):
    """LU with partial pivoting of the whole unsymmetric system, nothing eliminated."""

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
        return _reciprocal(lapack.dgecon(self._lu, self._norm)[0])


class SymmetricLDL(KKTSolver):
    """LDL' of the reduced system, with 2 × 2 pivots."""

    name = "ldl"

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        P, C = blocks.dense(self.n + self.m)
        self._K = np.block([[P, C.T], [C, np.zeros((self.m, self.m))]]).T
        self._own = self._K.diagonal().copy()

    def _factor(self, diagonal: Array) -> bool:
        np.fill_diagonal(self._K, self._own + diagonal)
        if (factors := ldl(self._K)) is not None:
            self._factors = factors
        return factors is not None

    def solve(self, r: Array, r_s: Array) -> tuple[Array, Array]:
        return self._through_reduced(self._factors.solve, r, r_s)

    def condition(self) -> float:
        return _reciprocal(lapack.dsycon(*self._factors, lapack.dlange("1", self._K), lower=1)[0])


class NormalCholesky(KKTSolver):
    """Cholesky of P + G'WG + A'A, then of the Schur complement for the equalities.

    The term A'A is the second equation times A' added to the first. It keeps the matrix well away from singular where
    only equalities hold a variable.
    """

    name = "cholesky"

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        self._P, self._C = blocks.dense(max(self.n, blocks.equalities))
        self._weighted, self._H = np.empty_like(self._C), np.zeros_like(self._P)
        self.solves_per_factor = dense_operations(self.n, self.m, blocks.equalities) / (
            _MEMORY_BOUND * self.n * (self.n + 2 * self.m)
        )

    def _factor(self, diagonal: Array) -> bool:
        p = self.blocks.equalities
        rough = self.may_be_rough and self._C.size >= _WORTH_SINGLE
        rough = rough and bool(np.all(-diagonal[self.n + p :] > _LEAST_SLACK_RATIO))
        weighted = (
            self._weighted.reshape(-1).view(np.float32)[: self._C.size].reshape(self._C.shape)
            if rough
            else self._weighted
        )
        self._weights, used = dense_kernels.normal_terms(self._P, self._C, p, diagonal, self._H, weighted)
        if rough:
            self._H += blas.ssyrk(1.0, weighted[:used].T, lower=1).T
        elif self.beside_numpy:
            self._H += weighted[:used].T @ weighted[:used]
        elif used:
            blas.dsyrk(1.0, self._weighted[:used].T, 1.0, self._H.T, lower=1, overwrite_c=1)
        shift = self.delta / (1 - self.delta)
        if max(self.n, p) <= _SMALL_ORDER:
            positive, U, Y, root = dense_kernels.small_factors(self._H, self._C[:p], shift)
            if positive:
                self._factors = U, Y, root
                return True
        if (primal := nudged_cholesky(self._H.T, beside_numpy=self.beside_numpy)) is None:
            self.may_be_rough = False
            return rough and self._factor(diagonal)
        Y, S = primal.schur_complement(self._C[:p], shift)
        if (schur := nudged_cholesky(S, beside_numpy=self.beside_numpy)) is None:
            return False
        self._factors = primal.L.T, Y, schur.L.T
        return True

    def solve(self, r: Array, r_s: Array) -> tuple[Array, Array]:
        state = self.s, self.z, self.blocks.index, self.blocks.sign
        return dense_kernels.normal_solve(*self._factors, self._C, self._weights, self.delta, r, r_s, *state)

    def condition(self) -> float:
        lower = abs(np.tril(self._H.T))
        norm = (lower.sum(axis=0) + lower.sum(axis=1) - lower.diagonal()).max()
        return _reciprocal(lapack.dpocon(self._factors[0].T, norm, uplo="L")[0])


class SparseLDL(KKTSolver):
    """Sparse LDL' of the reduced system, which is quasi-definite."""

    name = "sparse"

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        P, C, size = sp.csr_array(blocks.P), sp.csr_array(blocks.C), self.n + self.m
        self._own = np.concatenate([P.diagonal(), np.zeros(self.m)])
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
        """Whether the dense normal equations would be factored sooner."""
        dense = dense_operations(self.n, self.m, self.blocks.equalities)
        if self.n * max(self.n, self.m) > checks.MAX_DENSE_ENTRIES / 2:
            return False
        return bool(DENSE_ADVANTAGE * self._operations > dense + 10.0 * _MEMORY_BOUND * self.n * (self.n + self.m))

    def _factor(self, diagonal: Array) -> bool:
        self._whole_diagonal = self._own + diagonal
        if self._factors is not None:
            return self._factors.refactor(self._whole_diagonal)
        self._K.data[self._diagonal] = self._whole_diagonal
        try:
            self._analyse()
        except ZeroDivisionError:
            return False
        return True

    def solve(self, r: Array, r_s: Array) -> tuple[Array, Array]:
        return self._through_reduced(self._factors.solve, r, r_s)

    def condition(self) -> float:
        def solve(r: Array) -> Array:
            return self._factors.solve(np.ravel(r).astype(float))

        self._K.data[self._diagonal] = self._whole_diagonal
        norm = abs(self._K + sp.triu(self._K, 1).T).sum(axis=0).max()
        return float(norm * onenormest(LinearOperator(self._K.shape, solve, solve, dtype=float), t=1))


def _reciprocal(value: float) -> float:
    return 1 / value if value else np.inf


SOLVERS: dict[str, type[KKTSolver]] = {cls.name: cls for cls in (FullLU, SymmetricLDL, NormalCholesky, SparseLDL)}


def factored(
    name: str, blocks: Blocks, s: Array, z: Array, rho: float, delta: float, *, beside_numpy: bool = False
) -> KKTSolver | None:
    """The solver of that name or, for "auto", the one that suits the structure and the fill, with its first factors."""
    if name == "auto" and sp.issparse(blocks.P):
        sparse = SparseLDL(blocks)
        if sparse.factor(s, z, rho, delta) and not sparse.fills_in():
            return sparse
    solver = SOLVERS["cholesky" if name == "auto" else name](blocks)
    solver.beside_numpy, solver.may_be_rough = beside_numpy, not beside_numpy
    return solver if solver.factor(s, z, rho, delta) else None
