"""When a run of the interior-point method has converged or stalled, and what may then be claimed."""

from dataclasses import dataclass, replace

import numpy as np

from regsolve._types import Array
from regsolve.optimize._monitor import Monitor
from regsolve.optimize._result import Certificate, Result, Status, conflict_message, listing
from regsolve.optimize.qp._mehrotra import State
from regsolve.optimize.qp._problem import QP, Point, Residuals
from regsolve.optimize.qp._scaling import Scaled

#: An iteration is idle unless it brings the error under this share of the lowest so far.
_PROGRESS = 0.9
#: A run has stalled after the first number of idle iterations; after the second while its error is this many times the
#: tolerance, since hard problems do wander for a while.
_PATIENCE, _LONG_PATIENCE, _FAR_FROM_TOLERANCE = 15, 45, 1e4
#: An iterate that meets `rtol` but not `atol` is checked after this many idle iterations, as its polish may meet both.
_IDLE_BEFORE_CHECK = 2


@dataclass(kw_only=True)
class Progress:
    """How one run has been going, by the iteration's own measures. An error of 1 just meets the tolerances."""

    monitor: Monitor
    state: State | None = None
    previous: State | None = None
    #: The state with the lowest error, and the one before it.
    closest: tuple[State, State | None] | None = None
    lowest_error: float = np.inf
    idle: int = 0
    converged: bool = False

    def note(self, state: State) -> None:
        rtol, atol = self.monitor.rtol, self.monitor.atol or np.inf
        self.previous, self.state = self.state, state
        error = max(state.error / rtol, max(state.primal, state.dual, state.complementarity) / atol)
        with_gap = max(error, state.gap / atol)
        self.idle = 0 if with_gap < _PROGRESS * self.lowest_error else self.idle + 1
        if with_gap < self.lowest_error or self.closest is None:
            self.lowest_error, self.closest = with_gap, (state, self.previous)
        self.converged = error <= 1 or (state.error <= rtol and self.idle == _IDLE_BEFORE_CHECK)

    @property
    def slow(self) -> bool:
        return self.idle >= _PATIENCE

    @property
    def stalled(self) -> bool:
        return self.idle >= (_PATIENCE if self.lowest_error < _FAR_FROM_TOLERANCE else _LONG_PATIENCE)


@dataclass(kw_only=True)
class Incumbent:
    """The best point so far, by a check against the caller's own data. An error of 1 just meets the tolerances."""

    qp: QP
    monitor: Monitor
    checked: tuple[Point, Residuals] | None = None
    error: float = np.inf

    @property
    def optimal(self) -> bool:
        return self.error <= 1

    @property
    def relative_error(self) -> float:
        """The relative error of the checked point as a multiple of `rtol`, or infinity if none has been checked."""
        return np.inf if self.checked is None else self.checked[1].relative / self.monitor.rtol

    def offer(self, problem: Scaled, v: Array) -> bool:
        """Check a scaled point, keep it if it is optimal or the best so far, and say whether it is optimal."""
        point, rtol, atol = problem.point(v), self.monitor.rtol, self.monitor.atol or np.inf
        found = self.qp.residuals(point, problem.floors(point), rtol)
        error = max(found.relative / rtol, max(found.primal, found.dual, found.gap) / atol)
        if error < self.error or error <= 1:
            self.checked, self.error = (point, found), error
        return error <= 1

    def result(self, status: Status, message: str, method: str) -> Result:
        point, found = self.checked or self._unchecked(np.clip(0.0, self.qp.lb, self.qp.ub))
        return Result(
            x=point.x,
            fun=found.fun,
            status=status,
            message=message,
            nit=self.monitor.nit,
            y=point.y[: self.qp.equalities],
            z=point.y[self.qp.equalities :],
            z_box=point.z_box,
            primal_residual=found.primal,
            dual_residual=found.dual,
            gap=found.gap,
            method=method,
            _log=self.monitor.log,
        )

    def without_solution(self, x: Array, certificate: Certificate, method: str) -> Result:
        """Return the result for a program that the certificate proves infeasible or unbounded."""
        self.checked = self._unchecked(x)
        if certificate.ray is None:
            status, fun, message = Status.infeasible, np.inf, conflict_message(certificate)
        else:
            order = np.argsort(-abs(certificate.ray), kind="stable")[: np.count_nonzero(certificate.ray)]
            moving = listing(self.qp.variable_name(j) for j in order)
            status, fun, message = Status.unbounded, -np.inf, f"the objective falls without end along a ray in {moving}"
        return replace(self.result(status, message, method), certificate=certificate, fun=fun, gap=np.inf)

    def _unchecked(self, x: Array) -> tuple[Point, Residuals]:
        point = self.qp.without_multipliers(x)
        return point, self.qp.residuals(point)
