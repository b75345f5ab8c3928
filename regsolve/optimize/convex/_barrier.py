"""The barrier method: minimize t·f − Σ log(−c) by Newton's method, for growing t.

At the centre for t, the multipliers z = 1/(t·s) with slacks s = −c are dual feasible, and the gap is m/t. The Newton
step dx corrects them to z·(1 + ∇c'dx/s), which stay accurate when s is too small to be computed well.

A variable that only recedes from its constraints, at no cost, would leave no centre to find. So far beyond the scale of
the problem the logarithm is levelled off. That keeps z ≥ 0 and z·s ≤ 1/t, and so the bound on the gap.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.optimize._monitor import Monitor
from regsolve.optimize.convex._functions import gram
from regsolve.optimize.convex._newton import Equalities, backtrack, merit_noise, newton_direction
from regsolve.optimize.convex._program import Candidate, Site

#: The factor on t from one centre to the next.
_GROWTH = 20.0
#: A point is a centre when the squared Newton decrement is under the first. Under the second it is one if
#: rounding stops the decrement from falling.
_CENTRED, _NEARLY_CENTRED = 1e-10, 1e-2
#: The logarithm is levelled off from this many times a slack's natural size.
_LEVEL = 1e3
#: A step may use this share of the slack of a constraint, to first order.
_TO_BOUNDARY = 0.99
#: A curved constraint must keep this share of the slack that its linear model promises. Close to a curved boundary,
#: Newton's method can only crawl along it.
_KEPT = 0.7
#: Centring is given up after this many steps whose gain is lost in rounding.
_PATIENCE = 12


@dataclass(frozen=True)
class _Logarithm:
    """−log s up to `cap`, then its second-order expansion up to its minimum at twice `cap`, then constant."""

    cap: Array

    def _parts(self, s: Array) -> tuple[Array, Array]:
        return np.minimum(s, self.cap), np.clip(s / self.cap - 1, 0, 1)

    def merit_increase(self, site: Site, mu: float, y: Array, change: Array, trial: Site, step: float) -> float:
        """Of f + μ·barrier + y'(Ax − b), term by term, so that it does not cancel."""
        k = site.curved
        if np.any(trial.c >= 0) or np.any(trial.c[:k] > _KEPT * (site.c + step * change)[:k]):
            return np.inf
        (near, beyond), (new_near, new_beyond) = self._parts(-site.c), self._parts(-trial.c)
        rise = np.sum(np.log(near / new_near) + ((1 - new_beyond) ** 2 - (1 - beyond) ** 2) / 2)
        return float(trial.f - site.f + mu * rise + y @ (trial.miss - site.miss))

    def derivatives(self, s: Array) -> tuple[Array, Array]:
        """Minus the first, and the second."""
        near, beyond = self._parts(s)
        return (1 - beyond) / near, np.where(beyond < 1, near**-2.0, 0.0)


def central_path(site: Site, equalities: Equalities, monitor: Monitor) -> Iterator[tuple[Candidate, bool]]:
    """From a strictly feasible point, each Newton iterate and whether it is a centre, until rounding prevails.

    Without inequalities every iterate counts as a centre, and this is plain Newton.
    """
    m, length = len(site.c), site.length
    barrier = _Logarithm(_LEVEL * np.maximum(-site.c, length * site.row_sizes))
    mu, last, step, on_path, idle = np.inf, np.inf, 0.0, False, 0
    while idle < _PATIENCE:
        if not on_path:  # The first gap is about what the objective could gain, which a steep start overstates.
            mu = min(mu, float(abs(site.gradient).sum() * length or abs(site.f) or 1.0) / max(m, 1))
        model = _Model.at(site, barrier, mu, equalities)
        dx = model.direction(mu)
        y, z, decrement = model.multipliers(dx)
        centred = m == 0 or decrement <= _CENTRED or last / 4 < decrement <= _NEARLY_CENTRED
        candidate = Candidate.judged(site, y, z, model.H, monitor, max(m * mu, float(-z @ site.c)))
        if centred:
            candidate.log(
                monitor, mu=mu * (m > 0), step=step, t=1 / mu, newton_steps=monitor.nit, site=site, x=site.x, y=y, z=z
            )
        yield candidate, centred

        last, on_path = decrement, on_path or centred
        if centred and m and candidate.gap > candidate.allowed_gap:
            # The old Hessian with the new gradient steps along the tangent of the path, which the new one overshoots.
            mu, last = max(mu / _GROWTH, min(candidate.allowed_gap / m, mu) / 2), np.inf
            dx = model.direction(mu)
        slope, noise = float(model.gradient(mu) @ dx - y @ site.miss), merit_noise(site, z, model.H)
        longest = _TO_BOUNDARY / max(((change := site.along(dx)) / -site.c).max(initial=0), _TO_BOUNDARY)
        found = backtrack(
            site,
            dx,
            longest,
            slope,
            noise,
            partial(barrier.merit_increase, site, mu, y, change),
            bend=model.bend(dx, longest),
        )
        if found is None:
            return
        site, step = found
        idle = 0 if centred or -slope * step > noise else idle + 1
        monitor.nit += 1


@dataclass(frozen=True)
class _Model:
    """The quadratic model of f + μ·barrier at a point. H is the Lagrangian's Hessian; `whole` adds the walls."""

    site: Site
    mu: float
    pull: Array
    stiffness: Array
    H: Array
    whole: Array
    equalities: Equalities

    @classmethod
    def at(cls, site: Site, barrier: _Logarithm, mu: float, equalities: Equalities) -> "_Model":
        (pull, stiffness), rows = barrier.derivatives(-site.c), site.J.shape[0]
        H = checks.densify("the Hessian", site.hessian(mu * pull), "use method='primal-dual'")
        walls = checks.densify("the Hessian", gram(site.J, stiffness[:rows]))
        walls[np.diag_indices_from(walls)] += np.bincount(site.program.bounds[0], stiffness[rows:], len(H))
        return cls(site, mu, pull, stiffness, H, H + mu * walls, equalities)

    def gradient(self, mu: float) -> Array:
        return self.site.gradient + mu * self.site.force(self.pull)

    def direction(self, mu: float) -> Array:
        return newton_direction(self.whole, self.gradient(mu), self.equalities, self.site.miss, self._flat)

    def bend(self, dx: Array, step: float) -> Array | float:
        """The d for which the arc x + α·dx + α²·d follows the curved constraints as the straight step meant to."""
        site, k = self.site, self.site.curved
        if not k or (ahead := site.program.at(site.x + step * dx)) is None:
            return 0.0
        excess = (ahead.c - site.c - step * site.along(dx)) * (np.arange(len(site.c)) < k)
        if np.all(excess < 0.1 * -site.c):
            return 0.0
        push = self.mu * site.force(self.stiffness * excess) / step**2
        return newton_direction(self.whole, push, self.equalities, 0 * site.miss, self._flat)

    @property
    def _flat(self) -> float:
        return float(abs(self.site.gradient).max() / self.site.length)

    def multipliers(self, dx: Array) -> tuple[Array, Array, float]:
        """y and z as the Newton step corrects them, and the squared Newton decrement of t·f + barrier."""
        site, change = self.site, self.site.along(dx)
        z = np.maximum(self.mu * (self.pull + self.stiffness * change), 0)
        y = self.equalities.multipliers(-site.gradient - site.force(z))
        return y, z, float(dx @ self.H @ dx / self.mu + self.stiffness @ change**2)
