"""Golub–Kahan bidiagonalization, A V = U B with U e₁ = b/‖b‖, in memory that does not grow with the steps.

Only the first vectors are kept, to orthogonalize against: the largest singular values converge first, and are the ones
that rounding would bring back as copies. Later copies delay convergence but do not spoil it. Where a spectrum is dense
nothing converges for a long time, so a new vector is orthogonalized only once a random sum of the kept ones shows the
need. The vectors that were not kept are generated a second time when x is wanted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from regsolve._types import EPS, TINY, Array
from regsolve.linalg._svd import SVD, column_norms, svd

#: A new direction this short beside the norm of A is rounding: the Krylov space is exhausted.
_EXHAUSTED = 30 * EPS
#: A vector is orthogonalized if its overlap with the kept ones is estimated above this, a little over rounding.
_OVERLAP = 1e-13
#: Projecting leaves a vector orthogonal to rounding if at least this share of its length survives.
_SURVIVING = 0.5
#: Between this and its reciprocal, a length can be computed from its square.
_SAFE_LENGTH = 1e140


@dataclass(frozen=True)
class Products:
    """A matrix, known by its products with vectors."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    shape: tuple[int, int]

    def after(self, first: "Products") -> "Products":
        """Return the product of this matrix with the one that is applied `first`."""
        return Products(
            forward=lambda x: self.forward(first.forward(x)),
            backward=lambda y: first.backward(self.backward(y)),
            shape=(self.shape[0], first.shape[1]),
        )


def _length(vector: Array) -> float:
    with np.errstate(over="ignore"):
        length = float(np.linalg.norm(vector))
    return length if 1 / _SAFE_LENGTH < length < _SAFE_LENGTH else float(column_norms(vector))


class _Kept:
    """The first so many vectors of an orthonormal sequence."""

    def __init__(self, capacity: int, size: int, dtype: np.dtype) -> None:
        self.vectors, self.used = np.empty((capacity, size), dtype), 0
        self._weights = np.random.default_rng(0).standard_normal(capacity)
        self._random_sum = np.zeros(size if capacity else 0, dtype)

    def continued_by(self, vector: Array) -> tuple[Array, float]:
        """Return the direction and length of what the vector adds to the kept ones. Keep it if there is room."""
        length = _length(vector)
        if self.used and abs(np.vdot(self._random_sum, vector)) > _OVERLAP * length:
            vector, length = self._orthogonalized(vector, length)
        reciprocal = 1 / max(length, TINY)
        if self.used == len(self.vectors):
            return vector * reciprocal, length
        direction = np.multiply(vector, reciprocal, out=self.vectors[self.used])
        self._random_sum += self._weights[self.used] * direction
        self.used += 1
        return direction, length

    def _orthogonalized(self, vector: Array, length: float) -> tuple[Array, float]:
        """Twice is enough (Kahan and Parlett): what mostly cancels a second time lay in the span, and is 0."""
        kept = self.vectors[: self.used]
        for _ in range(2):
            vector = vector - (kept @ vector.conj()).conj() @ kept
            before, length = length, _length(vector)
            if length >= _SURVIVING * before:
                return vector, length
        return np.zeros_like(vector), 0.0


class _State(NamedTuple):
    """The last vectors of the recurrence, and the length that u had."""

    u: Array
    v: Array
    beta: float


class Projection(NamedTuple):
    """The SVD of B, the coefficients of b `along` its left vectors, and the squared norm of the `rest` of b.

    Those are the nodes and weights of a Gauss–Radau rule for b'g(AA')b, for any function g.
    """

    factors: SVD
    along: Array
    rest: float


class Bidiagonalization:
    """The process from `b`, which keeps about `memory` numbers at most. `entries` holds each αₖ and βₖ₊₁."""

    def __init__(self, A: Products, b: Array, memory: int) -> None:
        (m, n), everything = A.shape, min(A.shape) + 1
        # Orthogonal right vectors keep B accurate. If all fit, the left ones are kept too, for an exact end.
        all_fit = everything * (m + n) <= memory
        self._left = _Kept(everything if all_fit else 0, m, b.dtype)
        self._right = _Kept(int(np.clip(memory // n, 1, everything)), n, b.dtype)
        u, self._size = self._left.continued_by(b)
        self._state = self._after_kept = _State(u=u, v=np.zeros(n, b.dtype), beta=0.0)
        self._A, self._norm, self._is_exhausted = A, 0.0, False
        self._projection: tuple[int, Projection] | None = None
        self.entries: list[tuple[float, float]] = []

    def _next_v(self, state: _State) -> tuple[Array, float]:
        return self._right.continued_by(self._A.backward(state.u) - state.beta * state.v)

    def _next_state(self, state: _State, v: Array, alpha: float) -> _State:
        u, beta = self._left.continued_by(self._A.forward(v) - alpha * state.u)
        return _State(u=u, v=v, beta=beta)

    def grow_to(self, steps: int) -> None:
        while len(self.entries) < steps and not self._is_exhausted:
            v, alpha = self._next_v(self._state)
            if alpha <= _EXHAUSTED * self._norm:
                self._is_exhausted = True
                return
            self._state = self._next_state(self._state, v, alpha)
            self._norm = max(self._norm, alpha, self._state.beta)
            self._is_exhausted = self._state.beta <= _EXHAUSTED * self._norm
            self.entries.append((alpha, 0.0 if self._is_exhausted else self._state.beta))
            if len(self.entries) <= len(self._right.vectors):
                self._after_kept = self._state

    def projected(self) -> Projection:
        if self._projection is None or self._projection[0] != len(self.entries):
            self._projection = len(self.entries), self._project()
        return self._projection[1]

    def _project(self) -> Projection:
        if (k := len(self.entries)) == 0:
            empty = SVD(U=np.zeros((1, 0)), s=np.zeros(0), Vh=np.zeros((0, 0)))
            return Projection(factors=empty, along=np.zeros(0), rest=self._size**2)
        B = np.zeros((k + 1, k))
        B[np.arange(k), np.arange(k)], B[np.arange(1, k + 1), np.arange(k)] = np.transpose(self.entries)
        factors = svd(B, full=True)
        rank = int(np.count_nonzero(factors.s > _EXHAUSTED * factors.s[0]))
        along = self._size * factors.U[0]
        return Projection(factors=factors.leading(rank), along=along[:rank], rest=float(along[rank:] @ along[rank:]))

    def combine(self, y: Array) -> Array:
        """Return Vy."""
        kept = min(len(y), len(self._right.vectors))
        x, state = y[:kept] @ self._right.vectors[:kept], self._after_kept
        for weight in y[kept:]:
            v, alpha = self._next_v(state)
            x += weight * v
            state = self._next_state(state, v, alpha)
        return x
