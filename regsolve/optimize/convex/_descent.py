"""Follow an iteration on a smooth program to its end: optimal, unbounded, out of time, or stalled."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from regsolve._types import EPS, TINY, Array
from regsolve.optimize._monitor import Monitor
from regsolve.optimize._result import OPTIMAL, STALLED, Status
from regsolve.optimize.convex._program import Candidate, Site
from regsolve.optimize.qp._driver import solve_convex
from regsolve.optimize.qp._problem import QP

#: An iteration has stalled after this many steps that lower neither its error, its violation nor its objective.
_PATIENCE = 12
#: A ray is looked for once x has grown by the first factor, and has to hold for the second factor further.
_ESCAPED, _PROBED = 1e7, 1e5
#: A point that is this close to the solution, relative to its size, is not polished.
_SETTLED = 1e-8
_POLISH_STEPS = 3


class Ending(NamedTuple):
    """`status` is "inaccurate" if the iteration stalled; `best` is its best vouched point, or else its last one."""

    best: Candidate
    status: Status
    message: str
    ray: Array | None = None


def follow(
    iteration: Iterator[tuple[Candidate, bool]],
    monitor: Monitor,
    *,
    enough: Callable[[Site], bool] | None = None,
    centred: bool = False,
) -> Ending:
    """`iteration` gives candidates, and whether each one's gap can be vouched for. `enough` ends it at once.

    `centred` says that the vouched candidates are centres of the barrier method.
    """
    best: Candidate | None = None
    records, idle, first = np.full(3, np.inf), 0, None
    for candidate, vouched in iteration:
        site = candidate.site
        first = first or candidate
        escaped = abs(site.x).max() > _ESCAPED * site.program.length
        if enough is not None and enough(site):
            return Ending(candidate, Status.optimal, "")
        if vouched and candidate.error <= 1 and not (escaped and candidate.dual > first.dual / _PROBED):
            # From one centre to the next, x moves by about its remaining error times the growth of t.
            drifting = centred and best is not None and abs(site.x - best.site.x).max() > 20 * _SETTLED * site.length
            return Ending(
                candidate if _is_sharp(candidate) and not drifting else polish(candidate, monitor),
                Status.optimal,
                OPTIMAL,
            )
        if vouched:
            best = candidate if best is None or candidate.error < best.error else best
        if escaped and (ray := _ray(site, first.site.x, monitor.rtol)) is not None:
            return Ending(candidate, Status.unbounded, "the objective falls without end along a feasible ray", ray)
        if limit := monitor.limit():
            # On the way to an infimum the relative error need not fall, and the last point is the best one.
            if escaped and best is not None and site.f < best.site.f and candidate.primal <= best.primal:
                best = candidate
            return Ending(best or candidate, limit[0], limit[1] + _hint(candidate, first))

        marks = np.array([candidate.error, candidate.primal, site.f])
        improved = marks < records - np.array([0.1, 0.1, 1e3 * EPS]) * abs(marks)
        records, idle = np.where(improved, marks, records), 0 if improved.any() else idle + vouched
        if idle >= _PATIENCE:
            break
    best = best or candidate
    if min(monitor.rtol, monitor.atol or 1.0) > 100 * EPS and (rescued := polish(best, monitor)).error <= 1:
        return Ending(rescued, Status.optimal, OPTIMAL)
    return Ending(best, Status.inaccurate, f"{STALLED}; the gap is {best.gap:.1e}{_hint(best, first or best)}")


def _hint(last: Candidate, first: Candidate) -> str:
    if abs(last.site.x).max() > _PROBED * last.site.program.length and last.site.f < first.site.f:
        return "; x has grown very large, so the problem may be unbounded"
    return "; the gradient is far from zero, so try check_derivatives" if last.dual > 1e-3 * first.dual else ""


def _is_sharp(candidate: Candidate) -> bool:
    """Whether each constraint is either as good as met exactly, or pushes x by as good as nothing."""
    site = candidate.site
    force = candidate.z * site.row_sizes
    touching = abs(site.c) <= _SETTLED * site.length * site.row_sizes
    return bool(np.all(touching | (force <= _SETTLED * abs(site.gradient).sum())))


def polish(candidate: Candidate, monitor: Monitor) -> Candidate:
    """Solve the quadratic model exactly, for as long as that gives a point that passes the same test.

    An interior point is only √gap away from a solution at which a constraint is active with a zero multiplier.
    """
    for _ in range(_POLISH_STEPS * bool(len(candidate.z))):
        site, program = candidate.site, candidate.site.program
        rows, (index, sign, _) = site.J.shape[0], program.bounds
        # The box keeps the model bounded where it is flat.
        reach = 1e-2 * site.length
        lb, ub = np.maximum(program.lb - site.x, -reach), np.minimum(program.ub - site.x, reach)
        H = site.hessian(candidate.z)
        model = QP.stacked(H, site.gradient, site.J, -site.c[:rows], program.A, -site.miss, lb, ub)
        helper = monitor.helper(monitor.rtol)
        helper.max_iter = 30
        step = solve_convex(model, helper, diagnose=False)
        x = np.where(
            step.x == program.lb - site.x,
            program.lb,
            np.where(step.x == program.ub - site.x, program.ub, site.x + step.x),
        )
        if (trial := program.at(np.clip(x, program.lb, program.ub))) is None or not program.functions.is_smooth(
            trial.x
        ):
            break
        z = np.r_[step.z, np.maximum(sign * step.z_box[index], 0)]
        better = Candidate.judged(trial, step.y, z, H, monitor)
        if not better.error <= max(candidate.error, 1):
            break
        candidate = better
        if abs(step.x).max() <= _SETTLED**0.75 * site.length:
            break
    return candidate


def _ray(site: Site, origin: Array, rtol: float) -> Array | None:
    """The direction of escape, if each tenfold step along it stays feasible and gains no less than the last.

    Values of a function cannot prove more than that.
    """
    if site.relative_violation() > rtol:
        return None
    move = site.x - origin
    for least in (1e-2, 1e-5, 0.0):  # What has not escaped with the rest may have to stay behind.
        ray = np.where(abs(move) > least * abs(move).max(), move, 0.0)
        # Along one axis the direction has no error, and can be followed much further.
        if _gains_steadily(site, ray, 60 if np.count_nonzero(ray) == 1 else round(np.log10(_PROBED)) + 1, rtol):
            return ray / abs(ray).max()
    return None


def _gains_steadily(site: Site, ray: Array, probes: int, rtol: float) -> bool:
    f, gain = site.f, TINY
    for factor in 10.0 ** np.arange(1, probes):
        probe = site.program.at(site.x + (factor - 1) * ray)
        if probe is None or not (probe.relative_violation() <= rtol and f - probe.f >= 0.99 * gain):
            return False
        f, gain = probe.f, f - probe.f
    return True
