"""When to stop the interior-point iteration, and what may then be claimed."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.optimize._monitor import Monitor
from regsolve.optimize._result import OPTIMAL, STALLED, Certificate, Result, Status, conflict_message, listing
from regsolve.optimize.kkt._solvers import KKTSolver
from regsolve.optimize.qp import _certificates, _polish
from regsolve.optimize.qp._mehrotra import State, first_factors, iterates
from regsolve.optimize.qp._problem import QP, Point, Residuals
from regsolve.optimize.qp._scaling import Scaled

#: A run has stalled after this many iterations that have not cut its error by a tenth; after three times as many while
#: it is far from the tolerance, where hard problems do wander for a while.
_PATIENCE, _FAR_FROM_TOLERANCE = 15, 1e4
#: The tolerance of the linear programs that yield certificates.
_CERTIFICATE_RTOL = 1e-10
#: From this error on, a polish is tried once as soon as the active set has settled: it can save the last iterations.
_EARLY_POLISH = 1e-2
#: Corrections of the active set in one polish.
_POLISH_ROUNDS = 3
#: Up to this many rows and variables, a failed polish is worth another iteration and another try.
_SMALL, _POLISH_TRIES = 500, 3


def solve_convex(
    qp: QP, monitor: Monitor, kkt: str = "auto", condition: bool = False, *, diagnose: bool = True
) -> Result:
    """Solve a problem that is known to be convex. Without `diagnose`, no certificate is looked for."""
    search = _Search(qp, monitor, condition, diagnose)
    if (certificate := _certificates.crossed_bounds(qp)) is not None:
        return search.disproved(qp.ub.clip(max=np.maximum(qp.lb, 0)), certificate)
    with np.errstate(all="ignore"):  # A step that overflows is recognized and rejected.
        try:
            problem = Scaled.of(qp)
        except OverflowError as error:
            return search.ended(Status.inaccurate, str(error))
        result = search.run(problem, kkt)
        if result is None:  # The solution may really lie at a huge limit.
            with suppress(OverflowError):
                if (wider := Scaled.of(qp, trust_far=True)).far.sum() < problem.far.sum():
                    result = search.run(wider, kkt)
        fits = sum(qp.C.shape) ** 2 <= checks.MAX_DENSE_ENTRIES
        if result is None and (kkt, search.method) == ("auto", "cholesky") and fits:
            result = search.run(problem, "ldl")  # The normal equations square the condition number.
        return result or search.ended(Status.inaccurate, STALLED)


@dataclass
class _Trail:
    """How one run has been going. `closest` is its best state, with the one before."""

    previous: State | None = None
    closest: tuple[State, State | None] | None = None
    lowest: float = np.inf
    idle: int = 0
    active: Array | None = None
    settled: bool = False

    def note(self, state: State, error: float) -> None:
        self.idle = 0 if error < 0.9 * self.lowest else self.idle + 1
        if error < self.lowest or self.closest is None:
            self.lowest, self.closest = error, (state, self.previous)

    def has_just_settled(self, state: State) -> bool:
        """Whether the active set repeats, all but a few in a thousand, for the first time."""
        if self.settled or state.error > _EARLY_POLISH:
            return False
        last, self.active = self.active, _polish.active_set(state, self.previous)
        self.settled = last is not None and int(np.count_nonzero(last != self.active)) <= len(last) // 200
        return self.settled

    @property
    def stalled(self) -> bool:
        return self.idle >= _PATIENCE * (1 if self.lowest < _FAR_FROM_TOLERANCE else 3)


@dataclass
class _Search:
    """The best point over one or more runs of the iteration. Its `error` is at most 1 if it meets the tolerances."""

    qp: QP
    monitor: Monitor
    condition: bool
    diagnose: bool
    method: str = ""
    best: tuple[Point, Residuals] | None = None
    error: float = np.inf

    def run(self, problem: Scaled, kkt: str) -> Result | None:
        """Iterate to a verdict, or return None on stalling."""
        if (solver := first_factors(problem, kkt)) is None:
            return None
        self.method, monitor, trail = solver.name, self.monitor, _Trail()
        atol, tries = monitor.atol or np.inf, _POLISH_TRIES if sum(self.qp.C.shape) <= _SMALL else 1
        for state in iterates(problem, solver):
            monitor.nit += trail.previous is not None
            self._record(problem, solver, state)
            error = max(state.error / monitor.rtol, max(state.primal, state.dual, state.complementarity) / atol)
            trail.note(state, max(error, state.gap / atol))

            converged = error <= 1 or (state.error <= monitor.rtol and trail.idle == 2)
            worth_polishing = tries > 0 if converged else trail.has_just_settled(state)
            if worth_polishing and self._polish(problem, solver, state, trail.previous):
                return self._optimal()
            if converged:
                tries -= 1
                snapped = _polish.snapped(problem, state, _polish.active_set(state, trail.previous))
                if not self._offer(problem, snapped) and self.error > 1:
                    self._offer(problem, state.v)

            limit = monitor.limit()
            if self.error <= 1 and (tries <= 0 or limit):
                return self._optimal()
            if limit and trail.closest:
                self._offer(problem, trail.closest[0].v)
                return self.ended(*limit)
            if (state.diverging or trail.idle >= _PATIENCE) and (verdict := self._disprove(problem)):
                return verdict
            if trail.stalled:
                break
            trail.previous = state

        if trail.closest and not self._polish(problem, solver, *trail.closest):
            self._offer(problem, trail.closest[0].v)
        return self._optimal() if self.error <= 1 else self._disprove(problem)

    def _record(self, problem: Scaled, solver: KKTSolver, state: State) -> None:
        extra = {"condition": solver.condition()} if self.condition else {}
        self.monitor.record(
            partial(problem.x, state.v),
            fun=state.fun,
            primal_residual=state.primal,
            dual_residual=state.dual,
            gap=state.gap,
            mu=state.complementarity / max(len(state.s), 1),
            step=state.step,
            **extra,
        )

    def _polish(self, problem: Scaled, solver: KKTSolver, state: State, previous: State | None) -> bool:
        active = _polish.active_set(state, previous)
        return any(self._offer(problem, v) for v in _polish.polished(problem, solver, state, active, _POLISH_ROUNDS))

    def _offer(self, problem: Scaled, v: Array) -> bool:
        """Check a point against the caller's data, keep it if it is the best so far, and say if it is good enough."""
        point, monitor = problem.point(v), self.monitor
        found = self.qp.residuals(point, problem.floors(point), monitor.rtol)
        error = max(found.relative / monitor.rtol, max(found.primal, found.dual, found.gap) / (monitor.atol or np.inf))
        if error < self.error or error <= 1:
            self.best, self.error = (point, found), error
        return error <= 1

    def _disprove(self, problem: Scaled) -> Result | None:
        """Look, once, for a certificate of infeasibility and then for one of unboundedness."""
        if not self.diagnose or self.error <= 1:
            return None
        self.diagnose = False

        def solve(lp: QP) -> Point:
            result = solve_convex(lp, self.monitor.helper(_CERTIFICATE_RTOL), diagnose=False)
            return Point(result.x, np.r_[result.y, result.z], result.z_box)

        x, certificate = _certificates.least_violation(problem, solve)
        if certificate is None:
            point = self._bare(x)
            if self.qp.residuals(point, problem.floors(point)).relative_primal <= self.monitor.rtol:
                certificate = _certificates.descent_ray(problem, solve)
        return None if certificate is None else self.disproved(x, certificate)

    def _bare(self, x: Array) -> Point:
        return Point(x, np.zeros(len(self.qp.d)), np.zeros(len(x)))

    def _settle_on(self, x: Array) -> None:
        self.best = self._bare(x), self.qp.residuals(self._bare(x))

    def disproved(self, x: Array, certificate: Certificate) -> Result:
        self._settle_on(x)
        if certificate.ray is None:
            status, message = Status.infeasible, conflict_message(certificate)
        else:
            order = np.argsort(-abs(certificate.ray), kind="stable")[: np.count_nonzero(certificate.ray)]
            moving = listing(self.qp.variable_name(j) for j in order)
            status, message = Status.unbounded, f"the objective falls without end along a ray in {moving}"
        fun = np.inf if certificate.ray is None else -np.inf
        return replace(self.ended(status, message), certificate=certificate, fun=fun, gap=np.inf)

    def _optimal(self) -> Result:
        return self.ended(Status.optimal, OPTIMAL)

    def ended(self, status: Status, message: str) -> Result:
        if self.best is None:
            self._settle_on(np.clip(0.0, self.qp.lb, self.qp.ub))
        assert self.best is not None
        (x, y, z_box), found = self.best
        p, monitor = self.qp.equalities, self.monitor
        return Result(
            x,
            found.fun,
            status,
            message,
            monitor.nit,
            y[:p],
            y[p:],
            z_box,
            found.primal,
            found.dual,
            found.gap,
            self.method,
            _log=monitor.log,
        )
