"""`solve_qp`: when to stop iterating, and what may then be claimed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._errors import emit
from regsolve._labels import align, attach, labels_of
from regsolve._types import Array
from regsolve.optimize import _certificates, _polish
from regsolve.optimize._kkt_solvers import SOLVERS, KKTSolver, kkt_solver
from regsolve.optimize._mehrotra import State, iterates
from regsolve.optimize._monitor import MAX_ITER, RTOL, Iterate, Monitor
from regsolve.optimize._qp_problem import QP, Point, Residuals
from regsolve.optimize._qp_scaling import Scaled
from regsolve.optimize._quadratic_form import require_semidefinite
from regsolve.optimize._result import Certificate, Names, Result, Status, listing

#: A run has stalled when this many iterations have not cut its error by a tenth.
_PATIENCE = 15
#: The tolerance of the linear programs that yield certificates.
_CERTIFICATE_RTOL = 1e-10
#: From this error on, a polish is tried once as soon as the active set has settled: it can save the last iterations.
_EARLY_POLISH = 1e-2
#: Corrections of the active set in one polish, and polishes before an interior point is accepted as it is.
_POLISH_ROUNDS, _POLISH_TRIES = 3, 2


def solve_qp(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    kkt: str = "auto",
    rtol: float = RTOL,
    atol: float | None = None,
    max_iter: int = MAX_ITER,
    time_limit: float | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    condition: bool = False,
) -> Result:
    """Minimize x'Px/2 + q'x subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub.

    Parameters
    ----------
    P : (n, n) array_like, sparse matrix or None
        Symmetric and positive semidefinite; None for a linear program.
    q : (n,) array_like
    G, h, A, b : array_like or sparse matrix, optional
        Rows may be redundant or zero, and h may hold infinities.
    lb, ub : float or (n,) array_like, optional
        Infinite or None where there is no bound.
    kkt : {"auto", "lu", "ldl", "cholesky", "sparse"}
        How the Newton system is factored.
    rtol : float
        The residuals and the gap allowed, relative to the sizes of their own terms.
    atol : float, optional
        An absolute bound on them as well.
    max_iter : int
    time_limit : float, optional
        In seconds, checked between iterations.
    callback : callable, optional
        Called with an `Iterate` after each iteration; returning True stops the solve.
    progress : bool
        Print a line for each iteration to standard error.
    condition : bool
        Add an estimate of the KKT matrix's condition number to `history`.

    Returns
    -------
    Result
        With Px + q + A'y + G'z + z_box = 0.

    Examples
    --------
    >>> result = solve_qp([[2, 0], [0, 4]], [-2, -8], G=[[1, 1]], h=[1], lb=0)
    >>> str(result.status), result.x.round(12), result.z.round(12)
    ('optimal', array([0., 1.]), array([4.]))
    """
    monitor = Monitor.parse(rtol, atol, max_iter, time_limit, callback, progress)
    if not any(map(checks.is_pandas, (P, q, G, A))):
        return solve_checked(QP.parse(P, q, G, h, A, b, lb, ub, None), monitor, kkt, condition)
    labels = next(
        (found for found in (labels_of(q, 0), *(labels_of(M, 1) for M in (P, G, A))) if found is not None), None
    )
    P = align("P", align("P", P, labels, "q"), labels, "q", axis=1)
    G, A = align("G", G, labels, "q", axis=1), align("A", A, labels, "q", axis=1)
    h, b = align("h", h, labels_of(G, 0), "the rows of G"), align("b", b, labels_of(A, 0), "the rows of A")
    qp = QP.parse(P, q, G, h, A, b, align("lb", lb, labels, "q"), align("ub", ub, labels, "q"), None)
    result = solve_checked(qp, monitor, kkt, condition)
    return replace(result, x=attach(result.x, labels, name="x"))


def solve_named_qp(*parts: Any, names: Names, kkt: str = "auto", condition: bool = False, **limits: Any) -> Result:
    """`solve_qp`, with messages that use these names."""
    return solve_checked(QP.parse(*parts, names=names), Monitor.parse(**limits), kkt, condition)


def solve_checked(qp: QP, monitor: Monitor, kkt: str = "auto", condition: bool = False) -> Result:
    """Solve a parsed problem whose convexity is yet to be checked."""
    checks.choice("kkt", kkt, ["auto", *SOLVERS])
    doubts = require_semidefinite("P", qp.P)
    emit(doubts)
    result = solve_convex(qp, monitor, kkt, condition)
    return replace(result, warnings=doubts) if doubts else result


def solve_convex(
    qp: QP, monitor: Monitor, kkt: str = "auto", condition: bool = False, *, diagnose: bool = True
) -> Result:
    search = _Search(qp, monitor, condition, diagnose)
    if (certificate := _certificates.crossed_bounds(qp)) is not None:
        return search.disproved(qp.ub.clip(max=np.maximum(qp.lb, 0)), certificate)
    with np.errstate(all="ignore"):  # A step that overflows is recognized and rejected.
        problem = Scaled.of(qp)
        result = search.run(problem, kkt)
        if result is None and np.isfinite(np.r_[qp.d[qp.equalities :], problem.limits[len(qp.d) :]][problem.far]).any():
            result = search.run(Scaled.of(qp, trust_far=True), kkt)
        if (
            result is None
            and kkt == "auto"
            and search.method == "cholesky"
            and sum(qp.C.shape) ** 2 <= checks.MAX_DENSE_ENTRIES
        ):
            result = search.run(problem, "ldl")  # The normal equations square the condition number.
        return result or search.ended(Status.inaccurate, "no further progress is possible in double precision")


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
        monitor, solver = self.monitor, kkt_solver(kkt, problem.blocks)
        self.method = solver.name
        previous, closest, active, early = None, None, None, True
        lowest, idle, tries = np.inf, 0, 0
        for state in iterates(problem, solver):
            monitor.nit += previous is not None
            self._record(problem, solver, state)
            absolute = max(state.primal, state.dual, state.complementarity) / (monitor.atol or np.inf)
            ready = max(state.error / monitor.rtol, absolute) <= 1
            error = max(state.error / monitor.rtol, absolute, state.gap / (monitor.atol or np.inf))
            idle = 0 if error < 0.9 * lowest else idle + 1
            if error < lowest or closest is None:
                lowest, closest = error, (state, previous)

            if early and not ready and state.error < _EARLY_POLISH:
                guess, active = active, _polish.active_set(state, previous)
                early = guess is None or np.count_nonzero(guess != active) > len(active) // 200
                if not early and self._polish(problem, solver, state, previous):
                    return self._optimal()
            if ready or (state.error <= monitor.rtol and idle == 2):
                tries += 1
                if tries <= _POLISH_TRIES and self._polish(problem, solver, state, previous):
                    return self._optimal()
                active = _polish.active_set(state, previous)
                if not self._offer(problem, _polish.snapped(problem, state, active)) and self.error > 1:
                    self._offer(problem, state.v)
            limit = monitor.limit()
            if self.error <= 1 and (tries >= _POLISH_TRIES or limit or not self._is_small()):
                return self._optimal()
            if limit:
                self._offer(problem, closest[0].v)
                return self.ended(*limit)
            if (state.diverging or idle >= _PATIENCE) and (verdict := self._disprove(problem)):
                return verdict
            if idle >= _PATIENCE * (1 if lowest < 1e4 else 3):
                break
            previous = state

        if closest is not None and not self._polish(problem, solver, *closest):
            self._offer(problem, closest[0].v)
        return self._optimal() if self.error <= 1 else self._disprove(problem)

    def _is_small(self) -> bool:
        return sum(self.qp.C.shape) <= 500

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
            status, message = Status.infeasible, f"these constraints conflict: {listing(certificate.conflict)}"
        else:
            order = np.argsort(-abs(certificate.ray), kind="stable")[: np.count_nonzero(certificate.ray)]
            moving = listing(self.qp.variable_name(j) for j in order)
            status, message = Status.unbounded, f"the objective falls without end along a ray in {moving}"
        fun = np.inf if certificate.ray is None else -np.inf
        return replace(self.ended(status, message), certificate=certificate, fun=fun, gap=np.inf)

    def _optimal(self) -> Result:
        return self.ended(Status.optimal, "the optimality conditions hold within the tolerance")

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
