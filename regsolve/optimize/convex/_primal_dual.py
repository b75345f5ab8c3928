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
from regsolve.optimize.convex._newton import SHIFTS, Equalities, backtrack, merit_noise, unit_diagonal
from regsolve.optimize.convex._program import Candidate, Site
from regsolve.optimize.kkt._solvers import Blocks, factored
from regsolve.optimize.qp import _kernels as kernels
from regsolve.optimize.qp._problem import stacked_matrices

_TO_BOUNDARY = 0.995
#: ν over the multiplier. Under 2, a full step along a curved constraint lowers the merit (no Maratos effect).
_PENALTY = 1.2
#: A constraint that is violated or nearly so starts with the slack it would have this share of x's size further in.
_FIRST_SLACK = 0.1
#: z·s is kept within this factor of μ.
_SPREAD = 1e6


@dataclass(frozen=True)
class _Step:
    dx: Array
    dy: Array
    dz: Array
    ds: Array


class _System:
    """The Newton system at a point, scaled to a unit diagonal and factored."""

    def __init__(self, site: Site, H: Matrix, y: Array, z: Array, s: Array, equalities: Equalities) -> None:
        program, n, J = site.program, len(site.x), site.J
        self.site, self.equalities = site, equalities
        (index, sign, _), A = program.bounds, program.A
        r_x, r_y, r_z = -(site.gradient + y @ A + site.force(z)), -site.miss, -(site.c + s)
        if equalities.reduce:  # dx = restore + F du, and the bounds become general rows.
            F, self.restore = equalities.basis, equalities.shortest(r_y)
            H = self.H = checks.densify("the Hessian", H)
            r_x, r_y, r_z, self.r_x = (r_x - H @ self.restore) @ F, r_y[:0], r_z - site.along(self.restore), r_x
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
        self.columns = d = unit_diagonal(diagonal, abs(site.gradient).max() / site.length)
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
        n, p, accuracy = len(self.columns), self.p, 1e-12 * (abs(self.r).max() or 1.0)
        dv, ds, _ = self.solver.refined(self.r, self.solver.solve(self.r, r_s), (accuracy, accuracy))
        dx, dual = dv[:n] * self.columns, dv[n:] * self.rows
        dy, dz = dual[:p], dual[p:]
        if self.equalities.reduce:
            dx = self.restore + self.equalities.basis @ dx
            dy = self.equalities.multipliers(self.r_x - self.H @ dx - self.site.force(dz))
        return _Step(dx, dy, dz, ds / self.rows[p:])


def primal_dual(site: Site, equalities: Equalities, monitor: Monitor, *, cautious: bool = False) -> Iterator[Candidate]:
    """The start and each iterate, until no step lowers the merit function.

    If `cautious`, a proximal term that fades with μ keeps x from wandering where the objective is indifferent.
    """
    if equalities.reduce and (equalities.basis.size == 0 or sp.issparse(equalities.A)):
        equalities = Equalities(checks.densify("A", equalities.A), equalities.basis.size > 0)
    s, z = _start(site)
    y, m, length = np.zeros(len(site.miss)), max(len(s), 1), 1.0
    while True:
        H, mu = site.hessian(z), float(s @ z) / m
        candidate = Candidate.judged(site, y, z, H, monitor)
        candidate.log(monitor, mu=mu, step=length if monitor.nit else 0.0)
        yield candidate

        if cautious:
            H = add(H, sp.csr_array(sp.eye(len(site.x))) * (m * mu / site.length**2))
        system = _System(site, H, y, z, s, equalities)
        if system.solver is None:
            return
        affine = system.step(-s * z)
        r_s, target = kernels.corrector(s, z, affine.ds, affine.dz) if len(s) else (s, 0.0)
        # μ must not run ahead of the nonlinear part: of what Newton's method has still to gain, or of a short step.
        unsettled = 0.1 * float(affine.dx @ (H @ affine.dx)) / m
        aim = max(target, min(mu, max(unsettled, (1 - length) ** 2 * mu, 0.01 * candidate.allowed_gap / m)))
        found = _search(site, H, y, z, s, system.step(r_s + (aim - target)), aim, persist=False) if len(s) else None
        found = found or _search(site, H, y, z, s, system.step(aim - s * z), aim, persist=True)
        if found is None:
            return
        site, y, z, s, length = found
        monitor.nit += 1


def _start(site: Site) -> tuple[Array, Array]:
    natural = _FIRST_SLACK * site.length * site.row_sizes
    s = np.maximum(abs(site.c), natural)
    bounds = slice(site.J.shape[0], None)
    s[bounds] = np.where(site.c[bounds] < 0, -site.c[bounds], s[bounds])  # Bounds that hold will keep holding.
    s[s == 0] = 1.0
    gain = abs(site.gradient).sum() * site.length or abs(site.f) or 1.0
    return s, gain / max(len(s), 1) / np.maximum(s, natural)


def _search(
    site: Site, H: Matrix, y: Array, z: Array, s: Array, step: _Step, mu: float, *, persist: bool
) -> tuple[Site, Array, Array, Array, float] | None:
    """The next iterate and the step's length. Unless `persist`, a step that has to be cut back is given up."""
    if not np.isfinite(np.r_[step.dx, step.dz]).all():
        return None
    primal, dual = (min(1.0, _TO_BOUNDARY * t) for t in kernels.longest_steps(s, z, step.ds, step.dz))
    nu, nu_y = _PENALTY * np.maximum(abs(z + step.dz), 0.1 * z), _PENALTY * abs(y + step.dy)
    infeasibility = nu @ abs(site.c + s) + nu_y @ abs(site.miss)
    slope = float(site.gradient @ step.dx - mu * np.sum(step.ds / s) - infeasibility)

    def slacks(trial: Site, length: float) -> Array:
        """Curved constraints do not follow their linear model, and take the slack that is best for the merit."""
        moved, k = s + length * step.ds, site.curved
        moved[:k] = np.maximum(-trial.c[:k], mu / nu[:k])
        return moved

    def increase(trial: Site, length: float) -> float:
        new = slacks(trial, length)
        penalty = nu @ abs(trial.c + new) + nu_y @ abs(trial.miss) - infeasibility
        return float(trial.f - site.f - mu * np.sum(np.log(new / s)) + penalty)

    noise = merit_noise(site, nu, H)
    if not persist and slope > noise:
        return None
    found = backtrack(site, step.dx, primal, slope, noise, increase, persist=persist)
    if found is None:
        return None
    trial, length = found
    new = slacks(trial, length)
    return trial, y + dual * step.dy, np.clip(z + dual * step.dz, mu / new / _SPREAD, mu / new * _SPREAD), new, length
