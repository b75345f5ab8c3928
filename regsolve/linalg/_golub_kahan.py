"""Golub–Kahan bidiagonalization, A V = U B with U e₁ = b/‖b‖, in memory that does not grow with the steps.

Only the first vectors are kept, to orthogonalize against: the largest singular values converge first, and are the ones
that rounding would bring back as copies. Later copies delay convergence but do not spoil it. V is generated a second
time when x is wanted.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from regsolve._types import EPS, Array
from regsolve.linalg._svd import SVD, column_norms, svd

#: A new direction this short beside the norm of A is rounding: the Krylov space is exhausted.
_EXHAUSTED = 30 * EPS


@dataclass(frozen=True)
class Products:
    """A matrix, known by its products with vectors."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    shape: tuple[int, int]


class _Kept:
    def __init__(self, count: int) -> None:
        self.count, self.used = count, 0

    def orthonormalize(self, vector: Array) -> tuple[Array, float]:
        if self.used == 0:
            self.vectors = np.empty((self.count, len(vector)), vector.dtype)
        kept = self.vectors[: self.used]
        vector = vector - (kept @ vector.conj()).conj() @ kept
        size = float(np.linalg.norm(vector))
        size = size if 1e-140 < size < 1e140 else float(column_norms(vector))
        vector /= size or 1
        if self.used < self.count:
            self.vectors[self.used] = vector
            self.used += 1
        return vector, size


def _steps(A: Products, b: Array, memory: int) -> Iterator[tuple[float, float, Array]]:
    """αₖ, βₖ₊₁ and vₖ. At most `memory` numbers are kept."""
    count = int(np.clip(memory // sum(A.shape), 1, min(A.shape) + 1))
    left, right = _Kept(count), _Kept(count)
    (u, beta), v, norm = left.orthonormalize(b), np.zeros(A.shape[1]), 0.0
    while True:
        v, alpha = right.orthonormalize(A.backward(u) - beta * v)
        if alpha <= _EXHAUSTED * norm:
            return
        u, beta = left.orthonormalize(A.forward(v) - alpha * u)
        norm = max(norm, alpha, beta)
        yield alpha, beta * (beta > _EXHAUSTED * norm), v
        if beta <= _EXHAUSTED * norm:
            return


@dataclass
class Bidiagonalization:
    A: Products
    b: Array
    memory: int
    entries: list[tuple[float, float]] = field(default_factory=list)
    exhausted: bool = False

    def __post_init__(self) -> None:
        self._steps = _steps(self.A, self.b, self.memory)

    def grow_to(self, steps: int) -> None:
        while len(self.entries) < steps and not self.exhausted:
            if (step := next(self._steps, None)) is None:
                self.exhausted = True
            else:
                self.entries.append(step[:2])

    def projected(self) -> tuple[SVD, Array, float]:
        """The SVD of B; the coefficients of b along its left vectors; and the squared norm of what is left of b.

        Those are the nodes and weights of a Gauss–Radau rule for b'g(AA')b, for any function g.
        """
        k, size = len(self.entries), float(column_norms(self.b))
        if k == 0:
            return SVD(np.zeros((1, 0)), np.zeros(0), np.zeros((0, 0))), np.zeros(0), size**2
        B = np.zeros((k + 1, k))
        B[np.arange(k), np.arange(k)], B[np.arange(1, k + 1), np.arange(k)] = np.transpose(self.entries)
        factors = svd(B, full=True)
        rank = int(np.count_nonzero(factors.s > _EXHAUSTED * factors.s[0]))
        along = size * factors.U[0]
        return factors.leading(rank), along[:rank], float(along[rank:] @ along[rank:])

    def combine(self, y: Array) -> Array:
        """V y."""
        x = np.zeros(self.A.shape[1], self.b.dtype)
        for weight, (_, _, v) in zip(y, _steps(self.A, self.b, self.memory), strict=False):
            x += weight * v
        return x
