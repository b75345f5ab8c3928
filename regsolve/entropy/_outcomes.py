"""The outcomes in chunks, and what is computed on each. The solver sees only sums over chunks."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from regsolve import _checks as checks
from regsolve._types import Array, Matrix
from regsolve.entropy import _kernels as kernels
from regsolve.optimize._constraints import stack

T = TypeVar("T")
#: Numbers in a chunk of the constraint matrix. It is fixed, so that sums do not depend on the number of threads.
_CHUNK_ENTRIES = 2**19


def joined(blocks: Sequence[Matrix], n: int) -> Matrix:
    return blocks[0] if len(blocks) == 1 else stack(list(blocks), n)


def parse_limits(lb: Any, ub: Any, n: int) -> tuple[Array, Array]:
    """Both empty if there are no bounds."""
    if lb is None and ub is None:
        return np.zeros(0), np.zeros(0)
    return np.maximum(checks.bound("lb", lb, n, -np.inf), 0), checks.bound("ub", ub, n, np.inf)


class Sums(NamedTuple):
    """Over outcomes: the terms of the Lagrangian, Σ x c, Σ x|c| and the Hessian Σ w cc'."""

    total: float
    moments: Array
    spread: Array
    H: Array


@dataclass(frozen=True)
class Chunk:
    """The outcomes from number `first` on. They are the columns of A and G from `offset` on, which spares copies.

    `lb` and `ub` are empty if there are no bounds, and `frozen` if no part of the prices has been frozen.
    """

    A: Matrix
    G: Matrix
    offset: int
    first: int
    targets: Array
    p: Array
    lb: Array
    ub: Array
    frozen: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def gathered(
        cls,
        A: Sequence[Array],
        G: Sequence[Array],
        first: int,
        p: Array,
        lb: Any,
        ub: Any,
        targets: Array,
        total: float,
    ) -> "Chunk":
        """From its own blocks of rows, and its part of a prior that sums to `total`."""
        return cls(
            joined(A, len(p)),
            joined(G, len(p)),
            0,
            first,
            targets,
            np.divide(p, total, dtype=float),
            *parse_limits(lb, ub, len(p)),
        )

    def _window(self, M: Matrix) -> Matrix:
        return M[:, self.offset : self.offset + len(self.p)]

    def _dense(self) -> tuple[Array, Array, int, Array]:
        """The leading arguments of the dense kernels. Other layouts and precisions are converted a chunk at a time."""
        if all(M.dtype == float and M.flags.c_contiguous and M.flags.writeable for M in (self.A, self.G)):
            return self.A, self.G, self.offset, self.targets
        return (
            np.array(self._window(self.A), float, order="C"),
            np.array(self._window(self.G), float, order="C"),
            0,
            self.targets,
        )

    def _rows(self) -> Matrix:
        return stack([self._window(self.A), self._window(self.G)], len(self.p))

    @property
    def _is_sparse(self) -> bool:
        return sp.issparse(self.A) or sp.issparse(self.G)

    def prices(self, lam: Array) -> Array:
        if self._is_sparse:
            return lam[:-1] @ self._rows() + (lam[-1] - lam[:-1] @ self.targets)
        return kernels.dense_prices(*self._dense(), lam, len(self.p))

    def total_prices(self, lam: Array) -> Array:
        return self.prices(lam) + self.frozen if self.frozen.size else self.prices(lam)

    def frozen_at(self, lam: Array) -> "Chunk":
        return replace(self, frozen=self.total_prices(lam))

    def probabilities(self, lam: Array, entropy: bool, knee: float) -> Array:
        return self.respond(self.total_prices(lam), entropy, knee)[1]

    def respond(self, u: Array, entropy: bool, knee: float) -> tuple[float, Array, Array]:
        x, w = np.empty((2, len(u)))
        return kernels.respond(u, self.p, self.lb, self.ub, entropy, knee, x, w), x, w

    def sums(self, lam: Array, entropy: bool, knee: float) -> Sums:
        if not self._is_sparse:
            return Sums(*kernels.dense_pass(*self._dense(), self.p, self.frozen, self.lb, self.ub, lam, entropy, knee))
        # Centring would fill the matrix in, so it is done to the sums.
        total, x, w = self.respond(self.total_prices(lam), entropy, knee)
        C = sp.csr_array(sp.vstack([self._rows(), np.ones((1, len(x)))]))
        centre = np.eye(len(lam))
        centre[:-1, -1] = -self.targets
        return Sums(
            total, centre @ (C @ x), abs(centre) @ (abs(C) @ x), centre @ (C.multiply(w) @ C.T).toarray() @ centre.T
        )

    def limits(self, entropy: bool) -> tuple[Array, Array]:
        """The least and the most probability of each outcome; the entropy allows none where the prior has none."""
        lb, ub = (self.lb, np.minimum(self.ub, 1)) if self.lb.size else (np.zeros(len(self.p)), np.ones(len(self.p)))
        return lb, np.where(self.p > 0, ub, 0) if entropy else ub

    def without(self, excluded: Array) -> "Chunk":
        """With some outcomes held at probability zero."""
        lb, ub = (self.lb, self.ub) if self.lb.size else (np.zeros(len(self.p)), np.full(len(self.p), np.inf))
        return replace(
            self, p=np.where(excluded, 0.0, self.p), lb=lb, ub=np.where(excluded, 0.0, ub), frozen=np.zeros(0)
        )


@dataclass(frozen=True)
class Outcomes:
    """Chunks in memory. The kernels release the interpreter's lock, so threads share the passes."""

    chunks: list[Any]

    @classmethod
    def split(cls, A: Matrix, G: Matrix, targets: Array, p: Array, lb: Array, ub: Array) -> "Outcomes":
        sparse = sp.issparse(A) or sp.issparse(G)
        size = len(p) if sparse else max(_CHUNK_ENTRIES // (len(targets) + 1), 1024)
        return cls(
            [Chunk(A, G, j, j, targets, *(v[j : j + size] for v in (p, lb, ub))) for j in range(0, len(p), size)]
        )

    def map(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        def apply(chunk: Chunk) -> T:
            with np.errstate(all="ignore"):
                return function(chunk, *arguments)

        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        if len(self.chunks) < 4:
            return [apply(chunk) for chunk in self.chunks]
        with ThreadPoolExecutor(cores) as pool:
            return list(pool.map(apply, self.chunks))

    def transformed(self, function: Callable[..., Chunk], *arguments: Any) -> "Outcomes":
        return Outcomes(self.map(function, *arguments))

    def vector(self, function: Callable[..., Array], *arguments: Any) -> Any:
        """A value for each outcome."""
        return np.concatenate(self.map(function, *arguments))

    def zeros(self) -> Any:
        return np.zeros(sum(len(chunk.p) for chunk in self.chunks))

    def sums(self, lam: Array, entropy: bool, knee: float) -> Sums:
        return Sums(*(np.sum(part, axis=0) for part in zip(*self.map(Chunk.sums, lam, entropy, knee), strict=True)))
