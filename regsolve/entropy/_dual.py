"""Newton's method on the dual, which has one unknown for each constraint however many outcomes there are."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from regsolve._types import EPS, TINY, Array
from regsolve.entropy._outcomes import Chunk, Outcomes, Sums
from regsolve.entropy._separation import Separation, fewest, separation
from regsolve.linalg._cholesky import shifted_cholesky
from regsolve.optimize._monitor import Monitor
from regsolve.optimize._newton import SHIFTS, SUFFICIENT, unit_diagonal
from regsolve.optimize._qp_problem import QP
from regsolve.optimize._qp_search import solve_convex
from regsolve.optimize._result import OPTIMAL, STALLED, Status

#: A step may change the prices by this much, in their root mean square under the prior, beyond doubling them.
_LONGEST = 5.0
#: A constraint whose own terms vanish is measured against this share of its spread under the prior.
_SHARE_OF_PRIOR = 1e-4
#: The knee of the likelihood starts here, and falls by this factor whenever Newton's method has caught up with it.
_FIRST_KNEE, _KNEE_FALL = 0.1, 10.0
#: From this iteration on, or from prices of this size, the direction of the dual is examined for a proof.
_SUSPICIOUS_ITERATION, _SUSPICIOUS_PRICE = 8, 30.0
#: Outcomes at their bounds add no curvature. This share of the prior's, times the relative miss, stands in for theirs.
_DAMPING = 1e-3
_PATIENCE, _MAX_HALVINGS = 25, 40


class Dual(NamedTuple):
    """Multipliers, the last for Σx = 1, with the sums there; `value` is minus the dual function."""

    lam: Array
    sums: Sums
    value: float


@dataclass
class Recruits:
    """Outcomes without prior mass that the likelihood may want to use, since they cost nothing.

    Each is a linear variable that takes `x` of its `room` above the lower bound, and only if its price is not positive.
    """

    columns: Array
    index: Array = field(default_factory=lambda: np.zeros(0, int))
    room: Array = field(default_factory=lambda: np.zeros(0))
    x: Array = field(default_factory=lambda: np.zeros(0))

    def gain(self, lam: Array) -> float:
        return float(self.room @ np.maximum(-lam @ self.columns, 0))

    def enlist(self, outcomes: Outcomes, lam: Array) -> bool:
        """Add the outcomes with the most negative prices; say if there were any."""
        most = max(len(self.index), 2 * len(lam))
        parts = zip(*outcomes.map(_cheapest, lam, self.index, most), strict=True)
        prices, index, room, columns = (np.concatenate(part, axis=-1) for part in parts)
        best = np.argsort(prices)[:most]
        self.index, self.room = np.r_[self.index, index[best]], np.r_[self.room, room[best]]
        self.columns, self.x = np.c_[self.columns, columns[:, best]], np.r_[self.x, np.zeros(len(best))]
        return len(best) > 0


def _cheapest(chunk: Chunk, lam: Array, known: Array, most: int) -> tuple[Array, Array, Array, Array]:
    u, (lb, ub) = chunk.prices(lam), chunk.limits(False)
    found = np.flatnonzero((chunk.p == 0) & (ub > lb) & (u < 0))
    found = found[~np.isin(found + chunk.first, known)]
    found = found[np.argsort(u[found])[:most]]
    return u[found], found + chunk.first, (ub - lb)[found], chunk.columns(found)


class Ending(NamedTuple):
    status: Status
    message: str
    certificate: Array | None = None


@dataclass
class DualNewton:
    """After `run`, `point` holds the multipliers and `residual` what the constraints miss by, Σx = 1 last."""

    outcomes: Outcomes
    targets: Array
    equalities: int
    entropy: bool
    bounded: bool
    has_zeros: bool
    monitor: Monitor
    #: The number of outcomes that targets on a boundary have forced to zero.
    excluded: int = 0
    damping: float = 1.0

    def start(self) -> bool:
        """Evaluate the prior, and say whether the data are finite."""
        k = len(self.targets) + 1
        self.signed = (np.arange(k) >= self.equalities) & (np.arange(k) < k - 1)
        self.recruits, self.knee = Recruits(np.zeros((k, 0))), 0.0 if self.entropy else _FIRST_KNEE
        self.point = self._at(np.r_[np.zeros(k - 1), 0.0 if self.entropy else 1.0])
        sums = self.point.sums
        self.scale = np.maximum(np.sqrt(sums.H.diagonal()), sums.spread)
        self.scale[self.scale == 0] = 1.0
        return bool(np.isfinite(sums.spread).all())

    def _at(self, lam: Array) -> Dual:
        sums = self.outcomes.sums(lam, self.entropy, self.knee)
        if self.entropy and not self.bounded and TINY < (mass := sums.moments[-1]) < np.inf:
            # The best multiplier of Σx = 1 is known, and only rescales the sums.
            lam, sums = np.r_[lam[:-1], lam[-1] + np.log(mass)], Sums(*(part / mass for part in sums))
        value = lam[-1] - sums.total + (-1 if self.entropy else 0)
        return Dual(lam, sums, value if np.isfinite(sums.H).all() else np.inf)

    def run(self) -> Ending:
        monitor, lowest, idle, length = self.monitor, np.inf, 0, 0.0
        while True:
            if self.has_zeros and not self.entropy:
                self.recruits.enlist(self.outcomes, self.point.lam)
            step = self._direction()
            error = self._error(length)
            if self.knee and error < 1 / monitor.rtol**0.9:
                self._lower_knee()
                lowest = np.inf
                continue
            if self._is_suspicious() and (found := self._separate(step)) is not None:
                if found.proves_conflict:
                    weights = fewest(self.outcomes, found.direction[:-1], self.scale[:-1], self.entropy, self.bounded)
                    return Ending(Status.infeasible, "", weights)
                self.outcomes = self.outcomes.transformed(_restricted, found, self.entropy)
                self.has_zeros, self.bounded, lowest = True, True, np.inf
                self.start()
                continue
            if error <= 1:
                return Ending(Status.optimal, OPTIMAL)
            if limit := monitor.limit():
                return Ending(*limit)
            before = self.point.value
            length = self._advance(step)
            progress = error < 0.9 * lowest or self.point.value < before - 1e-9 * abs(before)
            lowest, idle = min(lowest, error), 0 if progress else idle + 1
            if not length or idle >= _PATIENCE:
                self._error(length, log=False)
                return Ending(Status.inaccurate, STALLED)
            monitor.nit += 1

    def _gradient(self) -> Array:
        """Of the dual function, without the recruits: what the constraints miss by."""
        moments = self.point.sums.moments
        return np.r_[moments[:-1], moments[-1] - 1]

    def _direction(self) -> Array:
        """Maximize the dual's quadratic model. The shift deals with redundant constraints."""
        lam, H, recruits = self.point.lam, self.point.sums.H, self.recruits
        if self.bounded:
            H = H + np.diag(_DAMPING * self.damping * self.scale**2)
        d = unit_diagonal(H.diagonal() + (EPS * self.scale) ** 2, 1.0)
        M, g = H * np.outer(d, d), self._gradient() * d
        factors = next(filter(None, (shifted_cholesky(M, 100 * delta) for delta in SHIFTS)))
        if not (self.signed.any() or recruits.index.size):
            return d * factors.solve(g)
        # With t ≥ max(0, −price) for each recruit; the multiplier of that row is its probability.
        extra, k = len(recruits.index), len(lam)
        P = sp.block_diag([M + factors.shift * np.eye(k), sp.csr_array((extra, extra))], format="csr")
        G = -sp.hstack([recruits.columns.T * d, sp.eye(extra)], format="csr") if extra else np.zeros((0, k))
        lb = np.r_[np.where(self.signed, -lam / d, -np.inf), np.zeros(extra)]
        model = QP.stacked(
            P, np.r_[-g, recruits.room], G, lam @ recruits.columns, G[:0], g[:0], lb, np.full(k + extra, np.inf)
        )
        found = solve_convex(model, self.monitor.helper(1e-11), diagnose=False)
        recruits.x = found.z
        return np.where(found.x[:k] == lb[:k], -lam, d * found.x[:k])

    def _error(self, length: float, *, log: bool = True) -> float:
        """The violation of the optimality conditions, as a multiple of the tolerance."""
        (lam, sums, _), recruits, monitor = self.point, self.recruits, self.monitor
        self.residual = self._gradient() + recruits.columns @ recruits.x
        miss = np.where(self.signed & (lam == 0), np.maximum(self.residual, 0), abs(self.residual))
        sizes = sums.spread + abs(recruits.columns) @ recruits.x + _SHARE_OF_PRIOR * self.scale
        allowed = np.minimum(monitor.rtol * sizes + 8 * EPS * abs(np.r_[self.targets, 0]), monitor.atol or np.inf)
        slackness = abs(recruits.gain(lam) + lam @ recruits.columns @ recruits.x)
        self.damping = min(float((miss / self.scale).max()), 1.0)
        self.violation = float(np.where(self.signed, np.maximum(self.residual, 0), miss).max())
        self.gap = float(abs(lam @ self.residual) + slackness)
        if log and len(monitor.log) <= monitor.nit:
            monitor.record(
                self.x,
                fun=self.distance(),
                primal_residual=self.violation,
                dual_residual=0.0,
                gap=self.gap,
                mu=0.0,
                step=length,
            )
        return float(np.max([*(miss / allowed), slackness / monitor.rtol]))

    def _advance(self, step: Array) -> float:
        """Backtrack along `step`; return the length taken, or 0."""
        point, gain = self.point, self.recruits.gain
        size = float(abs(point.lam) @ self.scale)
        length = min(1.0, (_LONGEST + 2 * size) / max(float(abs(step) @ self.scale), TINY))
        slope = min(float(-self._gradient() @ step) + gain(point.lam + step) - gain(point.lam), 0.0)
        noise = 30 * EPS * (1 + abs(point.value) + abs(point.lam) @ point.sums.spread)
        for _ in range(_MAX_HALVINGS):
            lam = point.lam + length * step
            trial = self._at(np.where(self.signed, np.maximum(lam, 0), lam))
            increase = trial.value + gain(trial.lam) - point.value - gain(point.lam)
            if increase <= SUFFICIENT * length * slope + noise and trial.sums.moments[-1] > TINY:
                self.point = trial
                return length
            # The minimum of the parabola through what is known, within reason.
            shrink = -slope * length / (2 * (increase - slope * length)) if np.isfinite(increase) else 0.0
            length *= min(max(shrink, 0.1), 0.5)
        return 0.0

    def _lower_knee(self) -> None:
        """Once no probability depends on the knee, it is not needed."""
        lam = self.point.lam
        self.knee *= any(self.outcomes.map(_is_under_knee, lam, self.knee)) / _KNEE_FALL
        self.point = self._at(lam)

    def _is_suspicious(self) -> bool:
        price = float(abs(self.point.lam) @ self.scale)
        return price > _SUSPICIOUS_PRICE or (self.entropy and self.monitor.nit >= _SUSPICIOUS_ITERATION)

    def _separate(self, step: Array) -> Separation | None:
        """A proof of conflict, or of a boundary that excludes some outcomes, from the multipliers or their step."""
        for candidate in (step, self.point.lam):
            weights = np.where(self.signed, np.maximum(candidate, 0), candidate)[:-1]
            heaviness = abs(weights) * self.scale[:-1]
            if not heaviness.any():
                continue
            cleaned = np.where(heaviness > 1e-3 * heaviness.max(), weights, 0.0)
            for trial in (cleaned, weights)[: 1 + np.any(cleaned != weights)]:
                found = separation(self.outcomes, trial / heaviness.max(), self.entropy, self.bounded)
                if found.proves_conflict:
                    return found
                if found.is_boundary and (count := sum(self.outcomes.map(_count_excluded, found, self.entropy))):
                    self.excluded += count
                    return found
        return None

    def distance(self) -> float:
        """Of the current x from the prior: the terms of the Lagrangian without their prices."""
        lam, sums, _ = self.point
        return max(float(sums.total - lam @ sums.moments + self.entropy * sums.moments[-1]), 0.0)

    def x(self) -> Array:
        return self.outcomes.vector(probabilities, self.point.lam, self.entropy, self.knee, self.recruits)


def probabilities(chunk: Chunk, lam: Array, entropy: bool, knee: float, recruits: Recruits) -> Array:
    x = chunk.respond(chunk.prices(lam), entropy, knee)[1]
    local = recruits.index - chunk.first
    own = (local >= 0) & (local < len(x))
    x[local[own]] += np.minimum(recruits.x, recruits.room)[own]
    return x


def _is_under_knee(chunk: Chunk, lam: Array, knee: float) -> bool:
    """Whether the continuation gives any outcome another probability than p/u does."""
    u = chunk.prices(lam)
    return bool(u.min() < knee and np.any(chunk.respond(u, False, knee)[1] != chunk.respond(u, False)[1]))


def _count_excluded(chunk: Chunk, found: Separation, entropy: bool) -> int:
    return int(np.count_nonzero(found.excludes(chunk, entropy) & (chunk.p > 0)))


def _restricted(chunk: Chunk, found: Separation, entropy: bool) -> Chunk:
    return chunk.without(found.excludes(chunk, entropy))
