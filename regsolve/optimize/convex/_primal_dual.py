"""A primal-dual interior-point method for smooth convex programs, from any point in the functions' domain.

The inequalities get slacks, c(x) + s = 0, so that they need not hold on the way. Each iteration solves the Newton
system of the quadratic model with the QP solver's factorizations, picks μ as Mehrotra does, and backtracks on

    f − μ Σ log s + Σ ν|c + s| + Σ ν|Ax − b|,

for which the step is a descent direction when each ν exceeds its new multiplier. Where the functions are nearly linear,
as a log-sum-exp is far from its minimum, Newton's step is far too long and badly aimed. So a step that had to be cut
short damps the next ones, as in the method of Levenberg and Marquardt.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from regsolve import _checks as checks
from regsolve._types import TINY, Array, Matrix
from regsolve.optimize._monitor import Monitor
from regsolve.optimize.convex._newton import MAX_HALVINGS, Equalities, backtrack, merit_noise
from regsolve.optimize.convex._newton_system import Solve, Step, newton_system
from regsolve.optimize.convex._optimality import Candidate, judge
from regsolve.optimize.convex._program import Point
from regsolve.optimize.qp import _kernels as kernels

_TO_BOUNDARY = 0.995
#: ν over the multiplier. Under 2, a full step along a nonlinear constraint lowers the merit (no Maratos effect).
_PENALTY = 1.2
#: A constraint that is violated or nearly so starts with the slack it would have this share of x's size further in.
_FIRST_SLACK = 0.1
#: Each z·s is kept within the first factor of the μ aimed at, and under the second multiple of the last μ.
_SPREAD, _GROWTH = 1e6, 3.0
#: Multipliers that have grown by this factor will soon overflow. The program is probably infeasible.
_DIVERGED = 1e60
#: The gap aimed at is at least these shares of what Newton's method has still to gain, and of the gap that is allowed.
_SHARE_OF_GAIN, _SHARE_OF_ALLOWED = 0.1, 0.01
#: ν is at least this share of the old multiplier, however small the new one is.
_LEAST_PENALTY = 0.1
#: A step that was cut to the first share of its length sets the damping, and one that was cut less raises it in
#: proportion. A whole step lowers it by the second factor.
_CUT_SHORT, _DAMPING_FALL = 0.1, 4.0


@dataclass(frozen=True, kw_only=True)
class _Iterate:
    """A point with its multipliers and slacks, the length of the step that led to it, and the next step's damping."""

    point: Point
    y: Array
    z: Array
    s: Array
    length: float = 1.0
    damping: Array | float = 0.0

    @property
    def mu(self) -> float:
        return float(self.s @ self.z) / max(len(self.s), 1)


def primal_dual(
    start: Point, equalities: Equalities, monitor: Monitor, *, proximal: bool = False
) -> Iterator[Candidate]:
    """Yield the start and each iterate, until no step lowers the merit function or the multipliers diverge.

    If `proximal`, a proximal term that fades with μ keeps x from wandering where the objective is indifferent.
    """
    if equalities.reduce and (equalities.basis.size == 0 or sp.issparse(equalities.A)):
        equalities = Equalities(A=checks.densify("A", equalities.A), reduce=equalities.basis.size > 0)
    functions, iterate, is_new = start.program.functions, _start(start), True
    highest = _DIVERGED * iterate.z.max(initial=1.0)
    while iterate.z.max(initial=0) < highest:
        point, y, z, s = iterate.point, equalities.without_drift(iterate.y), iterate.z, iterate.s
        H = point.hessian(z)
        model = _with_diagonal_added(H, iterate.damping + (s @ z / point.length**2 if proximal else 0.0))
        solve = newton_system(point, model, y, z, s, equalities)
        affine = None if solve is None else solve(-s * z)
        gain = 0.0 if affine is None else float(affine.dx @ (model @ affine.dx))
        candidate = judge(point, y, z, H, monitor, gain=gain)
        if candidate.is_solution and functions.renew_hessian():
            continue
        if is_new:
            candidate.log(monitor, mu=iterate.mu, step=0.0 if point is start else iterate.length)
            yield candidate
        if solve is None or affine is None:
            return

        following = _advance(replace(iterate, y=y), candidate, H, solve, affine, gain)
        if following is None and not functions.renew_hessian():
            return
        iterate, is_new = following or iterate, following is not None
        monitor.nit += is_new


def _advance(
    iterate: _Iterate, candidate: Candidate, H: Matrix, solve: Solve, affine: Step, gain: float
) -> _Iterate | None:
    """Take Mehrotra's corrected step if it needs no backtracking, and otherwise backtrack along the plain one."""
    s, z, mu, m = iterate.s, iterate.z, iterate.mu, len(iterate.s)
    if not m:
        return _search(iterate, candidate, H, affine, 0.0, tries=MAX_HALVINGS)
    r_s, target = kernels.corrector(s, z, affine.ds, affine.dz)
    # μ must not run ahead of the nonlinear part: of what Newton's method has still to gain, or of a short step.
    least = max(
        _SHARE_OF_GAIN * gain / m, (1 - iterate.length) ** 2 * mu, _SHARE_OF_ALLOWED * candidate.allowed_gap / m
    )
    aim = max(target, min(mu, least))
    corrected = _search(iterate, candidate, H, solve(r_s + (aim - target)), aim, tries=1)
    return corrected or _search(iterate, candidate, H, solve(aim - s * z), aim, tries=MAX_HALVINGS)


def _with_diagonal_added(H: Matrix, diagonal: Array | float) -> Matrix:
    if not np.any(diagonal):
        return H
    entries = np.broadcast_to(diagonal, H.shape[0])
    return H + (sp.csr_array(sp.diags(entries)) if sp.issparse(H) else np.diag(entries))


def _start(point: Point) -> _Iterate:
    natural = _FIRST_SLACK * point.row_changes(point.expected_moves)
    s = np.maximum(abs(point.c), natural)
    bounds = slice(point.J.shape[0], None)
    s[bounds] = np.where(point.c[bounds] < 0, -point.c[bounds], s[bounds])  # Bounds that hold will keep holding.
    s[s == 0] = 1.0
    gain = float(abs(point.gradient) @ point.expected_moves) or abs(point.f) or 1.0
    z = gain / max(len(s), 1) / np.maximum(s, natural)
    return _Iterate(point=point, y=np.zeros(len(point.equality_residual)), z=z, s=s)


def _is_predicted(point: Point, trial: Point, H: Matrix, noise: float) -> bool:
    """Say whether no function has left its linear model by more than the sizes of that model's terms.

    The merit function alone cannot tell. With poor multipliers, it lets one function rise as another falls.
    """
    k, dx = point.n_nonlinear, trial.x - point.x
    if not k:
        return True
    J, before = np.vstack([point.gradient, point.nonlinear_gradients]), np.concatenate([[point.f], point.c[:k]])
    remainder = np.concatenate([[trial.f], trial.c[:k]]) - before - J @ dx
    own = np.concatenate([[dx @ (H @ dx) + noise], abs(point.c[:k])])
    return bool(np.all(remainder <= own + abs(J @ dx) + abs(J) @ point.expected_moves))


def _search(
    iterate: _Iterate, candidate: Candidate, H: Matrix, step: Step, mu: float, *, tries: int
) -> _Iterate | None:
    """Return the next iterate, or None if none of `tries` lengths of the step lowers the merit function."""
    point, y, z, s = iterate.point, iterate.y, iterate.z, iterate.s
    if not np.isfinite(np.r_[step.dx, step.dz]).all():
        return None
    primal, dual = (min(1.0, _TO_BOUNDARY * t) for t in kernels.longest_steps(s, z, step.ds, step.dz))
    nu, nu_y = _PENALTY * np.maximum(abs(z + step.dz), _LEAST_PENALTY * z), _PENALTY * abs(y + step.dy)
    infeasibility = nu @ abs(point.c + s) + nu_y @ abs(point.equality_residual)
    slope = float(point.gradient @ step.dx - mu * np.sum(step.ds / s) - infeasibility)
    noise = merit_noise(point, nu, H)

    def slacks(trial: Point, length: float) -> Array:
        """Nonlinear constraints do not follow their linear model, and take the slack that is best for the merit."""
        moved, k = s + length * step.ds, point.n_nonlinear
        moved[:k] = np.maximum(-trial.c[:k], mu / nu[:k])
        return moved

    def increase(trial: Point, length: float) -> float:
        if not _is_predicted(point, trial, H, noise):
            return np.inf
        new = slacks(trial, length)
        penalty = nu @ abs(trial.c + new) + nu_y @ abs(trial.equality_residual) - infeasibility
        return float(trial.f - point.f - mu * np.sum(np.log(new / s)) + penalty)

    if tries == 1 and slope > noise:
        return None
    found = backtrack(point, step.dx, primal, slope, noise, increase, tries=tries)
    if found is None:
        return None
    trial, length = found
    new, damping = slacks(trial, length), iterate.damping * (primal / length if length < primal else 1 / _DAMPING_FALL)
    if length < _CUT_SHORT * primal:
        # The multipliers of so poor a step are no better. The damping would make a step like the one taken a full one.
        dual = min(dual, length / primal / _CUT_SHORT)
        moved = np.sum((length * step.dx / candidate.lengths) ** 2)
        damping = length * max(-slope - noise, 0) / (moved + TINY) / candidate.lengths**2
    # A slack that has outgrown its linear model must not raise μ, which would drive x further from its constraint.
    z = np.minimum(z + dual * step.dz, _GROWTH * max(mu, iterate.mu) / new)
    z = np.clip(z, mu / new / _SPREAD, mu / new * _SPREAD)
    return _Iterate(point=trial, y=y + dual * step.dy, z=z, s=new, length=length, damping=damping)
