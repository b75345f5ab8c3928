"""`minimize`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._errors import emit
from regsolve._labels import attach, labels_of
from regsolve.optimize._monitor import RTOL, Iterate, Monitor
from regsolve.optimize._result import Certificate, Result, Status, conflict_message
from regsolve.optimize.convex._barrier import central_path
from regsolve.optimize.convex._descent import Ending, follow
from regsolve.optimize.convex._feasibility import decide, linear_conflict
from regsolve.optimize.convex._functions import Quadratic
from regsolve.optimize.convex._newton import Equalities
from regsolve.optimize.convex._phase_one import PhaseOne, is_strictly_feasible
from regsolve.optimize.convex._primal_dual import primal_dual
from regsolve.optimize.convex._program import Candidate, Site
from regsolve.optimize.convex._statement import Statement
from regsolve.optimize.qp._driver import solve_convex
from regsolve.optimize.qp._problem import QP

_NO_INTERIOR = "no strictly feasible point was found, which the barrier method needs; the primal-dual method was used"


def minimize(
    fun: Any,
    x0: Any,
    *,
    jac: Any = None,
    hess: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    method: str = "primal-dual",
    equalities: str = "auto",
    rtol: float = RTOL,
    atol: float | None = None,
    max_iter: int = 500,
    time_limit: float | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Minimize a twice-differentiable convex function under convex inequalities, linear equalities and bounds.

    Parameters
    ----------
    fun : callable or `regsolve.functions.ConvexFunction`
        Outside its domain it returns NaN or infinity.
    x0 : (n,) array_like
        Any point in the domain of all functions. It need not be feasible.
    jac, hess : callable, optional
        The gradient and the Hessian, dense or sparse. ``jac=True`` says that `fun` returns its gradient too. A missing
        one is approximated by finite differences, with a warning.
    bounds : scipy Bounds, a (low, high) pair for each variable, or (lb, ub), optional
    constraints : one or a list of LinearConstraint, NonlinearConstraint, dict, or ``function <= limit``
        A function with an upper limit must be convex, one with a lower limit concave, and an equality linear.
    method : {"primal-dual", "barrier"}
        With the first, a quadratic objective under linear constraints goes to `solve_qp`. The second follows the
        central path, and its `history` has a row for each centre, with `t`, `x` and the multipliers.
    equalities : {"auto", "kkt", "reduce"}
        Keep them in the KKT system, or step in a basis of their null space.
    rtol, atol, max_iter, time_limit, callback, progress
        As in `solve_qp`. `max_iter` counts Newton steps.

    Returns
    -------
    Result
        `y` has an entry for each equality, and `z` one for each finite limit of an inequality, in the order given and
        within one constraint the upper limits first.

    Examples
    --------
    >>> from scipy.optimize import LinearConstraint
    >>> from regsolve.functions import LogSumExp
    >>> minimize(LogSumExp(), [3, 0], constraints=LinearConstraint([1, 1], 1, 1)).x.round(8)
    array([0.5, 0.5])
    """
    checks.choice("method", method, ("primal-dual", "barrier"))
    checks.choice("equalities", equalities, ("auto", "kkt", "reduce"))
    monitor = Monitor.parse(rtol, atol, max_iter, time_limit, callback, progress)
    with np.errstate(all="ignore"):  # Trial points may lie outside the domain.
        statement = Statement.parse(fun, x0, jac, hess, bounds, constraints)
        if (
            isinstance(fun, Quadratic)
            and not statement.constraints.curved
            and method != "barrier"
            and equalities != "reduce"
        ):
            result = _as_qp(statement, fun, monitor)
        else:
            result = _Solver(statement, monitor, Equalities.of(statement.start.program.A, equalities), method).solve()
        if result.success:
            statement.confirm_linearity(result.x, result.primal_residual)
    emit(result.warnings)
    return replace(result, x=attach(result.x, labels_of(x0, 0), name="x"))


def _as_qp(statement: Statement, objective: Quadratic, monitor: Monitor) -> Result:
    qp, p = statement.linear, statement.linear.equalities
    qp = QP.stacked(objective.P, objective.a, qp.C[p:], qp.d[p:], qp.C[:p], qp.d[:p], qp.lb, qp.ub, qp.names)
    result = solve_convex(qp, monitor)
    return replace(result, fun=objective(result.x) if np.isfinite(result.fun) else result.fun)


@dataclass
class _Solver:
    """Each method is the other's fallback: one needs a strict interior, and the other has no guarantee."""

    statement: Statement
    monitor: Monitor
    equalities: Equalities
    method: str

    def solve(self) -> Result:
        statement, start, asked = self.statement, self.statement.start, self.method
        self.monitor.lift = statement.functions.lift
        if np.any(statement.linear.lb > statement.linear.ub) or not len(start.x):
            return self._without_freedom()
        ending = self._primal_dual(start) if asked == "primal-dual" else None
        if ending is not None and (ending.status is not Status.inaccurate or self._is_as_good_as_it_gets(ending.best)):
            return self._result(ending)

        found, certificate = decide(statement, self.monitor)
        if certificate is not None:
            return self._infeasible(found.site, certificate)
        if (
            not found.feasible and ending is None
        ):  # Phase I is blind to the objective, and can jam at its domain's edge.
            ending = self._primal_dual(start, is_strictly_feasible)
            if not is_strictly_feasible(ending.best.site):
                self.method = "primal-dual"
                return self._result(ending, _NO_INTERIOR)
            found, ending = PhaseOne(ending.best.site, True), None
            self.monitor.log.clear()
        if found.feasible:
            path = follow(central_path(found.site, self.equalities, self.monitor), self.monitor, centred=True)
            if ending is None or path.status is not Status.inaccurate or path.best.error < ending.best.error:
                self.method, ending = "barrier", path
        assert ending is not None
        return self._result(ending)

    def _primal_dual(self, start: Site, enough: Callable[[Site], bool] | None = None) -> Ending:
        return follow(
            ((found, True) for found in primal_dual(start, self.equalities, self.monitor)), self.monitor, enough=enough
        )

    def _is_as_good_as_it_gets(self, best: Candidate) -> bool:
        return best.error * min(self.monitor.rtol, self.monitor.atol or 1.0) < 1e-13

    def _without_freedom(self) -> Result:
        """The bounds cross, or fix every variable."""
        statement, site = self.statement, self.statement.start
        y, z = np.zeros(len(site.miss)), np.zeros(len(site.c))
        if (certificate := linear_conflict(statement, self.monitor)) is not None:
            return self._infeasible(site, certificate)
        if np.any(violated := site.c[: site.curved] > 0):
            z[: site.curved] = violated
            return self._infeasible(site, statement.certificate(site, y, z))
        return self._result(
            Ending(Candidate(site, y, z, 0, 0, 0, 0, 0), Status.optimal, "the bounds fix every variable")
        )

    def _infeasible(self, site: Site, certificate: Certificate) -> Result:
        violation = float(np.r_[site.c, abs(site.miss), 0].max())
        bare = Candidate(site, np.zeros(len(site.miss)), np.zeros(len(site.c)), violation, np.inf, np.inf, np.inf, 0)
        result = self._result(Ending(bare, Status.infeasible, conflict_message(certificate)))
        return replace(result, fun=np.inf, certificate=certificate)

    def _result(self, ending: Ending, *doubts: str) -> Result:
        statement, best, lift = self.statement, ending.best, self.statement.functions.lift
        z, z_box = statement.multipliers(best.site, best.y, best.z)
        for row in self.monitor.log:
            if "x" in row:
                row["x"], (row["z"], row["z_box"]) = (
                    lift(row["x"]),
                    statement.multipliers(row.pop("site"), row["y"], row["z"]),
                )
        ray = None if ending.ray is None else Certificate(ray=lift(ending.ray) - lift(0 * ending.ray))
        return Result(
            lift(best.site.x),
            best.site.f if ray is None else -np.inf,
            ending.status,
            ending.message,
            self.monitor.nit,
            best.y,
            z,
            z_box,
            best.primal,
            best.dual,
            best.gap,
            self.method,
            ray,
            (*statement.approximations, *doubts),
            self.monitor.log,
        )
