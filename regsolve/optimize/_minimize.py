"""`minimize` and `find_feasible`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from regsolve import _checks as checks
from regsolve._errors import emit
from regsolve._labels import attach, labels_of
from regsolve._types import Array, Labelled
from regsolve.optimize._barrier import central_path
from regsolve.optimize._constraints import listed
from regsolve.optimize._descent import Ending, follow
from regsolve.optimize._functions import Inequality, Linear, Quadratic
from regsolve.optimize._monitor import RTOL, Iterate, Monitor
from regsolve.optimize._newton import Equalities
from regsolve.optimize._phase_one import PhaseOne, is_strictly_feasible, phase_one
from regsolve.optimize._primal_dual import primal_dual
from regsolve.optimize._program import Candidate, Site
from regsolve.optimize._qp_problem import QP
from regsolve.optimize._qp_search import solve_convex
from regsolve.optimize._result import Certificate, Result, Status, conflict_message
from regsolve.optimize._statement import Statement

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

        found, certificate = _decide(statement, self.monitor)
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
        if (certificate := _linear_conflict(statement, self.monitor)) is not None:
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


def _linear_conflict(statement: Statement, monitor: Monitor) -> Certificate | None:
    certificate = solve_convex(statement.linear, monitor.helper(RTOL)).certificate
    return None if certificate is None else statement.widened(certificate)


def _decide(statement: Statement, monitor: Monitor) -> tuple[PhaseOne, Certificate | None]:
    """Phase I. A conflict among the linear constraints alone gets the QP solver's exact certificate."""
    crossed = np.any(statement.linear.lb > statement.linear.ub) or not len(statement.start.x)
    found = PhaseOne(statement.start, False) if crossed else phase_one(statement.start, monitor)
    certificate = None if found.feasible else _linear_conflict(statement, monitor)
    if certificate is None and found.weights is not None:
        certificate = statement.certificate(found.site, *found.weights)
    return found, certificate


@dataclass(frozen=True, repr=False, eq=False)
class Feasibility:
    """The result of `find_feasible`.

    Attributes
    ----------
    outcome
        "feasible": `x` meets the equalities, and the inequalities strictly. "infeasible": see `certificate`.
        "undecided": the constraints leave no room, or less than rounding can resolve.
    x, violation
        The point found, or the closest to feasible, and the largest value of an inequality there (negative inside).
    """

    outcome: Literal["feasible", "infeasible", "undecided"]
    x: Labelled
    violation: float
    message: str
    nit: int
    certificate: Certificate | None
    warnings: tuple[str, ...]

    @property
    def success(self) -> bool:
        return self.outcome == "feasible"

    def __repr__(self) -> str:
        return f"Feasibility(outcome={self.outcome!r}, violation={self.violation:.3g}, nit={self.nit})"


def find_feasible(
    constraints: Any, x0: Any = None, *, bounds: Any = None, time_limit: float | None = None
) -> Feasibility:
    """Find a strictly feasible point, or prove that there is no feasible one. It stops at the first such point.

    Parameters
    ----------
    constraints, bounds, time_limit
        As in `minimize`.
    x0 : (n,) array_like, optional
        A point in the functions' domain; zeros by default, if a constraint tells the number of variables.

    Returns
    -------
    Feasibility

    Examples
    --------
    >>> from regsolve.functions import Linear, Quadratic
    >>> find_feasible([Quadratic([[2, 0], [0, 2]]) <= 1, Linear([1, 1]) >= 2]).message
    'these constraints conflict: constraints[0], constraints[1]'
    """
    monitor = Monitor.parse(time_limit=time_limit)
    start = checks.vector("x0", _zeros_for(listed(constraints)) if x0 is None else x0)
    with np.errstate(all="ignore"):
        statement = Statement.parse(Linear(0 * start), start, None, None, bounds, constraints)
        found, certificate = _decide(statement, monitor)
    outcome: Any = "feasible" if found.feasible else "undecided" if certificate is None else "infeasible"
    if certificate is not None:
        message = conflict_message(certificate)
    elif found.feasible:
        message = "a strictly feasible point was found"
    else:
        reason = (
            "time_limit was reached" if monitor.limit() else "the constraints leave no room that rounding can resolve"
        )
        message = f"there is neither a strictly feasible point nor a proof of infeasibility: {reason}"
    x = attach(statement.functions.lift(found.site.x), labels_of(x0, 0), name="x")
    emit(statement.approximations)
    return Feasibility(
        outcome,
        x,
        float(found.site.c.max(initial=-np.inf)),
        message,
        monitor.nit,
        certificate,
        statement.approximations,
    )


def _zeros_for(constraints: list[Any]) -> Array:
    for constraint in constraints:
        if checks.instance_of(constraint, "scipy.optimize", "LinearConstraint"):
            return np.zeros(constraint.A.shape[1])
        if isinstance(constraint, Inequality) and constraint.function.size is not None:
            return np.zeros(constraint.function.size)
    raise ValueError("give x0: these constraints do not tell the number of variables")
