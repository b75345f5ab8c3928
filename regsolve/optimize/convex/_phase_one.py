"""Phase I: minimize t subject to c(x)/size ≤ t, the equalities and the bounds, until x is strictly feasible.

If the least t is positive, the multipliers give a convex function z'c(x) + y'(Ax − b) that is positive at its minimum,
though it could not be at a feasible point: a certificate. If it is about zero, rounding hides the answer.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from regsolve._types import Array, Matrix
from regsolve.optimize._monitor import Monitor
from regsolve.optimize._result import Status
from regsolve.optimize.convex._barrier import central_path
from regsolve.optimize.convex._descent import follow
from regsolve.optimize.convex._newton import Equalities
from regsolve.optimize.convex._primal_dual import primal_dual
from regsolve.optimize.convex._program import Functions, Program, Site

#: Phase I is solved to this tolerance. A conflict must be ten times larger, beside the sizes of its terms, to count.
_RTOL = 1e-10
#: A point is strictly feasible if each slack, and no miss of an equality, exceeds this share of its terms.
_MARGIN = 1e-11
#: The gradients in a certificate must cancel to this share of their size.
_STATIONARY = 1e-7
_BARRIER_STEPS = 1000


class PhaseOne(NamedTuple):
    """The last point; whether it is strictly feasible; and the weights (y, z) of a certificate, if there is one."""

    site: Site
    feasible: bool
    weights: tuple[Array, Array] | None = None


@dataclass(frozen=True)
class _Relaxed:
    """The functions of (x, t). The objective of the original only lends its domain."""

    functions: Functions
    sizes: Array

    def values(self, v: Array) -> Array:
        values = self.functions.values(v[:-1])
        return np.r_[v[-1] + 0 * values[0], values[1:] / self.sizes - v[-1]]

    def jacobian(self, v: Array) -> Array:
        J = self.functions.jacobian(v[:-1]) * np.r_[0, 1 / self.sizes][:, None]
        return np.c_[J, np.r_[1, -np.ones(len(self.sizes))]]

    def hessian(self, v: Array, weights: Array) -> Matrix:
        H = self.functions.hessian(v[:-1], np.r_[0, weights[1:] / self.sizes])
        return sp.csr_array(sp.block_diag([H, [[0]]])) if sp.issparse(H) else np.pad(H, (0, 1))

    def gradient_noise(self, v: Array, weights: Array, curvature: Array) -> Array:
        return np.r_[self.functions.gradient_noise(v[:-1], np.r_[0, weights[1:] / self.sizes], curvature[:-1]), 0]

    def is_smooth(self, v: Array) -> bool:
        return self.functions.is_smooth(v[:-1])


def is_strictly_feasible(site: Site) -> bool:
    x, A = abs(site.x), abs(site.program.A)
    inside = np.all(site.c < -_MARGIN * np.r_[abs(site.J) @ x, x[site.program.bounds[0]]])
    return bool(
        inside
        and np.all(abs(site.miss) <= _MARGIN * (A @ x + abs(site.program.b) + 1e-4 * site.length * A.sum(axis=1)))
    )


def phase_one(site: Site, monitor: Monitor) -> PhaseOne:
    """Start from `site`, which must be in the domain; the result stays there."""
    if is_strictly_feasible(site):
        return PhaseOne(site, True)
    program, k, rows, length = site.program, site.curved, site.J.shape[0], site.length
    sizes = np.maximum(site.row_sizes, abs(site.c) / length * (np.arange(len(site.c)) < k))[:rows]
    sizes[sizes == 0] = 1.0
    # t is a distance, like x. Its lower bound keeps phase I bounded.
    relaxed = Program(
        _Relaxed(program.functions, sizes[:k]),
        _with_column(program.G, -sizes[k:]),
        program.h,
        _with_column(program.A, np.zeros(len(program.b))),
        program.b,
        np.r_[program.lb, -length],
        np.r_[program.ub, np.inf],
        length,
    )

    def lifted(found: Site) -> Site:
        point = relaxed.at(np.r_[found.x, (found.c[:rows] / sizes).max(initial=0) + 0.1 * length])
        assert point is not None
        return point

    def original(found: Site) -> Site:
        return program.at(found.x[:-1]) or site

    helper = monitor.helper(_RTOL)

    def enough(found: Site) -> bool:
        return is_strictly_feasible(original(found))

    iteration = primal_dual(lifted(site), Equalities(relaxed.A, False), helper, cautious=True)
    ending = follow(((candidate, True) for candidate in iteration), helper, enough=enough)
    if ending.status is not Status.optimal:  # Far from feasibility, the barrier method is slower but surer.
        again = lifted(original(ending.best.site))
        if is_strictly_feasible(again):
            helper.max_iter = helper.nit + _BARRIER_STEPS
            ending = follow(central_path(again, Equalities(relaxed.A, False), helper), helper, enough=enough)
    best = ending.best
    monitor.nit += helper.nit
    last = original(best.site)
    if is_strictly_feasible(last):
        return PhaseOne(last, True)
    own_bounds = relaxed.bounds[0] < len(site.x)
    z = np.r_[best.z[:k] / sizes[:k], best.z[k:rows], best.z[rows:][own_bounds]]
    z[z * np.r_[sizes, last.row_sizes[rows:]] < 10 * _RTOL] = 0
    return PhaseOne(last, False, (best.y, z) if _proves_infeasibility(last, best.y, z) else None)


def _with_column(M: Matrix, column: Array) -> Matrix:
    return sp.csr_array(sp.hstack([M, column[:, None]])) if sp.issparse(M) else np.c_[M, column]


def _proves_infeasibility(site: Site, y: Array, z: Array) -> bool:
    """Whether the convex z'c + y'(Ax − b) is positive, and too flat to reach zero within 100 times x's size."""
    A = site.program.A
    slope = abs(site.force(z) + y @ A).sum()
    size = z @ site.row_sizes + abs(y) @ abs(A).sum(axis=1)
    level = slope <= _STATIONARY * (
        size + abs(site.program.functions.hessian(site.x, np.r_[0, z[: site.curved]])).sum() * site.length
    )
    return bool(level and z @ site.c + y @ site.miss > site.length * (100 * slope + 10 * _RTOL * size))
