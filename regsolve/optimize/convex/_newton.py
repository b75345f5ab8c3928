"""Newton's method under linear equalities: the direction, and apart from it the control of the step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from regsolve import _checks as checks
from regsolve._types import EPS, Array, Matrix
from regsolve.linalg._cholesky import shifted_cholesky
from regsolve.linalg._svd import SVD, adjoint, column_norms, numerical_rank, power_of_two, svd
from regsolve.optimize.convex._program import Point
from regsolve.optimize.kkt._solve_kkt import Elimination, solve_clean_kkt

#: The δ of H + δI, on a Hessian scaled to a unit diagonal: a few roundings, and more if that does not suffice.
SHIFTS = (1e-14, 1e-11, 1e-8, 1e-5)
#: Armijo's share of the predicted decrease.
SUFFICIENT = 1e-4
#: No step is longer than this many times the size of x. Without curvature, Newton's step has no length of its own.
_LONGEST = 100.0
MAX_HALVINGS = 60
#: A sum of a few terms is off by at most about this share of their sizes.
_ROUNDING = 30 * EPS


@dataclass(frozen=True, kw_only=True)
class Equalities:
    """Ax = b with its dependent rows sorted out. With `reduce`, steps are taken in a basis of the null space."""

    A: Matrix
    reduce: bool

    @classmethod
    def of(cls, A: Matrix, how: str) -> "Equalities":
        """Decide whether to reduce. That costs a product F'HF in every step, which pays once half of x is fixed."""
        rows, n = A.shape
        pays = isinstance(A, np.ndarray) and 2 * rows >= n
        return cls(A=A, reduce=rows > 0 and (how == "reduce" or (how == "auto" and pays)))

    @cached_property
    def _factors(self) -> tuple[SVD, Array, Array]:
        A = checks.densify("the matrix of the equalities", self.A)
        scale = power_of_two(column_norms(A.T))
        if len(A) == 0:
            return SVD(np.zeros((0, 0)), np.zeros(0), A), A.T, scale
        factors = svd(A / scale[:, None], full=self.reduce and len(A) < A.shape[1])
        rank = numerical_rank(factors.s, A.shape)
        return factors.leading(rank), adjoint(factors.Vh[rank:]), scale

    @property
    def rows(self) -> Array:
        """An orthonormal basis of the rows of A."""
        return self._factors[0].Vh

    @property
    def basis(self) -> Array:
        """An orthonormal basis of the null space of A."""
        return self._factors[1]

    def shortest(self, change: Array) -> Array:
        """Return the shortest dx with A dx = change."""
        (U, s, Vh), _, scale = self._factors
        return (change / scale @ U / s) @ Vh

    def multipliers(self, gradient: Array) -> Array:
        """Return the y for which A'y is closest to `gradient`."""
        (U, s, Vh), _, scale = self._factors
        return U @ (Vh @ gradient / s) / scale


def unit_diagonal(diagonal: Array, flat: float) -> Array:
    """Return the scaling d that gives d·H·d a unit diagonal. A variable without curvature is given `flat`."""
    return np.where(diagonal > 0, diagonal, flat or 1.0) ** -0.5


def newton_direction(H: Array, gradient: Array, equalities: Equalities, residual: Array, flat: float) -> Array:
    """Minimize dx'H dx/2 + gradient'dx subject to A dx = −residual."""
    restore = equalities.shortest(-residual)
    if equalities.reduce:
        F = equalities.basis
        return restore + F @ _solve(F.T @ H @ F, (gradient + H @ restore) @ F, F[:0], np.zeros(0), flat)
    return _solve(H, gradient, equalities.rows, equalities.rows @ restore, flat)


def _solve(H: Array, gradient: Array, A: Array, b: Array, flat: float) -> Array:
    if len(H) == 0:
        return gradient
    d = unit_diagonal(H.diagonal(), flat)
    size = column_norms((A * d).T)
    M, B, f, g = H * np.outer(d, d), A * d / size[:, None], -gradient * d, b / size
    augmented = M + B.T @ B
    factors = next(filter(None, (shifted_cholesky(augmented, delta) for delta in SHIFTS)), None)
    M[np.diag_indices_from(M)] += SHIFTS[-1] if factors is None else factors.shift
    elimination = None if factors is None else Elimination.factor(factors, B, 1.0)
    found = None if elimination is None else elimination.refined(M, f, g)
    return d * (solve_clean_kkt(M, B, -f, g).x if found is None else found[0])


def backtrack(
    point: Point,
    dx: Array,
    step: float,
    slope: float,
    noise: float,
    increase: Callable[[Point, float], float],
    *,
    tries: int = MAX_HALVINGS,
    correction: Array | float = 0.0,
) -> tuple[Point, float] | None:
    """Halve the step until it stays in the domain and a merit function falls as its `slope` promises.

    `increase(trial, step)` is the change of the merit; one under `noise` cannot be told from none. A second-order
    `correction` makes the path the arc x + step·dx + step²·correction.
    """
    step = min(step, _LONGEST * point.length / max(abs(dx).max(), EPS * point.length))
    for _ in range(tries):
        trial = point.program.at(point.x + step * dx + step**2 * correction)
        if trial is not None and increase(trial, step) <= SUFFICIENT * step * min(slope, 0) + noise:
            return trial, step
        step /= 2
    return None


def merit_noise(point: Point, z: Array, H: Matrix) -> float:
    """Estimate the rounding error of the objective and of z'c."""
    x = abs(point.x)
    terms = abs(point.f) + x @ abs(point.gradient) + abs(H.diagonal()).sum() * point.length**2
    return _ROUNDING * float(terms + z @ point.row_sizes * x.max() + z @ abs(point.c))
