"""The barrier method: minimize t·f − Σ log(−c) by Newton's method, for growing t.

At the centre for t, the multipliers z = 1/(t·s) with slacks s = −c are dual feasible, and the gap is m/t. The Newton
step dx corrects them to z·(1 + ∇c'dx/s), which stay accurate when s is too small to be computed well.

A variable that only recedes from its constraints, at no cost, would leave no centre to find. So far beyond the scale of
the problem the logarithm is levelled off. That keeps z ≥ 0 and z·s ≤ 1/t, and so the bound on the gap.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.optimize._monitor import Monitor
from regsolve.optimize.convex._functions import gram
from regsolve.optimize.convex._newton import Equalities, backtrack, least_curvatures, merit_noise, newton_direction
from regsolve.optimize.convex._optimality import Candidate, judge
from regsolve.optimize.convex._polish import SETTLED
from regsolve.optimize.convex._program import Point

#: The factor on t from one centre to the next.
_GROWTH = 20.0
#: A point is a centre when the squared Newton decrement is under the first. Under the second it is one if
#: rounding stops the decrement from falling.
_CENTRED, _NEARLY_CENTRED = 1e-10, 1e-2
#: The logarithm is levelled off from this many times a slack's natural size.
_LEVEL = 1e3
#: A step may use this share of the slack of a constraint, to first order.
_TO_BOUNDARY = 0.99
#: A nonlinear constraint must keep this share of the slack that its linear model promises. Close to its boundary,
#: Newton's method can only crawl along it.
_KEPT = 0.7
#: Centring is given up after this many steps whose gain is lost in rounding, or that were cut to this share of their
#: length and of the size of x, as happens at a kink.
_PATIENCE, _JAMMED = 12, 1e-4
#: Newton's method lowers the decrement by more than this factor in a step, unless rounding prevents it.
_LEAST_FALL = 4.0
#: A step is corrected to second order if the curvature of a constraint would use this share of its slack.
_WORTH_CORRECTING = 0.1


@dataclass(frozen=True)
class _Logarithm:
    """−log s up to `cap`, then its second-order expansion up to its minimum at twice `cap`, then constant."""

    cap: Array

    def _parts(self, s: Array) -> tuple[Array, Array]:
        return np.minimum(s, self.cap), np.clip(s / self.cap - 1, 0, 1)

    def merit_increase(self, point: Point, mu: float, y: Array, change: Array, trial: Point, step: float) -> float:
        """Return the change of f + μ·barrier + y'(Ax − b), summed term by term so that it does not cancel."""
        k = point.n_nonlinear
        if np.any(trial.c >= 0) or np.any(trial.c[:k] > _KEPT * (point.c + step * change)[:k]):
            return np.inf
        (near, beyond), (new_near, new_beyond) = self._parts(-point.c), self._parts(-trial.c)
        rise = np.sum(np.log(near / new_near) + ((1 - new_beyond) ** 2 - (1 - beyond) ** 2) / 2)
        return float(trial.f - point.f + mu * rise + y @ (trial.equality_residual - point.equality_residual))

    def derivatives(self, s: Array) -> tuple[Array, Array]:
        """Return minus the first derivative, and the second derivative."""
        near, beyond = self._parts(s)
        return (1 - beyond) / near, np.where(beyond < 1, near**-2.0, 0.0)


def central_path(point: Point, equalities: Equalities, monitor: Monitor) -> Iterator[Candidate]:
    """Yield each Newton iterate from a strictly feasible point, until rounding prevails. Only centres have a gap.

    Without inequalities every iterate counts as a centre, and this is plain Newton.
    """
    m, length = len(point.c), point.length
    barrier = _Logarithm(_LEVEL * np.maximum(-point.c, length * point.row_sizes))
    mu, last, step, on_path, idle = np.inf, np.inf, 0.0, False, 0
    while idle < _PATIENCE:
        if not on_path:  # The first gap is about what the objective could gain, which a steep start overstates.
            mu = min(mu, (float(abs(point.gradient) @ point.expected_moves) or abs(point.f) or 1.0) / max(m, 1))
        model = _Model.at(point, barrier, mu, equalities)
        dx = model.direction(mu)
        y, z, decrement = model.multipliers(dx)
        centred = m == 0 or decrement <= _CENTRED or last / _LEAST_FALL < decrement <= _NEARLY_CENTRED
        gap = max(m * mu, float(-z @ point.c))
        candidate = judge(point, y, z, model.H, monitor, gap=gap, gain=float(dx @ model.H @ dx))
        if centred and candidate.error <= 1 and point.program.functions.renew_hessian():
            continue
        if centred:
            candidate.log(
                monitor,
                mu=mu if m > 0 else 0.0,
                step=step,
                t=1 / mu,
                newton_steps=monitor.nit,
                centre=point,
                x=point.x,
                y=y,
                z=z,
            )
        yield replace(candidate, has_gap=centred)

        last, on_path = decrement, on_path or centred
        if centred and m and candidate.gap > candidate.allowed_gap:
            # The old Hessian with the new gradient steps along the tangent of the path, which the new one overshoots.
            mu, last = max(mu / _GROWTH, min(candidate.allowed_gap / m, mu) / 2), np.inf
            dx = model.direction(mu)
        slope, noise = float(model.gradient(mu) @ dx - y @ point.equality_residual), merit_noise(point, z, model.H)
        longest = _TO_BOUNDARY / max(((change := point.linear_change(dx)) / -point.c).max(initial=0), _TO_BOUNDARY)
        found = backtrack(
            point,
            dx,
            longest,
            slope,
            noise,
            partial(barrier.merit_increase, point, mu, y, change),
            correction=model.second_order_correction(dx, longest),
        )
        if found is None:
            if point.program.functions.renew_hessian():
                continue
            return
        point, step = found
        is_jammed = step < _JAMMED * longest and np.all(step * abs(dx) < _JAMMED * point.sizes)
        idle = 0 if centred or (-slope * step > noise and not is_jammed) else idle + 1
        monitor.nit += 1


def has_settled(centre: Candidate, before: Candidate | None) -> bool:
    """Say whether x has stopped moving. Between two centres it moves by about its remaining error times t's growth."""
    point = centre.point
    return before is None or bool(abs(point.x - before.point.x).max() <= _GROWTH * SETTLED * point.length)


@dataclass(frozen=True, kw_only=True)
class _Model:
    """The quadratic model of f + μ·barrier at a point."""

    point: Point
    mu: float
    #: The first and second derivatives of the barrier with respect to each inequality.
    slopes: Array
    curvatures: Array
    #: The Hessian of the Lagrangian, and that of the model, which adds the barrier's curvatures.
    H: Array
    whole: Array
    equalities: Equalities

    @classmethod
    def at(cls, point: Point, barrier: _Logarithm, mu: float, equalities: Equalities) -> "_Model":
        (slopes, curvatures), rows = barrier.derivatives(-point.c), point.J.shape[0]
        H = checks.densify("the Hessian", point.hessian(mu * slopes), "use method='primal-dual'")
        of_barrier = checks.densify("the Hessian", gram(point.J, curvatures[:rows]))
        of_barrier[np.diag_indices_from(of_barrier)] += np.bincount(
            point.program.bounds.index, curvatures[rows:], len(H)
        )
        return cls(
            point=point,
            mu=mu,
            slopes=slopes,
            curvatures=curvatures,
            H=H,
            whole=H + mu * of_barrier,
            equalities=equalities,
        )

    def gradient(self, mu: float) -> Array:
        return self.point.gradient + mu * self.point.weighted_gradient(self.slopes)

    def direction(self, mu: float) -> Array:
        return self._minimizer(self.gradient(mu), self.point.equality_residual)

    def second_order_correction(self, dx: Array, step: float) -> Array | float:
        """Return the d for which the arc x + α·dx + α²·d follows the constraints as the straight step meant to."""
        point, k = self.point, self.point.n_nonlinear
        if not k or (ahead := point.program.at(point.x + step * dx)) is None:
            return 0.0
        excess = ahead.c - point.c - step * point.linear_change(dx)
        excess[k:] = 0.0  # The linear constraints have only rounding here.
        if np.all(excess < _WORTH_CORRECTING * -point.c):
            return 0.0
        gradient = self.mu * point.weighted_gradient(self.curvatures * excess) / step**2
        return self._minimizer(gradient, 0 * point.equality_residual)

    def _minimizer(self, gradient: Array, residual: Array) -> Array:
        flat, least = abs(self.point.gradient).max() / self.point.length, least_curvatures(self.point, self.H)
        return newton_direction(self.whole, gradient, self.equalities, residual, flat, least)

    def multipliers(self, dx: Array) -> tuple[Array, Array, float]:
        """Return y and z as the Newton step corrects them, and the squared Newton decrement of t·f + barrier."""
        point, change = self.point, self.point.linear_change(dx)
        z = np.maximum(self.mu * (self.slopes + self.curvatures * change), 0)
        y = self.equalities.multipliers(-point.gradient - self.H @ dx - point.weighted_gradient(z))
        return y, z, float(dx @ self.H @ dx / self.mu + self.curvatures @ change**2)
