"""A primal-dual interior-point method for smooth convex programs, from any point in the functions' domain.

The inequalities get slacks, c(x) + s = 0, so that they need not hold on the way. Each iteration solves the Newton
system of the quadratic model with the QP solver's factorizations, picks μ as Mehrotra does, and backtracks on

    f − μ Σ log s + Σ ν|c + s| + Σ ν|Ax − b|,

for which the step is a descent direction when each ν exceeds its new multiplier.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from regsolve import _checks as checks
from regsolve._types import Array, Matrix
from regsolve.linalg._equilibrate import rescale
from regsolve.optimize._monitor import Monitor
from regsolve.optimize.convex._functions import add
from regsolve.optimize.convex._newton import MAX_HALVINGS, SHIFTS, Equalities, backtrack, merit_noise, unit_diagonal
from regsolve.optimize.convex._optimality import Candidate, judge
from regsolve.optimize.convex._program import Point
from regsolve.optimize.kkt._solvers import Blocks, factored
from regsolve.optimize.qp import _kernels as kernels
from regsolve.optimize.qp._problem import stacked_matrices

_TO_BOUNDARY = 0.995
#: ν over the multiplier. Under 2, a full step along a nonlinear constraint lowers the merit (no Maratos effect).
_PENALTY = 1.2
#: A constraint that is violated or nearly so starts with the slack it would have this share of x's size further in.
_FIRST_SLACK = 0.1
#: z·s is kept within this factor of μ.
_SPREAD = 1e6
#: The Newton system is refined to this share of its right side.
_ACCURACY = 1e-12
#: The gap aimed at is at least these shares of what Newton's method has still to gain, and of the gap that is allowed.
_SHARE_OF_GAIN, _SHARE_OF_ALLOWED = 0.1, 0.01
#: ν is at least this share of the old multiplier, however small the new one is.
_LEAST_PENALTY = 0.1


@dataclass(frozen=True, kw_only=True)
class _Step:
    dx: Array
    dy: Array
    dz: Array
    ds: Array


class _System:
    """The Newton system at a point, scaled to a unit diagonal and factored."""

    def __init__(self, point: Point, H: Matrix, y: Array, z: Array, s: Array, equalities: Equalities) -> None:
        program, n, J = point.program, len(point.x), point.J
        self.point, self.equalities = point, equalities
        index, sign, A = program.bounds.index, program.bounds.sign, program.A
        r_x, r_y, r_z = -(point.gradient + y @ A + point.weighted_gradient(z)), -point.equality_residual, -(point.c + s)
        if equalities.reduce:  # dx = restore + F du, and the bounds become general rows.
            F, self.restore = equalities.basis, equalities.shortest(r_y)
            H = self.H = checks.densify("the Hessian", H)
            r_x, r_y, r_z, self.r_x = (
                (r_x - H @ self.restore) @ F,
                r_y[:0],
                r_z - point.linear_change(self.restore),
                r_x,
            )
            H, J, A, index, sign, n = (
                F.T @ H @ F,
                np.vstack([J @ F, sign[:, None] * F[index]]),
                F[:0, :],
                index[:0],
                sign[:0],
                F.shape[1],
            )
        rows, self.p, weight = J.shape[0], A.shape[0], z / s
        diagonal = H.diagonal() + weight[:rows] @ (J * J) + np.bincount(index, weight[rows:], n)
        self.columns = d = unit_diagonal(diagonal, abs(point.gradient).max() / point.length)
        lengths = np.sqrt((A * A) @ d**2)
        self.rows = np.r_[1 / np.where(lengths, lengths, 1), np.sqrt(weight[:rows]), 1 / d[index]]
        P, C = stacked_matrices(H, A, J)
        blocks = Blocks(rescale(P, d, d), rescale(C, self.rows[: C.shape[0]], d), self.p, index, sign)
        scaled = s * self.rows[self.p :], z / self.rows[self.p :]
        self.solver = next(
            filter(None, (factored("auto", blocks, *scaled, shift, shift, beside_numpy=True) for shift in SHIFTS)), None
        )
        self.r = np.r_[r_x * d, np.r_[r_y, r_z] * self.rows]

    def step(self, r_s: Array) -> _Step:
        assert self.solver is not None
        n, p, accuracy = len(self.columns), self.p, _ACCURACY * (abs(self.r).max() or 1.0)
        dv, ds, _ = self.solver.refined(self.r, self.solver.solve(self.r, r_s), (accuracy, accuracy))
        dx, dual = dv[:n] * self.columns, dv[n:] * self.rows
        dy, dz = dual[:p], dual[p:]
        if self.equalities.reduce:
            dx = self.restore + self.equalities.basis @ dx
            dy = self.equalities.multipliers(self.r_x - self.H @ dx - self.point.weighted_gradient(dz))
        return _Step(dx=dx, dy=dy, dz=dz, ds=ds / self.rows[p:])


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
        system = _System(point, H, y, z, s, equalities)
        if system.solver is None:
            return
        affine = system.step(-s * z)
        r_s, target = kernels.corrector(s, z, affine.ds, affine.dz) if len(s) else (s, 0.0)
        # μ must not run ahead of the nonlinear part: of what Newton's method has still to gain, or of a short step.
        unsettled = _SHARE_OF_GAIN * float(affine.dx @ (H @ affine.dx)) / m
        aim = max(
            target, min(mu, max(unsettled, (1 - length) ** 2 * mu, _SHARE_OF_ALLOWED * candidate.allowed_gap / m))
        )
        found = _search(point, H, y, z, s, system.step(r_s + (aim - target)), aim, tries=1) if len(s) else None
        found = found or _search(point, H, y, z, s, system.step(aim - s * z), aim, tries=MAX_HALVINGS)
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
    point: Point, H: Matrix, y: Array, z: Array, s: Array, step: _Step, mu: float, *, tries: int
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
