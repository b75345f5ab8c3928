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
#: No variable is taken to be smaller than this share of the largest, however near zero it is and has been.
_LEAST_SIZE = 1e-8


@dataclass(frozen=True, kw_only=True)
class Noise:
    """The errors of a value and of each entry of its gradient."""

    value: float
    gradient: Array


class Functions(Protocol):
    """The nonlinear part of a program: the objective, then the nonlinear inequalities."""

    def values(self, x: Array) -> Array:
        """Return the values, which are NaN or infinite outside the domain."""

    def jacobian(self, x: Array) -> Array:
        """Return the gradients as rows."""

    def hessian(self, x: Array, weights: Array) -> Matrix:
        """Return the Hessian of the weighted sum of the functions, positive semidefinite."""

    def renew_hessian(self) -> bool:
        """Replace quasi-Newton models that are in doubt, and say whether there were any."""

    def noise(self, x: Array, weights: Array) -> Noise:
        """Return the errors of the weighted sum, as far as finite differences have measured them."""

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
    """The data of a program."""

    functions: Functions
    G: Matrix
    h: Array
    A: Matrix
    b: Array
    lb: Array
    ub: Array
    #: The caller's start, and the size of x that it and the limits suggest.
    x0: Array
    length: float
    #: The functions are evaluated only within this box. It is that of the bounds, unless the start has to lie outside.
    box: tuple[Array, Array]

    @cached_property
    def bounds(self) -> Bounds:
        lower, upper = np.flatnonzero(self.lb > -np.inf), np.flatnonzero(self.ub < np.inf)
        return Bounds(
            index=np.concatenate([lower, upper]),
            sign=np.repeat([-1.0, 1.0], [len(lower), len(upper)]),
            limit=np.concatenate([-self.lb[lower], self.ub[upper]]),
        )

    def at(self, x: Array) -> "Point | None":
        """Evaluate the program at x, moved into the box; or return None if that is outside the functions' domain."""
        x = np.minimum(np.maximum(x, self.box[0]), self.box[1])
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

    @property
    def nonlinear_gradients(self) -> Array:
        return self._jacobian[1:]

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

    @cached_property
    def sizes(self) -> Array:
        """The size of each variable in its own units: the larger of its values here and at the caller's start."""
        return np.maximum(np.maximum(abs(self.x), abs(self.program.x0)), _LEAST_SIZE * self.length)

    @cached_property
    def expected_moves(self) -> Array:
        """How far each variable may have to move. One that starts at 0 tells nothing of its units."""
        return np.where(self.program.x0 != 0, self.sizes, self.length)

    def row_changes(self, moves: Array) -> Array:
        """Return the most that each inequality changes, to first order, if each variable moves so far."""
        return np.concatenate([abs(self.J) @ moves, moves[self.program.bounds.index]])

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

    def noise(self, z: Array) -> Noise:
        """Return the measured errors of the Lagrangian."""
        return self.program.functions.noise(self.x, self.lagrangian_weights(z))

    def relative_violation(self, lengths: Array | float) -> float:
        """Return the largest violation of a constraint, relative to the sizes of its terms.

        A variable near zero counts with a share of its entry in `lengths`.
        """
        A, x = abs(self.program.A), abs(self.x) + SHARE_OF_LARGEST * lengths
        sizes = np.concatenate([abs(self.J) @ x, x[self.program.bounds.index], A @ x])
        violations = np.concatenate([np.maximum(self.c, 0), abs(self.equality_residual)])
        return float((violations / (sizes + TINY)).max(initial=0))
