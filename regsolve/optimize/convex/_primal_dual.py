"""A primal-dual interior-point method for smooth convex programs, from any point in the functions' domain.

The inequalities get slacks, c(x) + s = 0, so that they need not hold on the way. Each iteration solves the Newton
system of the quadratic model with the QP solver's factorizations, picks μ as Mehrotra does, and backtracks on

    f − μ Σ log s + Σ ν|c + s| + Σ ν|Ax − b|,

for which the step is a descent direction when each ν exceeds its new multiplier.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from regsolve import _checks as checks
from regsolve._types import Array, Matrix
from regsolve.optimize._monitor import Monitor
from regsolve.optimize.convex._functions import add
from regsolve.optimize.convex._newton import MAX_HALVINGS, Equalities, backtrack, merit_noise
from regsolve.optimize.convex._newton_system import Step, newton_system
from regsolve.optimize.convex._optimality import Candidate, judge
from regsolve.optimize.convex._program import Point
from regsolve.optimize.qp import _kernels as kernels

_TO_BOUNDARY = 0.995
#: ν over the multiplier. Under 2, a full step along a nonlinear constraint lowers the merit (no Maratos effect).
_PENALTY = 1.2
#: A constraint that is violated or nearly so starts with the slack it would have this share of x's size further in.
_FIRST_SLACK = 0.1
#: z·s is kept within this factor of μ.
_SPREAD = 1e6
#: The gap aimed at is at least these shares of what Newton's method has still to gain, and of the gap that is allowed.
_SHARE_OF_GAIN, _SHARE_OF_ALLOWED = 0.1, 0.01
#: ν is at least this share of the old multiplier, however small the new one is.
_LEAST_PENALTY = 0.1


def primal_dual(
    point: Point, equalities: Equalities, monitor: Monitor, *, proximal: bool = False
) -> Iterator[Candidate]:
    """Yield the start and each iterate, until no step lowers the merit function.

    If `proximal`, a proximal term that fades with μ keeps x from wandering where the objective is indifferent.
    """
    if equalities.reduce and (equalities.basis.size == 0 or sp.issparse(equalities.A)):
        equalities = Equalities(A=checks.densify("A", equalities.A), reduce=equalities.basis.size > 0)
    s, z = _start(point)
    y, m, length = np.zeros(len(point.equality_residual)), max(len(s), 1), 1.0
    while True:
        H, mu = point.hessian(z), float(s @ z) / m
        candidate = judge(point, y, z, H, monitor)
        candidate.log(monitor, mu=mu, step=length if monitor.nit else 0.0)
        yield candidate

        if proximal:
            H = add(H, sp.csr_array(sp.eye(len(point.x))) * (m * mu / point.length**2))
        if (solve := newton_system(point, H, y, z, s, equalities)) is None:
            return
        affine = solve(-s * z)
        r_s, target = kernels.corrector(s, z, affine.ds, affine.dz) if len(s) else (s, 0.0)
        # μ must not run ahead of the nonlinear part: of what Newton's method has still to gain, or of a short step.
        unsettled = _SHARE_OF_GAIN * float(affine.dx @ (H @ affine.dx)) / m
        aim = max(
            target, min(mu, max(unsettled, (1 - length) ** 2 * mu, _SHARE_OF_ALLOWED * candidate.allowed_gap / m))
        )
        found = _search(point, H, y, z, s, solve(r_s + (aim - target)), aim, tries=1) if len(s) else None
        found = found or _search(point, H, y, z, s, solve(aim - s * z), aim, tries=MAX_HALVINGS)
        if found is None:
            return
        point, y, z, s, length = found
        monitor.nit += 1


def _start(point: Point) -> tuple[Array, Array]:
    natural = _FIRST_SLACK * point.length * point.row_sizes
    s = np.maximum(abs(point.c), natural)
    bounds = slice(point.J.shape[0], None)
    s[bounds] = np.where(point.c[bounds] < 0, -point.c[bounds], s[bounds])  # Bounds that hold will keep holding.
    s[s == 0] = 1.0
    gain = abs(point.gradient).sum() * point.length or abs(point.f) or 1.0
    return s, gain / max(len(s), 1) / np.maximum(s, natural)


def _search(
    point: Point, H: Matrix, y: Array, z: Array, s: Array, step: Step, mu: float, *, tries: int
) -> tuple[Point, Array, Array, Array, float] | None:
    """Return the next iterate and the length of the step, or None if none of `tries` lengths lowers the merit."""
    if not np.isfinite(np.r_[step.dx, step.dz]).all():
        return None
    primal, dual = (min(1.0, _TO_BOUNDARY * t) for t in kernels.longest_steps(s, z, step.ds, step.dz))
    nu, nu_y = _PENALTY * np.maximum(abs(z + step.dz), _LEAST_PENALTY * z), _PENALTY * abs(y + step.dy)
    infeasibility = nu @ abs(point.c + s) + nu_y @ abs(point.equality_residual)
    slope = float(point.gradient @ step.dx - mu * np.sum(step.ds / s) - infeasibility)

    def slacks(trial: Point, length: float) -> Array:
        """Nonlinear constraints do not follow their linear model, and take the slack that is best for the merit."""
        moved, k = s + length * step.ds, point.n_nonlinear
        moved[:k] = np.maximum(-trial.c[:k], mu / nu[:k])
        return moved

    def increase(trial: Point, length: float) -> float:
        new = slacks(trial, length)
        penalty = nu @ abs(trial.c + new) + nu_y @ abs(trial.equality_residual) - infeasibility
        return float(trial.f - point.f - mu * np.sum(np.log(new / s)) + penalty)

    noise = merit_noise(point, nu, H)
    if tries == 1 and slope > noise:
        return None
    found = backtrack(point, step.dx, primal, slope, noise, increase, tries=tries)
    if found is None:
        return None
    trial, length = found
    new = slacks(trial, length)
    return trial, y + dual * step.dy, np.clip(z + dual * step.dz, mu / new / _SPREAD, mu / new * _SPREAD), new, length
