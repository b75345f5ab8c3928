"""The stages by which `minimize` reaches a verdict on a smooth program.

Each method is the other's fallback, since the primal-dual method has no guarantee and the barrier method needs a
strictly feasible point:

    primal-dual:  primal-dual method;  if it stalls, phase I, then the barrier method
    barrier:      phase I, then the barrier method;  if it finds no centre, the primal-dual method

Phase I is blind to the objective, and can jam at the edge of its domain. The primal-dual method then takes its place.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from regsolve.optimize._monitor import Monitor
from regsolve.optimize._result import Certificate, Result, Status, conflict_message
from regsolve.optimize.convex._barrier import central_path, has_settled
from regsolve.optimize.convex._feasibility import decide, linear_conflict
from regsolve.optimize.convex._newton import Equalities
from regsolve.optimize.convex._optimality import Candidate, hidden_gap
from regsolve.optimize.convex._phase_one import is_strictly_feasible
from regsolve.optimize.convex._primal_dual import primal_dual
from regsolve.optimize.convex._program import Point
from regsolve.optimize.convex._statement import Statement
from regsolve.optimize.convex._termination import Ending, follow

PRIMAL_DUAL, BARRIER = METHODS = ("primal-dual", "barrier")
#: A relative error under this is rounding, which no other method would improve on.
_ROUNDING = 1e-13
#: A constraint is idle if its term in the Lagrangian's gradient is under this share of the objective's.
_IDLE = 1e-6
_NO_CENTRE = (
    "the barrier method found no centre, as happens where a function has a kink; the primal-dual method was used"
)
_NO_INTERIOR = "no strictly feasible point was found, which the barrier method needs; the primal-dual method was used"


@dataclass(frozen=True, kw_only=True)
class Stages:
    """One call of `minimize`. `method` is the one that was asked for."""

    statement: Statement
    monitor: Monitor
    equalities: Equalities
    method: str

    def solve(self) -> Result:
        self.monitor.lift = self.statement.functions.lift
        if not self.statement.has_freedom:
            return self._without_freedom()
        return self._primal_dual_first() if self.method == PRIMAL_DUAL else self._barrier_first()

    def _primal_dual_first(self) -> Result:
        ending = self._primal_dual()
        tolerance = min(self.monitor.rtol, self.monitor.atol or 1.0)
        if ending.status is not Status.inaccurate or ending.best.error * tolerance < _ROUNDING:
            return self._result(ending, PRIMAL_DUAL)

        interior, certificate = decide(self.statement, self.monitor)
        if certificate is not None:
            return self._infeasible(interior.point, certificate)
        if not interior.is_feasible:
            return self._result(ending, PRIMAL_DUAL)
        ending, took_over = self._better(ending, self._barrier(interior.point))
        return self._result(ending, BARRIER if took_over else PRIMAL_DUAL)

    def _barrier_first(self) -> Result:
        interior, certificate = decide(self.statement, self.monitor)
        if certificate is not None:
            return self._infeasible(interior.point, certificate)
        start = interior.point
        if not interior.is_feasible:
            ending = self._primal_dual(until=is_strictly_feasible)
            start = ending.best.point
            if not is_strictly_feasible(start):
                return self._result(ending, PRIMAL_DUAL, _NO_INTERIOR)
            self.monitor.log.clear()

        ending = self._barrier(start)
        if ending.status is not Status.inaccurate or ending.best.has_gap:
            return self._result(ending, BARRIER)
        ending, took_over = self._better(ending, self._primal_dual())
        return self._result(ending, PRIMAL_DUAL, _NO_CENTRE) if took_over else self._result(ending, BARRIER)

    def _better(self, stalled: Ending, fallback: Ending) -> tuple[Ending, bool]:
        """Return the ending with the better point, and whether it is the fallback's."""
        if fallback.status in (Status.optimal, Status.unbounded) or fallback.best.is_better_than(stalled.best):
            return fallback, True
        if limit := self.monitor.limit():  # It was reached before the fallback had caught up.
            return replace(stalled, status=limit[0], message=limit[1]), False
        return stalled, False

    def _primal_dual(self, until: Callable[[Point], bool] | None = None) -> Ending:
        return follow(primal_dual(self.statement.start, self.equalities, self.monitor), self.monitor, until=until)

    def _barrier(self, start: Point) -> Ending:
        return follow(central_path(start, self.equalities, self.monitor), self.monitor, is_settled=has_settled)

    def _without_freedom(self) -> Result:
        """Decide a program whose bounds cross, or fix every variable."""
        statement, point = self.statement, self.statement.start
        if (certificate := linear_conflict(statement, self.monitor)) is not None:
            return self._infeasible(point, certificate)
        only = replace(Candidate.without_multipliers(point, 0.0), primal=0.0)
        if np.any(violated := point.c[: point.n_nonlinear] > 0):
            only.z[: point.n_nonlinear] = violated
            return self._infeasible(point, statement.certificate(point, only.y, only.z))
        ending = Ending(best=only, status=Status.optimal, message="the bounds fix every variable")
        return self._result(ending, self.method)

    def _infeasible(self, point: Point, certificate: Certificate) -> Result:
        closest = Candidate.without_multipliers(point, np.inf)
        ending = Ending(best=closest, status=Status.infeasible, message=conflict_message(certificate))
        return replace(self._result(ending, self.method), fun=np.inf, certificate=certificate)

    def _unless_kinked(self, ending: Ending) -> Ending:
        """Withdraw a verdict of optimality that rests on derivatives which do not exist."""
        point, z = ending.best.point, ending.best.z
        if ending.status in (Status.infeasible, Status.unbounded) or not len(point.x):
            return ending
        matters = z * point.row_sizes > _IDLE * abs(point.gradient).sum()
        names = self.statement.functions.kinked(point.x, point.lagrangian_weights(z * matters), point.length)
        if not names:
            return ending
        message = (
            f"{names[0]} has a kink at x, so optimality cannot be checked; replace each abs or max by a new variable "
            "with inequalities"
        )
        if ending.status in (Status.optimal, Status.inaccurate):
            return replace(ending, status=Status.inaccurate, message=message)
        return replace(ending, message=f"{ending.message}; {message}")

    def _unless_cancelled(self, ending: Ending) -> Ending:
        """Withdraw a verdict of optimality that cancellation in the gradient leaves open."""
        if ending.status is not Status.optimal or not len(ending.best.point.x):
            return ending
        if (gap := hidden_gap(ending.best, self.statement.start, self.monitor.rtol)) is None:
            return ending
        message = f"large terms cancel in the gradient, so the gap may be {gap:.1e}; centre and scale the data"
        return Ending(
            best=replace(ending.best, gap=max(gap, ending.best.gap)), status=Status.inaccurate, message=message
        )

    def _result(self, ending: Ending, method: str, *warnings: str) -> Result:
        """Put an ending, and the centres in the history, into the caller's variables and order."""
        ending = self._unless_cancelled(self._unless_kinked(ending))
        statement, best, lift = self.statement, ending.best, self.statement.functions.lift
        z, z_box = statement.multipliers(best.point, best.y, best.z)
        for row in self.monitor.log:
            if "centre" in row:
                row["x"] = lift(row["x"])
                row["z"], row["z_box"] = statement.multipliers(row.pop("centre"), row["y"], row["z"])
        ray = None if ending.ray is None else Certificate(ray=lift(ending.ray) - lift(0 * ending.ray))
        return Result(
            x=lift(best.point.x),
            fun=best.point.f if ray is None else -np.inf,
            status=ending.status,
            message=ending.message,
            nit=self.monitor.nit,
            y=best.y,
            z=z,
            z_box=z_box,
            primal_residual=best.primal,
            dual_residual=best.dual,
            gap=best.gap,
            method=method,
            certificate=ray,
            warnings=(*statement.warnings, *warnings),
            _log=self.monitor.log,
        )
