"""Newton's method on the dual, which has one unknown for each constraint however many outcomes there are.

The likelihood's x = p/u has a pole, at which the price u of an outcome with little or no prior mass may all but sit. So
under a cutoff it is continued by a straight line, and the cutoff is lowered whenever Newton's method has caught up with
it. A price near 1e-13 is a difference of numbers near 1, so each chunk then freezes its prices, and the multipliers
start again from zero as corrections to them.
"""

from dataclasses import dataclass, replace

import numpy as np

from regsolve._types import EPS, TINY, Array
from regsolve.entropy._outcomes import Chunk, Outcomes, Sums
from regsolve.entropy._separation import Separation, fewest, separation
from regsolve.linalg._cholesky import shifted_cholesky
from regsolve.optimize._monitor import Monitor
from regsolve.optimize._result import OPTIMAL, STALLED, Status
from regsolve.optimize.convex._newton import SHIFTS, SUFFICIENT, unit_diagonal
from regsolve.optimize.qp._driver import solve_convex
from regsolve.optimize.qp._problem import QP

#: A step may change the prices by this much, in their root mean square under the prior, beyond doubling them.
_LONGEST = 5.0
#: A constraint whose own terms vanish is measured against this share of its spread under the prior.
_SHARE_OF_PRIOR = 1e-4
#: The cutoff falls by the factor from the first value to the last. Prices are frozen once it is under the middle one.
FIRST_CUTOFF, _FREEZING_CUTOFF, _LAST_CUTOFF, _CUTOFF_FALL = 0.1, 1e-4, 2e-12, 10.0
#: The cutoff is lowered when the constraints are met to a relative miss of this many times the cutoff.
_CAUGHT_UP = 1.0
#: From this iteration on, or from prices of this size, the direction of the dual is examined for a proof.
_SUSPICIOUS_ITERATION, _SUSPICIOUS_PRICE = 8, 30.0
#: Outcomes at their bounds add no curvature. This share of the prior's, times the relative miss, stands in for theirs.
_DAMPING = 1e-3
#: The iteration has stalled after so many steps that lower neither its error nor its value by these shares.
_PATIENCE, _ERROR_FALL, _VALUE_FALL = 25, 0.1, 1e-9
#: A step is shortened at most so many times, each time by a factor between the other two.
_MAX_BACKTRACKS, _LEAST_FACTOR, _LARGEST_FACTOR = 40, 0.1, 0.5
#: Frozen prices are brought up to date when the corrections to them exceed this many times the cutoff.
_REFREEZE = 1e3
#: Under this cutoff the multipliers are about linear in it, and are extrapolated.
_LINEAR_CUTOFF = 3e-4
#: The value is off by the first share of its terms, and a target by the second share of itself.
_VALUE_ROUNDING, _TARGET_ROUNDING = 30 * EPS, 8 * EPS
#: The tolerance of the quadratic program that gives a step under inequalities.
_STEP_RTOL = 1e-11
#: A proof is first tried without the constraints whose weight is under this share of the heaviest.
_LIGHT = 1e-3


@dataclass(frozen=True, kw_only=True)
class Dual:
    """Multipliers beyond the frozen ones, the last for Σx = 1, with the sums there; `value` is minus the dual."""

    lam: Array
    sums: Sums
    value: float


@dataclass(frozen=True, kw_only=True)
class Ending:
    """How the iteration ended. `solver` is the one that finished, which on a boundary has only the outcomes left."""

    solver: "DualNewton"
    status: Status
    message: str
    certificate: Array | None = None


@dataclass(kw_only=True)
class DualNewton:
    """The iteration. `excluded` counts the outcomes with prior mass that targets on a boundary have forced to zero."""

    outcomes: Outcomes
    targets: Array
    equalities: int
    entropy: bool
    bounded: bool
    monitor: Monitor
    excluded: int = 0
    seeks_boundary: bool = True

    def start(self, scale: Array | None = None) -> bool:
        """Evaluate the prior, and say whether the data are finite. `scale` is the spread of each constraint."""
        k = len(self.targets) + 1
        self.signed = (np.arange(k) >= self.equalities) & (np.arange(k) < k - 1)
        self.frozen, self.cutoff, self.damping = np.zeros(k), 0.0 if self.entropy else FIRST_CUTOFF, 1.0
        self.last_centre = np.zeros(k)
        self.point = self._at(np.r_[np.zeros(k - 1), 0.0 if self.entropy else 1.0])
        sums = self.point.sums
        self.scale = np.maximum(np.sqrt(sums.H.diagonal()), sums.spread) if scale is None else scale
        self.scale[self.scale == 0] = 1.0
        return bool(np.isfinite(sums.spread).all())

    def move_to(self, multipliers: Array, cutoff: float) -> None:
        """Go on from these multipliers instead of from the prior."""
        self.cutoff, self.last_centre = cutoff, multipliers
        if cutoff < _FREEZING_CUTOFF:
            self._freeze(multipliers)
        else:
            self.point = self._at(multipliers)

    @property
    def multipliers(self) -> Array:
        return self.frozen + self.point.lam

    @property
    def residual(self) -> Array:
        """What the constraints miss by, which is the gradient of the dual."""
        moments = self.point.sums.moments
        return np.r_[moments[:-1], moments[-1] - 1]

    @property
    def violation(self) -> float:
        return float(np.where(self.signed, self.residual, abs(self.residual)).max())

    @property
    def gap(self) -> float:
        return float(abs(self.multipliers @ self.residual))

    def distance(self) -> float:
        """Return the distance of the current x from the prior: the terms of the Lagrangian without their prices."""
        sums = self.point.sums
        return max(float(sums.total - self.multipliers @ sums.moments + self.entropy * sums.moments[-1]), 0.0)

    def x(self) -> Array:
        return self.outcomes.vector(Chunk.probabilities, self.point.lam, self.entropy, self.cutoff)

    def run(self) -> Ending:
        monitor, lowest, idle, length = self.monitor, np.inf, 0, 0.0
        while True:
            error = self._error(length)
            if error <= max(_CAUGHT_UP * self.cutoff / monitor.rtol, 1) and self._lower_cutoff():
                lowest = np.inf
                continue
            step = self.direction()
            if self._is_suspicious() and (ending := self._prove(step)) is not None:
                return ending
            if error <= 1:
                return Ending(solver=self, status=Status.optimal, message=OPTIMAL)
            if limit := monitor.limit():
                return Ending(solver=self, status=limit[0], message=limit[1])
            before, length = self.point.value, self._advance(step)
            progress = error < (1 - _ERROR_FALL) * lowest or self.point.value < before - _VALUE_FALL * abs(before)
            lowest, idle = min(lowest, error), 0 if progress else idle + 1
            if not length or idle >= _PATIENCE:
                return Ending(solver=self, status=Status.inaccurate, message=STALLED)
            if self.frozen.any() and abs(self.point.lam) @ self.scale > _REFREEZE * self.cutoff:
                self._freeze(self.point.lam)
            monitor.nit += 1

    def _sums(self, lam: Array) -> Sums:
        return self.outcomes.sums(lam, self.entropy, self.cutoff)

    def _at(self, lam: Array) -> Dual:
        sums = self._sums(lam)
        if self.entropy and not self.bounded and TINY < (mass := sums.moments[-1]) < np.inf:
            # The best multiplier of Σx = 1 is known, and only rescales the sums.
            lam, sums = np.r_[lam[:-1], lam[-1] + np.log(mass)], Sums(*(part / mass for part in sums))
        return Dual(lam=lam, sums=sums, value=lam[-1] - sums.total if np.isfinite(sums.H).all() else np.inf)

    def direction(self) -> Array:
        """Maximize the dual's quadratic model. The shift deals with redundant constraints."""
        H, k = self.point.sums.H, len(self.scale)
        if self.bounded:
            H = H + np.diag(_DAMPING * self.damping * self.scale**2)
        d = unit_diagonal(H.diagonal() + (EPS * self.scale) ** 2, 1.0)
        M, g = H * np.outer(d, d), self.residual * d
        factors = next(filter(None, (shifted_cholesky(M, 3 * delta) for delta in SHIFTS)))
        step, lb = factors.solve(g), np.where(self.signed, -self.multipliers / d, -np.inf)
        if np.any(step < lb):
            model = QP.stacked(
                P=M + factors.shift * np.eye(k), q=-g, G=M[:0], h=g[:0], A=M[:0], b=g[:0], lb=lb, ub=np.full(k, np.inf)
            )
            step = solve_convex(model, self.monitor.helper(_STEP_RTOL), diagnose=False).x
        return np.where(step == lb, -self.multipliers, d * step)

    def _error(self, length: float) -> float:
        """Record the iterate, and return its violation of the optimality conditions as a multiple of the tolerance."""
        monitor, residual = self.monitor, self.residual
        miss = np.where(self.signed & (self.multipliers == 0), np.maximum(residual, 0), abs(residual))
        sizes = self.point.sums.spread + _SHARE_OF_PRIOR * self.scale
        allowed = np.minimum(
            monitor.rtol * sizes + _TARGET_ROUNDING * abs(np.r_[self.targets, 0]), monitor.atol or np.inf
        )
        self.damping = min(float((miss / self.scale).max()), 1.0)
        if len(monitor.log) <= monitor.nit:
            residuals = {"primal_residual": self.violation, "dual_residual": 0.0, "gap": self.gap}
            monitor.record(self.x, fun=self.distance(), **residuals, mu=self.cutoff, step=length)
        return float((miss / allowed).max())

    def _advance(self, step: Array) -> float:
        """Backtrack along `step`; return the length taken, or 0."""
        point, size = self.point, abs(self.multipliers)
        length = min(1.0, (_LONGEST + 2 * float(size @ self.scale)) / max(float(abs(step) @ self.scale), TINY))
        slope = min(float(-self.residual @ step), 0.0)
        noise = _VALUE_ROUNDING * (1 + abs(point.value) + size @ point.sums.spread)
        for _ in range(_MAX_BACKTRACKS):
            at_zero = self.signed & (length * step <= -self.multipliers)
            trial = self._at(np.where(at_zero, -self.frozen, point.lam + length * step))
            increase = trial.value - point.value
            if increase <= SUFFICIENT * length * slope + noise and trial.sums.moments[-1] > TINY:
                self.point = trial
                return length
            # The minimum of the parabola through what is known, within reason.
            shrink = -slope * length / (2 * (increase - slope * length)) if np.isfinite(increase) else 0.0
            length *= min(max(shrink, _LEAST_FACTOR), _LARGEST_FACTOR)
        return 0.0

    def _lower_cutoff(self) -> bool:
        """Lower the cutoff if any probability depends on it, and say whether one did."""
        lam = self.point.lam
        if self.cutoff <= _LAST_CUTOFF or not any(self.outcomes.map(_is_under_cutoff, lam, self.cutoff)):
            return False
        moved, self.last_centre = self.multipliers - self.last_centre, self.multipliers
        self.cutoff /= _CUTOFF_FALL
        if self.cutoff < _FREEZING_CUTOFF:
            self._freeze(self.point.lam)
        else:
            self.point = self._at(lam)
        if self.cutoff < _LINEAR_CUTOFF:
            ahead = self._at(
                self.point.lam
                + np.where(self.signed, np.maximum(moved / _CUTOFF_FALL, -self.multipliers), moved / _CUTOFF_FALL)
            )
            self.point = min(self.point, ahead, key=lambda point: point.value)
        return True

    def _freeze(self, lam: Array) -> None:
        """Add the prices of `lam` to those that the chunks hold, and start the multipliers again from zero."""
        self.outcomes, self.frozen = self.outcomes.transformed(Chunk.frozen_at, lam), self.frozen + lam
        self.point = self._at(0 * self.frozen)

    def _is_suspicious(self) -> bool:
        price = float(abs(self.multipliers) @ self.scale)
        return price > _SUSPICIOUS_PRICE or (self.entropy and self.monitor.nit >= _SUSPICIOUS_ITERATION)

    def _prove(self, step: Array) -> Ending | None:
        """End with a conflict, or on a boundary, if the multipliers or their step show one."""
        scale = self.scale[:-1]
        for candidate in (step, self.multipliers):
            weights = np.where(self.signed, np.maximum(candidate, 0), candidate)[:-1]
            if not (heaviest := (abs(weights) * scale).max(initial=0)):
                continue
            cleaned = np.where(abs(weights) * scale > _LIGHT * heaviest, weights, 0.0)
            for trial in [cleaned, weights] if np.any(cleaned != weights) else [weights]:
                found = self._separation(trial / heaviest)
                if found.proves_conflict:
                    certificate = fewest(self._separation, trial / heaviest, scale)
                    return Ending(solver=self, status=Status.infeasible, message="", certificate=certificate)
                if found.is_boundary and self.seeks_boundary and (ending := self._on_boundary(found)) is not None:
                    return ending
        return None

    def _separation(self, weights: Array) -> Separation:
        least_size = abs(weights) @ (self.scale[:-1] + _SHARE_OF_PRIOR * abs(self.targets))
        return separation(self.outcomes, weights, float(least_size), self.entropy, self.bounded)

    def _on_boundary(self, found: Separation) -> Ending | None:
        """Solve without the outcomes off the boundary. If that fails, the targets were only very near it."""
        if not (count := sum(self.outcomes.map(_count_excluded, found, self.entropy))):
            return None
        outcomes = self.outcomes.transformed(_restricted, found, self.entropy)
        rest = replace(self, outcomes=outcomes, bounded=True, excluded=self.excluded + count)
        rest.start(self.scale)
        if (ending := rest.run()).status is Status.optimal:
            return ending
        self.seeks_boundary = False
        return None


def _is_under_cutoff(chunk: Chunk, lam: Array, cutoff: float) -> bool:
    u = chunk.total_prices(lam)
    return bool((chunk.lb.size or u.min() < cutoff) and np.any(chunk.respond(u, False, cutoff)[1] * cutoff > chunk.p))


def _count_excluded(chunk: Chunk, found: Separation, entropy: bool) -> int:
    return int(np.count_nonzero(found.excludes(chunk, entropy) & (chunk.p > 0)))


def _restricted(chunk: Chunk, found: Separation, entropy: bool) -> Chunk:
    return chunk.without(found.excludes(chunk, entropy))
