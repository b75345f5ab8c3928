"""The test of the optimality conditions, on the caller's own functions.

Each residual is measured against the sizes of its own terms. Those vanish with x, so each variable also counts with a
share of a length that is natural to it: the move that would change the Lagrangian as much as all variables together
do. That keeps the test the same in any units.
"""

from dataclasses import dataclass

import numpy as np

from regsolve._types import EPS, TINY, Array, Matrix
from regsolve.optimize._monitor import Monitor
from regsolve.optimize.convex._program import SHARE_OF_LARGEST, Point

#: Beyond this many times the size that the start suggests, x counts only with this share, which is its rounding.
_NEAR, _SHARE_IF_FAR = 100.0, 1e-6
#: An objective is off by about this share of its terms, so no step can be seen to gain less.
_ROUNDING = 30 * EPS


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """A point with its multipliers, and its residuals. `error` is at most 1 if they meet the tolerances."""

    point: Point
    y: Array
    z: Array
    primal: float
    dual: float
    gap: float
    error: float
    allowed_gap: float
    #: The length that is natural to each variable.
    lengths: Array | float = 1.0
    #: Whether the constraints hold within the tolerance.
    is_feasible: bool = False
    #: What a Newton step would still gain, as a multiple of the least gain that is worth a step.
    unfinished: float = 0.0
    #: Whether `gap` bounds the distance from the optimal value. Between the barrier method's centres it does not.
    has_gap: bool = True

    @classmethod
    def without_multipliers(cls, point: Point, residual: float) -> "Candidate":
        """Return a point that no iteration produced, with `residual` for all that depends on multipliers."""
        return cls(
            point=point,
            y=np.zeros(len(point.equality_residual)),
            z=np.zeros(len(point.c)),
            primal=point.violation,
            dual=residual,
            gap=residual,
            error=residual,
            allowed_gap=0.0,
        )

    @property
    def is_solution(self) -> bool:
        return self.has_gap and self.error <= 1

    def is_better_than(self, other: "Candidate") -> bool:
        """Compare feasible points by their objectives where those clearly differ, and all others by their errors."""
        fall = other.point.f - self.point.f
        unclear = max(self.allowed_gap, other.allowed_gap) + _ROUNDING * abs(self.point.f)
        return fall > 0 if self.is_feasible and other.is_feasible and abs(fall) > unclear else self.error < other.error

    def log(self, monitor: Monitor, **columns: object) -> None:
        monitor.record(
            lambda: self.point.x,
            fun=self.point.f,
            primal_residual=self.primal,
            dual_residual=self.dual,
            gap=self.gap,
            **columns,
        )


def judge(
    point: Point, y: Array, z: Array, H: Matrix, monitor: Monitor, *, gap: float | None = None, gain: float = 0.0
) -> Candidate:
    """Check the optimality conditions. H is the Lagrangian's Hessian, and `gain` what a Newton step promises.

    The objective's size is the smaller of |f| and |x|'|∇f|, as the first says nothing if a constant is added to f, and
    the second nothing if one is added to x.
    """
    program, x, g, noise = point.program, abs(point.x), point.gradient, point.noise(z)
    residual = abs(g + y @ program.A + point.weighted_gradient(z))
    terms = abs(g) + abs(y) @ abs(program.A) + z[: point.J.shape[0]] @ abs(point.J)
    lengths = _natural_lengths(point, terms, abs(H.diagonal()))
    # A gradient that a relative change of x by rtol explains is small, unless x has run off along a flat valley.
    near = np.minimum(x + SHARE_OF_LARGEST * lengths, _NEAR * program.length)
    sensitivity = abs(H) @ (near + _SHARE_IF_FAR * x)
    linear, quadratic = (lengths * terms).max(), (lengths * sensitivity).max()
    least = SHARE_OF_LARGEST * (linear + SHARE_OF_LARGEST * quadratic)
    allowed = monitor.rtol * (terms + sensitivity + least / lengths) + noise.gradient

    gap = float(z @ abs(point.c)) if gap is None else gap
    floor = least + SHARE_OF_LARGEST * min(quadratic, abs(point.f))
    atol = monitor.atol or np.inf
    allowed_gap = min(monitor.rtol * (min(abs(point.f), x @ abs(g)) + floor), atol) + TINY
    primal, dual = point.violation, float(residual.max())
    infeasibility = point.relative_violation(lengths) / monitor.rtol
    errors = infeasibility, (residual / (allowed + TINY)).max(), gap / allowed_gap
    return Candidate(
        point=point,
        y=y,
        z=z,
        primal=primal,
        dual=dual,
        gap=gap,
        error=float(np.max([*errors, max(primal, dual) / atol])),
        allowed_gap=allowed_gap,
        lengths=lengths,
        is_feasible=infeasibility <= 1 and primal <= atol,
        unfinished=gain / (allowed_gap + noise.value + _ROUNDING * abs(point.f)),
    )


def hidden_gap(solution: Candidate, start: Point, rtol: float) -> float | None:
    """Return what the dual residual may hide of the objective, if that is a large part of its fall from the start.

    Where huge terms cancel in the gradient, a residual that is small beside them can still be worth much over the
    distance that x has come. A fall that is itself only rounding says that the objective was flat on the way.
    """
    point, y, z = solution.point, solution.y, solution.z
    residual = abs(point.gradient + y @ point.program.A + point.weighted_gradient(z)) - point.noise(z).gradient
    distance, fall = abs(point.x - start.x), start.f - point.f
    hidden = float(np.maximum(residual, 0) @ distance)
    if hidden <= np.sqrt(rtol) * (abs(fall) + abs(point.f) + abs(point.gradient) @ distance):
        return None
    return hidden if fall > EPS * abs(point.x) @ (abs(point.hessian(z)) @ abs(point.x)) else None


def _natural_lengths(point: Point, slopes: Array, curvatures: Array) -> Array:
    """Return the move of each variable that has the effect of all `sizes` together, but at most the size of x."""
    effect = slopes @ point.sizes + curvatures @ point.sizes**2
    moves = np.fmin(effect / slopes, np.sqrt(effect / curvatures))
    return np.maximum(np.fmin(moves, point.length), point.sizes)
