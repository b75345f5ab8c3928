"""Phase I: minimize t subject to c(x)/size ≤ t, the equalities and the bounds, until x is strictly feasible.

If the least t is positive, the multipliers give a convex function z'c(x) + y'(Ax − b) that is positive at its minimum,
though it could not be at a feasible point: a certificate. If it is about zero, rounding hides the answer.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from regsolve._types import Array, Matrix
from regsolve.optimize._monitor import Monitor
from regsolve.optimize._result import Status
from regsolve.optimize.convex._barrier import central_path
from regsolve.optimize.convex._newton import Equalities
from regsolve.optimize.convex._primal_dual import primal_dual
from regsolve.optimize.convex._program import SHARE_OF_LARGEST, Functions, Noise, Point, Program
from regsolve.optimize.convex._termination import follow

#: Phase I is solved to this tolerance. A conflict must be ten times larger, beside the sizes of its terms, to count.
_RTOL = 1e-10
#: A point is strictly feasible if each slack, and no miss of an equality, exceeds this share of its terms.
_MARGIN = 1e-11
#: The gradients in a certificate must cancel to this share of their size.
_STATIONARY = 1e-7
#: The weighted sum in a certificate must be too flat to reach zero within this many times the size of x.
_REACH = 100.0
#: t starts this share of the size of x above the largest violation.
_FIRST_SLACK = 0.1
_BARRIER_STEPS = 1000


@dataclass(frozen=True, kw_only=True)
class PhaseOne:
    """The last point; whether it is strictly feasible; and the weights (y, z) of a certificate, if there is one."""

    point: Point
    is_feasible: bool
    weights: tuple[Array, Array] | None = None


@dataclass(frozen=True, kw_only=True)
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

    def renew_hessian(self) -> bool:
        return self.functions.renew_hessian()

    def noise(self, v: Array, weights: Array) -> Noise:
        found = self.functions.noise(v[:-1], np.r_[0, weights[1:] / self.sizes])
        return Noise(value=found.value, gradient=np.r_[found.gradient, 0])

    def is_smooth(self, v: Array) -> bool:
        return self.functions.is_smooth(v[:-1])


def is_strictly_feasible(point: Point) -> bool:
    x, A = abs(point.x), abs(point.program.A)
    inside = np.all(point.c < -_MARGIN * np.r_[abs(point.J) @ x, x[point.program.bounds.index]])
    return bool(
        inside
        and np.all(
            abs(point.equality_residual)
            <= _MARGIN * (A @ x + abs(point.program.b) + SHARE_OF_LARGEST * point.length * A.sum(axis=1))
        )
    )


def phase_one(point: Point, monitor: Monitor) -> PhaseOne:
    """Run phase I from `point`, without leaving the domain of any function."""
    if is_strictly_feasible(point):
        return PhaseOne(point=point, is_feasible=True)
    program, k, rows, length = point.program, point.n_nonlinear, point.J.shape[0], point.length
    sizes = point.row_sizes[:rows].copy()
    sizes[:k] = np.maximum(sizes[:k], abs(point.c[:k]) / length)
    sizes[sizes == 0] = 1.0
    # t is a distance, like x. Its lower bound keeps phase I bounded.
    relaxed = Program(
        functions=_Relaxed(functions=program.functions, sizes=sizes[:k]),
        G=_with_column(program.G, -sizes[k:]),
        h=program.h,
        A=_with_column(program.A, np.zeros(len(program.b))),
        b=program.b,
        lb=np.r_[program.lb, -length],
        ub=np.r_[program.ub, np.inf],
        x0=np.r_[program.x0, length],
        length=length,
        box=(np.r_[program.box[0], -np.inf], np.r_[program.box[1], np.inf]),
    )

    def lifted(found: Point) -> Point:
        point = relaxed.at(np.r_[found.x, (found.c[:rows] / sizes).max(initial=0) + _FIRST_SLACK * length])
        assert point is not None
        return point

    def original(found: Point) -> Point:
        return program.at(found.x[:-1]) or point

    helper, equalities = monitor.helper(_RTOL), Equalities(A=relaxed.A, reduce=False)

    def is_inside(found: Point) -> bool:
        return is_strictly_feasible(original(found))

    iteration = primal_dual(lifted(point), equalities, helper, proximal=True)
    ending = follow(iteration, helper, until=is_inside)
    if ending.status is not Status.optimal:  # Far from feasibility, the barrier method is slower but surer.
        again = lifted(original(ending.best.point))
        if is_strictly_feasible(again):
            helper.max_iter = helper.nit + _BARRIER_STEPS
            ending = follow(central_path(again, equalities, helper), helper, until=is_inside)
    best = ending.best
    monitor.nit += helper.nit
    last = original(best.point)
    if is_strictly_feasible(last):
        return PhaseOne(point=last, is_feasible=True)
    own_bounds = relaxed.bounds.index < len(point.x)
    z = np.r_[best.z[:k] / sizes[:k], best.z[k:rows], best.z[rows:][own_bounds]]
    z[z * np.r_[sizes, last.row_sizes[rows:]] < 10 * _RTOL] = 0
    return PhaseOne(
        point=last, is_feasible=False, weights=(best.y, z) if _proves_infeasibility(last, best.y, z) else None
    )


def _with_column(M: Matrix, column: Array) -> Matrix:
    return sp.csr_array(sp.hstack([M, column[:, None]])) if sp.issparse(M) else np.c_[M, column]


def _proves_infeasibility(point: Point, y: Array, z: Array) -> bool:
    """Say whether the convex z'c + y'(Ax − b) is positive at a point that is as good as its minimum."""
    A = point.program.A
    slope = abs(point.weighted_gradient(z) + y @ A).sum()
    size = z @ point.row_sizes + abs(y) @ abs(A).sum(axis=1)
    level = slope <= _STATIONARY * (
        size + abs(point.program.functions.hessian(point.x, np.r_[0, z[: point.n_nonlinear]])).sum() * point.length
    )
    return bool(
        level and z @ point.c + y @ point.equality_residual > point.length * (_REACH * slope + 10 * _RTOL * size)
    )
