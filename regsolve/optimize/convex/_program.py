"""A smooth convex program as the methods see it: min f(x) with c(x) ≤ 0 and Ax = b.

The inequalities c are the nonlinear ones, then the rows Gx − h, then the bounds. Variables with equal bounds are gone.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from regsolve._types import TINY, Array, Matrix
from regsolve.optimize._constraints import stack

#: Where a residual's own terms vanish, it is measured against this share of the largest terms of its kind.
SHARE_OF_LARGEST = 1e-4


class Functions(Protocol):
    """The nonlinear part of a program: the objective, then the nonlinear inequalities."""

    def values(self, x: Array) -> Array:
        """Return the values, which are NaN or infinite outside the domain."""

    def jacobian(self, x: Array) -> Array:
        """Return the gradients as rows."""

    def hessian(self, x: Array, weights: Array) -> Matrix:
        """Return the Hessian of the weighted sum of the functions, positive semidefinite."""

    def gradient_noise(self, x: Array, weights: Array, curvature: Array) -> Array:
        """Return the error that finite differences leave in each entry of the weighted sum's gradient."""

    def is_smooth(self, x: Array) -> bool:
        """Say whether the gradients are finite, which on the edge of the domain they need not be."""


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """The finite bounds, as the inequalities sign·x[index] ≤ limit."""

    index: Array
    sign: Array
    limit: Array


@dataclass(frozen=True, kw_only=True)
class Program:
    """The data of a program. `length` is the size of x that the caller's start and limits suggest."""

    functions: Functions
    G: Matrix
    h: Array
    A: Matrix
    b: Array
    lb: Array
    ub: Array
    length: float

    @cached_property
    def bounds(self) -> Bounds:
        lower, upper = np.flatnonzero(self.lb > -np.inf), np.flatnonzero(self.ub < np.inf)
        return Bounds(
            index=np.concatenate([lower, upper]),
            sign=np.repeat([-1.0, 1.0], [len(lower), len(upper)]),
            limit=np.concatenate([-self.lb[lower], self.ub[upper]]),
        )

    def at(self, x: Array) -> "Point | None":
        """Evaluate the program at x, or return None if x is outside the functions' domain."""
        values, bounds = self.functions.values(x), self.bounds
        if not np.isfinite(values).all():
            return None
        return Point(
            program=self,
            x=x,
            f=float(values[0]),
            c=np.concatenate([values[1:], self.G @ x - self.h, bounds.sign * x[bounds.index] - bounds.limit]),
            equality_residual=self.A @ x - self.b,
            n_nonlinear=len(values) - 1,
        )


@dataclass(frozen=True, kw_only=True)
class Point:
    """A point with the values there, and with derivatives when they are asked for."""

    program: Program
    x: Array
    f: float
    c: Array
    #: Ax − b.
    equality_residual: Array
    #: How many of the inequalities are nonlinear.
    n_nonlinear: int

    @cached_property
    def _jacobian(self) -> Array:
        return self.program.functions.jacobian(self.x)

    @property
    def gradient(self) -> Array:
        return self._jacobian[0]

    @cached_property
    def J(self) -> Matrix:
        """The gradients of the inequalities that are not bounds."""
        return stack([self._jacobian[1:], self.program.G], len(self.x)) if self.n_nonlinear else self.program.G

    @cached_property
    def row_sizes(self) -> Array:
        """The 1-norm of the gradient of each inequality."""
        return np.concatenate([abs(self.J).sum(axis=1), abs(self.program.bounds.sign)])

    @cached_property
    def length(self) -> float:
        """The size of x, or the size that the start suggested if that is larger."""
        return max(float(abs(self.x).max()), self.program.length)

    @property
    def violation(self) -> float:
        """The largest violation of a constraint."""
        return float(np.concatenate([self.c, abs(self.equality_residual)]).max(initial=0))

    def linear_change(self, dx: Array) -> Array:
        """Return the change of all inequalities along dx, to first order."""
        bounds = self.program.bounds
        return np.concatenate([self.J @ dx, bounds.sign * dx[bounds.index]])

    def bound_multipliers(self, z: Array) -> Array:
        """Return the multipliers of the bounds as one signed vector."""
        bounds = self.program.bounds
        return np.bincount(bounds.index, bounds.sign * z[self.J.shape[0] :], len(self.x))

    def weighted_gradient(self, z: Array) -> Array:
        """Return the gradient of z'c."""
        return z[: self.J.shape[0]] @ self.J + self.bound_multipliers(z)

    def lagrangian_weights(self, z: Array) -> Array:
        """Return the weights that the program's `functions` have in the Lagrangian."""
        return np.concatenate([[1.0], z[: self.n_nonlinear]])

    def hessian(self, z: Array) -> Matrix:
        """Return the Hessian of the Lagrangian."""
        return self.program.functions.hessian(self.x, self.lagrangian_weights(z))

    def relative_violation(self) -> float:
        """Return the largest violation of a constraint, relative to the sizes of its terms."""
        A, x = abs(self.program.A), abs(self.x) + SHARE_OF_LARGEST * self.length
        sizes = np.concatenate([abs(self.J) @ x, x[self.program.bounds.index], A @ x])
        violations = np.concatenate([np.maximum(self.c, 0), abs(self.equality_residual)])
        return float((violations / (sizes + TINY)).max(initial=0))
