"""The stages by which `minimize` reaches a verdict on a smooth program.

Each method is the other's fallback, since the primal-dual method has no guarantee and the barrier method needs a
strictly feasible point:

    primal-dual:  primal-dual method;  if it stalls, phase I, then the barrier method
    barrier:      phase I;  if it jams, the primal-dual method up to a strictly feasible point;  the barrier method
"""

from dataclasses import dataclass, replace

import numpy as np

from regsolve.optimize._monitor import Monitor
from regsolve.optimize._result import Certificate, Result, Status, conflict_message
from regsolve.optimize.convex._barrier import central_path, has_settled
from regsolve.optimize.convex._feasibility import decide, linear_conflict
from regsolve.optimize.convex._newton import Equalities
from regsolve.optimize.convex._optimality import Candidate
from regsolve.optimize.convex._phase_one import is_strictly_feasible
from regsolve.optimize.convex._primal_dual import primal_dual
from regsolve.optimize.convex._program import Point
from regsolve.optimize.convex._statement import Statement
from regsolve.optimize.convex._termination import Ending, follow

PRIMAL_DUAL, BARRIER = METHODS = ("primal-dual", "barrier")
#: A relative error under this is rounding, which no other method would improve on.
_ROUNDING = 1e-13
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
        ending = follow(primal_dual(self.statement.start, self.equalities, self.monitor), self.monitor)
        tolerance = min(self.monitor.rtol, self.monitor.atol or 1.0)
        if ending.status is not Status.inaccurate or ending.best.error * tolerance < _ROUNDING:
            return self._result(ending, PRIMAL_DUAL)

        interior, certificate = decide(self.statement, self.monitor)
        if certificate is not None:
            return self._infeasible(interior.point, certificate)
        if interior.is_feasible:
            fallback = self._barrier(interior.point)
            if fallback.status is not Status.inaccurate or fallback.best.error < ending.best.error:
                return self._result(fallback, BARRIER)
        return self._result(ending, PRIMAL_DUAL)

    def _barrier_first(self) -> Result:
        interior, certificate = decide(self.statement, self.monitor)
        if certificate is not None:
            return self._infeasible(interior.point, certificate)
        if interior.is_feasible:
            return self._result(self._barrier(interior.point), BARRIER)

        # Phase I is blind to the objective, and can jam at the edge of its domain.
        iteration = primal_dual(self.statement.start, self.equalities, self.monitor)
        ending = follow(iteration, self.monitor, until=is_strictly_feasible)
        if not is_strictly_feasible(ending.best.point):
            return self._result(ending, PRIMAL_DUAL, _NO_INTERIOR)
        self.monitor.log.clear()
        return self._result(self._barrier(ending.best.point), BARRIER)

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

    def _result(self, ending: Ending, method: str, *warnings: str) -> Result:
        """Put an ending, and the centres in the history, into the caller's variables and order."""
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
