"""What is assumed of x, as x = center + S w + N z with w small and z free."""

import math
import numbers
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.linalg._svd import adjoint, numerical_rank, svd

SHARED_NULL_VECTOR = (
    "A and the penalty share a null vector, so neither the data nor the penalty determine that part of x; "
    "lower the order of the penalty, or add rows to it that penalize that vector"
)


@dataclass(frozen=True)
class Prior:
    """The smoothing matrix `S`, and an orthonormal basis `N` of what is not penalized."""

    S: Array
    N: Array

    @classmethod
    def smoothing(cls, S: Array) -> "Prior":
        return cls(S, np.zeros((len(S), 0)))

    @classmethod
    def penalty(cls, L: Array) -> "Prior":
        """‖Lx‖ = ‖w‖ for S = V/s from the SVD of L."""
        _, s, Vh = svd(L, full=L.shape[0] < L.shape[1])
        rank = numerical_rank(s, L.shape)
        return cls(adjoint(Vh[:rank]) / s[:rank], adjoint(Vh[rank:]))

    @classmethod
    def derivative(cls, order: int, shape: tuple[int, ...]) -> "Prior":
        """The penalty Σ over the axes of ‖differences of that order along the axis‖², without factoring it whole."""
        if len(shape) == 1:  # Repeated sums undo differences, and polynomials are what they do not see.
            S = np.eye(shape[0], shape[0] - order, -order)
            for _ in range(order):
                S = S.cumsum(axis=0)
            N = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, shape[0]), order - 1))[0]
            return cls(S - N @ (N.T @ S), N)
        axes = [svd(np.diff(np.eye(size), order, axis=0), full=True) for size in shape]
        s2 = reduce(np.add.outer, [np.pad(s, (0, len(Vh) - len(s))) ** 2 for _, s, Vh in axes]).ravel()
        V = reduce(np.kron, [Vh.T for _, _, Vh in axes])
        return cls(V[:, s2 > 0] / np.sqrt(s2[s2 > 0]), V[:, s2 == 0])


@dataclass(frozen=True)
class Regularizer:
    """The caller's `penalty` or `smoothing`, checked but not yet factored: matrix-free routes need only `order`."""

    shape: tuple[int, ...]
    order: int = 0
    L: Any = None
    S: Any = None
    auto: bool = False

    @classmethod
    def parse(cls, penalty: Any, smoothing: Any, shape: tuple[int, ...]) -> "Regularizer":
        n = math.prod(shape)
        if penalty is not None and smoothing is not None:
            raise ValueError("give penalty or smoothing, not both: each says on its own what is assumed of x")
        if isinstance(smoothing, str):
            checks.choice("smoothing", smoothing, ["auto"])
            return cls(shape, auto=True)
        if smoothing is not None:
            S = checks.matrix("smoothing", smoothing).copy()
            if S.shape[0] != n:
                raise ValueError(f"smoothing has shape {S.shape}, but x = S w needs a row for each of the {n} unknowns")
            return cls(shape, S=S)
        if penalty is None:
            return cls(shape)
        if isinstance(penalty, numbers.Number | str):
            if not isinstance(penalty, numbers.Integral):
                raise TypeError(
                    f"penalty must be a matrix or the order of a derivative, not {penalty!r}; its weight is lam"
                )
            order = checks.count("penalty", penalty)
            if order >= max(shape):
                raise ValueError(
                    f"penalty={order} needs more than {order} points along an axis, but the grid is {shape}"
                )
            return cls(shape, order)
        L = checks.matrix("penalty", penalty)
        if L.shape[1] != n:
            raise ValueError(f"penalty has shape {L.shape}, but needs a column for each of the {n} unknowns")
        return cls(shape, L=L)

    @property
    def is_plain(self) -> bool:
        return not (self.order or self.auto) and self.L is None and self.S is None

    def prior(self) -> Prior | None:
        if self.L is not None:
            return Prior.penalty(checks.densify("penalty", self.L))
        if self.S is not None:
            return Prior.smoothing(checks.densify("smoothing", self.S))
        return Prior.derivative(self.order, self.shape) if self.order else None
