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
#: A chunk has at least so many outcomes, and it takes so many chunks to make threads worth starting.
_LEAST_OUTCOMES, _WORTH_THREADS = 1024, 4


def joined(blocks: Sequence[Matrix], n: int) -> Matrix:
    return blocks[0] if len(blocks) == 1 else stack(list(blocks), n)


def parse_limits(lb: Any, ub: Any, n: int) -> tuple[Array, Array]:
    """Return the bounds on the probabilities, both empty if there are none."""
    if lb is None and ub is None:
        return np.zeros(0), np.zeros(0)
    return np.maximum(checks.bound("lb", lb, n, -np.inf), 0), checks.bound("ub", ub, n, np.inf)


class Sums(NamedTuple):
    """Over outcomes: the terms of the Lagrangian, Σ x c, Σ x|c| and the Hessian Σ w cc'."""

    total: float
    moments: Array
    spread: Array
    H: Array


@dataclass(frozen=True, kw_only=True)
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
        """Build a chunk from its own blocks of rows, and its part of a prior that sums to `total`."""
        n = len(p)
        lb, ub = parse_limits(lb, ub, n)
        p = np.divide(p, total, dtype=float)
        return cls(A=joined(A, n), G=joined(G, n), offset=0, first=first, targets=targets, p=p, lb=lb, ub=ub)

    def subset(self, chosen: Array) -> "Chunk":
        """Return a copy with only some of the outcomes."""
        A, G = (M[:, self.offset + chosen] for M in (self.A, self.G))
        lb, ub = (self.lb[chosen], self.ub[chosen]) if self.lb.size else (self.lb, self.ub)
        return Chunk(A=A, G=G, offset=0, first=0, targets=self.targets, p=self.p[chosen], lb=lb, ub=ub)

    def _window(self, M: Matrix) -> Matrix:
        return M[:, self.offset : self.offset + len(self.p)]

    def _dense(self) -> tuple[Array, Array, int, Array]:
        """Return the leading arguments of the dense kernels. Other layouts are converted a chunk at a time."""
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

    def probabilities(self, lam: Array, entropy: bool, cutoff: float) -> Array:
        return self.respond(self.total_prices(lam), entropy, cutoff)[1]

    def respond(self, u: Array, entropy: bool, cutoff: float) -> tuple[float, Array, Array]:
        x, w = np.empty((2, len(u)))
        return kernels.respond(u, self.p, self.lb, self.ub, entropy, cutoff, x, w), x, w

    def sums(self, lam: Array, entropy: bool, cutoff: float) -> Sums:
        if not self._is_sparse:
            return Sums(
                *kernels.dense_pass(*self._dense(), self.p, self.frozen, self.lb, self.ub, lam, entropy, cutoff)
            )
        # Centring would fill the matrix in, so it is done to the sums.
        total, x, w = self.respond(self.total_prices(lam), entropy, cutoff)
        C = sp.csr_array(sp.vstack([self._rows(), np.ones((1, len(x)))]))
        centre = np.eye(len(lam))
        centre[:-1, -1] = -self.targets
        return Sums(
            total=total,
            moments=centre @ (C @ x),
            spread=abs(centre) @ (abs(C) @ x),
            H=centre @ (C.multiply(w) @ C.T).toarray() @ centre.T,
        )

    def limits(self, entropy: bool) -> tuple[Array, Array]:
        """Return the least and most probability of each outcome. The entropy allows none where the prior has none."""
        lb, ub = (self.lb, np.minimum(self.ub, 1)) if self.lb.size else (np.zeros(len(self.p)), np.ones(len(self.p)))
        return lb, np.where(self.p > 0, ub, 0) if entropy else ub

    def without(self, excluded: Array) -> "Chunk":
        """Return the chunk with some outcomes held at probability zero."""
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
        size = len(p) if sparse else max(_CHUNK_ENTRIES // (len(targets) + 1), _LEAST_OUTCOMES)
        parts = (slice(j, j + size) for j in range(0, len(p), size))
        return cls(
            [
                Chunk(
                    A=A, G=G, offset=part.start, first=part.start, targets=targets, p=p[part], lb=lb[part], ub=ub[part]
                )
                for part in parts
            ]
        )

    @property
    def size(self) -> int:
        return sum(len(chunk.p) for chunk in self.chunks)

    def map(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        def apply(chunk: Chunk) -> T:
            with np.errstate(all="ignore"):
                return function(chunk, *arguments)

        if len(self.chunks) < _WORTH_THREADS:
            return [apply(chunk) for chunk in self.chunks]
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        with ThreadPoolExecutor(cores) as pool:
            return list(pool.map(apply, self.chunks))

    def transformed(self, function: Callable[..., Chunk], *arguments: Any) -> "Outcomes":
        return Outcomes(self.map(function, *arguments))

    def vector(self, function: Callable[..., Array], *arguments: Any) -> Any:
        """Return the value that `function` gives each outcome."""
        return np.concatenate(self.map(function, *arguments))

    def zeros(self) -> Any:
        return np.zeros(self.size)

    def sums(self, lam: Array, entropy: bool, cutoff: float) -> Sums:
        if len(self.chunks) == 1:
            return self.map(Chunk.sums, lam, entropy, cutoff)[0]
        return Sums(*(np.sum(part, axis=0) for part in zip(*self.map(Chunk.sums, lam, entropy, cutoff), strict=True)))
