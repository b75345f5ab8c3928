"""Follow an iteration on a smooth program to its end: optimal, unbounded, at a limit, or stalled."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from regsolve._types import EPS, TINY, Array
from regsolve.optimize._monitor import Monitor
from regsolve.optimize._result import OPTIMAL, STALLED, Status
from regsolve.optimize.convex._optimality import Candidate
from regsolve.optimize.convex._polish import is_strictly_complementary, polish
from regsolve.optimize.convex._program import Point

#: An iteration has stalled after this many steps that lower neither its error, its violation nor its objective.
_PATIENCE = 12
#: An iteration that violates its constraints has stalled after this many steps in which only its objective fell.
_PATIENCE_WHILE_INFEASIBLE = 100
#: The least relative falls of those three that count as progress.
_PROGRESS = np.array([0.1, 0.1, 1e3 * EPS])
#: A ray is looked for once x has grown by the first factor, and has to hold for the second factor further.
_ESCAPED, _PROBED = 1e7, 1e5
#: Along one axis a ray has no error in its direction, and is followed for this many tenfold steps.
_PROBES_ON_AN_AXIS = 60
#: Entries of a ray under one of these shares of the largest may belong to variables that have to stay behind.
_LAGGING = (1e-2, 1e-5, 0.0)
#: Each tenfold step along a ray must gain this share of what the last one did.
_STEADY = 0.99
#: A stalled iteration is not polished if it was asked for a tolerance under this, which nothing can meet.
_UNREACHABLE = 100 * EPS
#: A dual residual that is still this share of the first one suggests a wrong gradient.
_NOT_FALLEN = 1e-3


@dataclass(frozen=True, kw_only=True)
class Ending:
    """How an iteration ended, and the point to return. `status` is "inaccurate" if it stalled."""

    best: Candidate
    status: Status
    message: str
    ray: Array | None = None


@dataclass
class _Progress:
    """The lowest error, violation and objective so far, and the number of steps since one of them fell."""

    records: Array = field(default_factory=lambda: np.full(3, np.inf))
    idle: int = 0
    drifting: int = 0

    def has_stalled(self, candidate: Candidate) -> bool:
        marks = np.array([candidate.error, candidate.primal, candidate.point.f])
        improved = marks < self.records - _PROGRESS * abs(marks)
        self.records = np.where(improved, marks, self.records)
        self.idle = 0 if improved.any() else self.idle + candidate.has_gap
        self.drifting = 0 if improved[:2].any() or candidate.primal == 0 else self.drifting + 1
        return self.idle >= _PATIENCE or self.drifting >= _PATIENCE_WHILE_INFEASIBLE


def follow(
    iteration: Iterator[Candidate],
    monitor: Monitor,
    *,
    until: Callable[[Point], bool] | None = None,
    is_settled: Callable[[Candidate, Candidate | None], bool] = lambda last, before: True,
) -> Ending:
    """Run an iteration until there is a verdict, or until its point passes the test `until`.

    A solution is polished unless `is_settled` says so of it and the best candidate before it.
    """
    best: Candidate | None = None
    first, progress = None, _Progress()
    for candidate in iteration:
        point, first = candidate.point, first or candidate
        escaped = abs(point.x).max() > _ESCAPED * point.program.length
        if until is not None and until(point):
            return Ending(best=candidate, status=Status.optimal, message="")
        if (
            candidate.is_solution
            and not (escaped and candidate.dual > first.dual / _PROBED)
            and _is_final(candidate, best)
        ):
            is_exact = is_strictly_complementary(candidate) and is_settled(candidate, best)
            return _optimal(candidate if is_exact else polish(candidate, monitor))
        if candidate.has_gap and (best is None or candidate.is_solution or candidate.is_better_than(best)):
            best = candidate
        if escaped and (ray := _ray(point, first.point.x, monitor.rtol)) is not None:
            message = "the objective falls without end along a feasible ray"
            return Ending(best=candidate, status=Status.unbounded, message=message, ray=ray)
        if limit := monitor.limit():
            best = candidate if best is None or candidate.is_better_than(best) else best
            return Ending(best=best, status=limit[0], message=limit[1] + _hint(candidate, first))
        if progress.has_stalled(candidate):
            break
    return _stalled(best or candidate, first or candidate, monitor)


def _is_final(solution: Candidate, before: Candidate | None) -> bool:
    """Say whether to stop at a point that meets the tolerances.

    A small gradient can leave much to gain if the program is ill-conditioned. So the iteration goes on while Newton's
    method promises more, and keeps its promise.
    """
    if solution.unfinished <= 1:
        return True
    return before is not None and before.is_solution and before.point.f - solution.point.f <= solution.allowed_gap


def _optimal(best: Candidate) -> Ending:
    return Ending(best=best, status=Status.optimal, message=OPTIMAL)


def _stalled(best: Candidate, first: Candidate, monitor: Monitor) -> Ending:
    if min(monitor.rtol, monitor.atol or 1.0) > _UNREACHABLE and (polished := polish(best, monitor)).error <= 1:
        return _optimal(polished)
    message = f"{STALLED}; the gap is {best.gap:.1e}{_hint(best, first)}"
    return Ending(best=best, status=Status.inaccurate, message=message)


def _hint(last: Candidate, first: Candidate) -> str:
    if abs(last.point.x).max() > _PROBED * last.point.program.length and last.point.f < first.point.f:
        return "; x has grown very large, so the problem may be unbounded"
    return "; the gradient is far from zero, so try check_derivatives" if last.dual > _NOT_FALLEN * first.dual else ""


def _ray(point: Point, origin: Array, rtol: float) -> Array | None:
    """Return the direction of escape, if each tenfold step along it stays feasible and gains no less than the last.

    Values of a function cannot prove more than that.
    """
    if point.relative_violation(point.length) > rtol:
        return None
    move, program = point.x - origin, point.program
    move[np.isfinite(np.where(move > 0, program.ub, program.lb))] = 0
    for share in _LAGGING:
        ray = np.where(abs(move) > share * abs(move).max(), move, 0.0)
        probes = _PROBES_ON_AN_AXIS if np.count_nonzero(ray) == 1 else round(np.log10(_PROBED)) + 1
        if ray.any() and _gains_steadily(point, ray, probes, rtol):
            return ray / abs(ray).max()
    return None


def _gains_steadily(point: Point, ray: Array, probes: int, rtol: float) -> bool:
    f, gain = point.f, TINY
    for factor in 10.0 ** np.arange(1, probes):
        probe = point.program.at(point.x + (factor - 1) * ray)
        if probe is None or not (probe.relative_violation(probe.length) <= rtol and f - probe.f >= _STEADY * gain):
            return False
        f, gain = probe.f, f - probe.f
    return True
