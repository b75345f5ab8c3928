"""The test of the optimality conditions, on the caller's own functions."""

from dataclasses import dataclass

import numpy as np

from regsolve._types import TINY, Array, Matrix
from regsolve.optimize._monitor import Monitor
from regsolve.optimize.convex._program import SHARE_OF_LARGEST, Point

#: Beyond this many times the size that the start suggests, x counts only with this share, which is its rounding.
_NEAR, _SHARE_IF_FAR = 100.0, 1e-6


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

    def log(self, monitor: Monitor, **columns: object) -> None:
        monitor.record(
            lambda: self.point.x,
            fun=self.point.f,
            primal_residual=self.primal,
            dual_residual=self.dual,
            gap=self.gap,
            **columns,
        )


def judge(point: Point, y: Array, z: Array, H: Matrix, monitor: Monitor, gap: float | None = None) -> Candidate:
    """Check the optimality conditions, each relative to the sizes of its own terms. H is the Lagrangian's Hessian.

    The objective's size is the smaller of |f| and |x|'|∇f|, as the first says nothing if a constant is added to f, and
    the second nothing if one is added to x.
    """
    program, x, g, length = point.program, abs(point.x), point.gradient, point.length
    residual = abs(g + y @ program.A + point.weighted_gradient(z))
    terms = abs(g) + abs(y) @ abs(program.A) + z[: point.J.shape[0]] @ abs(point.J)
    # A gradient that a relative change of x by rtol explains is small, unless x has run off along a flat valley.
    near = np.minimum(x + SHARE_OF_LARGEST * length, _NEAR * program.length)
    sensitivity = abs(H) @ (near + _SHARE_IF_FAR * x)
    allowed = monitor.rtol * (terms + sensitivity + SHARE_OF_LARGEST * terms.max())
    allowed += program.functions.gradient_noise(point.x, point.lagrangian_weights(z), H.diagonal())

    gap = float(z @ abs(point.c)) if gap is None else gap
    quadratic = length * sensitivity.max()
    floor = SHARE_OF_LARGEST * (length * terms.max() + min(quadratic, abs(point.f)) + SHARE_OF_LARGEST * quadratic)
    atol = monitor.atol or np.inf
    allowed_gap = min(monitor.rtol * (min(abs(point.f), x @ abs(g)) + floor), atol) + TINY
    primal, dual = point.violation, float(residual.max())
    errors = point.relative_violation() / monitor.rtol, (residual / (allowed + TINY)).max(), gap / allowed_gap
    error = float(np.max([*errors, max(primal, dual) / atol]))
    return Candidate(point=point, y=y, z=z, primal=primal, dual=dual, gap=gap, error=error, allowed_gap=allowed_gap)
