"""The last steps to a solution, each an exact solution of the quadratic model.

An interior point can be as far as √gap from a solution at which a constraint is active with a zero multiplier.
"""

import numpy as np

from regsolve.optimize._monitor import Monitor
from regsolve.optimize.convex._optimality import Candidate, judge
from regsolve.optimize.qp._driver import solve_convex
from regsolve.optimize.qp._problem import QP

#: A point that is this close to the solution, relative to its size, is not polished.
SETTLED = 1e-8
#: After a step of this relative length, the next would be about its square, and is not taken.
_LAST_STEP = SETTLED**0.75
#: A step stays within this share of the size of x, which keeps the model bounded where it is flat.
_TRUST_REGION = 1e-2
_MAX_STEPS, _MAX_MODEL_ITERATIONS = 3, 30


def is_strictly_complementary(candidate: Candidate) -> bool:
    """Say whether each constraint is either as good as met exactly, or has as good as no multiplier."""
    point = candidate.point
    touching = abs(point.c) <= SETTLED * point.length * point.row_sizes
    idle = candidate.z * point.row_sizes <= SETTLED * abs(point.gradient).sum()
    return bool(np.all(touching | idle))


def polish(candidate: Candidate, monitor: Monitor) -> Candidate:
    """Take exact steps for as long as they give a point that meets the tolerances, or comes closer to them."""
    if not len(candidate.z):
        return candidate
    for _ in range(_MAX_STEPS):
        before, after = candidate.point, _exact_step(candidate, monitor)
        if after is None or not after.error <= max(candidate.error, 1):
            break
        candidate = after
        if abs(after.point.x - before.x).max() <= _LAST_STEP * before.length:
            break
    return candidate


def _exact_step(candidate: Candidate, monitor: Monitor) -> Candidate | None:
    point, program = candidate.point, candidate.point.program
    to_lower, to_upper, radius = program.lb - point.x, program.ub - point.x, _TRUST_REGION * point.length
    H = point.hessian(candidate.z)
    model = QP.stacked(
        P=H,
        q=point.gradient,
        G=point.J,
        h=-point.c[: point.J.shape[0]],
        A=program.A,
        b=-point.equality_residual,
        lb=np.maximum(to_lower, -radius),
        ub=np.minimum(to_upper, radius),
    )
    helper = monitor.helper(monitor.rtol)
    helper.max_iter = _MAX_MODEL_ITERATIONS
    step = solve_convex(model, helper, diagnose=False)
    x = np.select([step.x == to_lower, step.x == to_upper], [program.lb, program.ub], point.x + step.x)
    trial = program.at(np.clip(x, program.lb, program.ub))
    if trial is None or not program.functions.is_smooth(trial.x):
        return None
    z = np.r_[step.z, np.maximum(program.bounds.sign * step.z_box[program.bounds.index], 0)]
    return judge(trial, step.y, z, H, monitor)
