"""Newton's method under linear equalities: the direction, and apart from it the control of the step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from regsolve import _checks as checks
from regsolve._types import EPS, TINY, Array, Matrix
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
#: For scaling, a variable in an equality has at least this share of the curvature that is typical of the objective.
_LEAST_CURVATURE = 1e-6
#: The move that doubles the terms of an equality is taken to be at least this share of the size of x.
_SHORTEST_MOVE = 1e-6
#: A sum of a few terms is off by at most about this share of their sizes.
_ROUNDING = 30 * EPS
#: Two values differ by at most this many times their measured noise.
_NOISE_MARGIN = 4.0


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
            return SVD(U=np.zeros((0, 0)), s=np.zeros(0), Vh=A), A.T, scale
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

    def without_drift(self, y: Array) -> Array:
        """Remove from y what dependent rows cancel, which would inflate the terms that residuals are measured against.

        That takes the SVD, so a sparse A is left alone.
        """
        is_dependent = isinstance(self.A, np.ndarray) and len(y) > 1 and len(self.rows) < len(y)
        return self.multipliers(y @ self.A) if is_dependent else y


def unit_diagonal(diagonal: Array, flat: float) -> Array:
    """Return the scaling d that gives d·H·d a unit diagonal. A variable without curvature is given `flat`."""
    return np.where(diagonal > 0, diagonal, flat or 1.0) ** -0.5


def least_curvatures(point: Point, H: Matrix) -> Array:
    """Return the least diagonal by which to scale each variable, which is zero unless it is in an equality.

    A variable with almost no curvature would get so large a unit that rounding in its step broke the equalities.
    """
    A, sizes = abs(point.program.A), point.sizes
    if not A.shape[0]:
        return np.zeros(len(sizes))
    rates = (1 / (A @ sizes + TINY)) @ A
    effect = abs(point.gradient) @ sizes + abs(H.diagonal()) @ sizes**2
    return _LEAST_CURVATURE * effect * np.minimum(rates, 1 / (_SHORTEST_MOVE * point.length)) ** 2


def newton_direction(
    H: Array, gradient: Array, equalities: Equalities, residual: Array, flat: float, least: Array
) -> Array:
    """Minimize dx'H dx/2 + gradient'dx subject to A dx = −residual.

    `flat` and `least` are for scaling, as in `unit_diagonal` and `least_curvatures`.
    """
    restore = equalities.shortest(-residual)
    if equalities.reduce:
        F = equalities.basis
        reduced = F.T @ H @ F
        d = unit_diagonal(reduced.diagonal(), flat)
        return restore + F @ _solve(reduced, (gradient + H @ restore) @ F, F[:0], np.zeros(0), d)
    d = unit_diagonal(np.maximum(H.diagonal(), least), flat)
    return _solve(H, gradient, equalities.rows, equalities.rows @ restore, d)


def _solve(H: Array, gradient: Array, A: Array, b: Array, d: Array) -> Array:
    """Solve the KKT system in the units d."""
    if len(H) == 0:
        return gradient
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
    sizes = point.sizes
    objective = abs(point.f) + abs(point.x) @ abs(point.gradient) + abs(H.diagonal()) @ sizes**2
    constraints = z @ (abs(point.c) + point.row_changes(sizes))
    return _ROUNDING * float(objective + constraints) + _NOISE_MARGIN * point.noise(z).value
