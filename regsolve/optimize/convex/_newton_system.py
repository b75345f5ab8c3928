"""The Newton system of the primal-dual method, scaled to a unit diagonal and factored.

    H dx + A'dy + J'dz = r_x,    A dx = r_y,    J dx + ds = r_z,    s·dz + z·ds = r_s

Only r_s differs between the steps of one iteration, so a factored system is a function from r_s to the step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from regsolve import _checks as checks
from regsolve._types import Array, Matrix
from regsolve.linalg._equilibrate import rescale
from regsolve.optimize.convex._newton import SHIFTS, Equalities, least_curvatures, unit_diagonal
from regsolve.optimize.convex._program import Point
from regsolve.optimize.kkt._normal_cholesky import NumpyNormalCholesky
from regsolve.optimize.kkt._solvers import sparse_or_dense
from regsolve.optimize.kkt._storage import stacked_matrices
from regsolve.optimize.kkt._system import Blocks

#: The system is refined to this share of its right side.
_ACCURACY = 1e-12


@dataclass(frozen=True, kw_only=True)
class Step:
    dx: Array
    dy: Array
    dz: Array
    ds: Array


Solve = Callable[[Array], Step]


@dataclass(frozen=True, kw_only=True)
class _System:
    """The blocks and right sides. Below the rows of J come those of the bounds, sign·dx[index]."""

    H: Matrix
    A: Matrix
    J: Matrix
    index: Array
    sign: Array
    r_x: Array
    r_y: Array
    r_z: Array
    #: The curvature by which to scale a variable that has none, and the least by which to scale each.
    flat: float
    least: Array | float


def newton_system(point: Point, H: Matrix, y: Array, z: Array, s: Array, equalities: Equalities) -> Solve | None:
    """Factor the system at a point, or return None if that fails."""
    program = point.program
    system = _System(
        H=H,
        A=program.A,
        J=point.J,
        index=program.bounds.index,
        sign=program.bounds.sign,
        r_x=-(point.gradient + y @ program.A + point.weighted_gradient(z)),
        r_y=-point.equality_residual,
        r_z=-(point.c + s),
        flat=abs(point.gradient).max() / point.length,
        least=least_curvatures(point, H),
    )
    return _factor_reduced(system, point, z, s, equalities) if equalities.reduce else _factor(system, z, s)


def _factor_reduced(system: _System, point: Point, z: Array, s: Array, equalities: Equalities) -> Solve | None:
    """Substitute dx = restore + F du, which meets the equalities. The bounds then become general rows."""
    F, restore = equalities.basis, equalities.shortest(system.r_y)
    H = checks.densify("the Hessian", system.H)
    reduced = replace(
        system,
        H=F.T @ H @ F,
        A=F[:0],
        least=0.0,
        J=np.vstack([system.J @ F, system.sign[:, None] * F[system.index]]),
        index=system.index[:0],
        sign=system.sign[:0],
        r_x=(system.r_x - H @ restore) @ F,
        r_y=system.r_y[:0],
        r_z=system.r_z - point.linear_change(restore),
    )
    if (solve_reduced := _factor(reduced, z, s)) is None:
        return None

    def solve(r_s: Array) -> Step:
        step = solve_reduced(r_s)
        dx = restore + F @ step.dx
        return replace(step, dx=dx, dy=equalities.multipliers(system.r_x - H @ dx - point.weighted_gradient(step.dz)))

    return solve


def _factor(system: _System, z: Array, s: Array) -> Solve | None:
    H, A, J, index = system.H, system.A, system.J, system.index
    (p, n), rows, weight = A.shape, J.shape[0], z / s
    diagonal = H.diagonal() + weight[:rows] @ (J * J) + np.bincount(index, weight[rows:], n)
    columns = unit_diagonal(np.maximum(diagonal, system.least), system.flat)
    lengths = np.sqrt((A * A) @ columns**2)
    row_scale = np.concatenate([1 / np.where(lengths, lengths, 1), np.sqrt(weight[:rows]), 1 / columns[index]])
    P, C = stacked_matrices(H, A, J)
    P, C = rescale(P, columns, columns), rescale(C, row_scale[: p + rows], columns)
    blocks = Blocks(P=P, C=C, equalities=p, index=index, sign=system.sign)
    for shift in SHIFTS:
        solver = sparse_or_dense(NumpyNormalCholesky, blocks, s * row_scale[p:], z / row_scale[p:], shift, shift)
        if solver is not None:
            break
    else:
        return None
    r = np.concatenate([system.r_x * columns, system.r_y * row_scale[:p], system.r_z * row_scale[p:]])
    accuracy = _ACCURACY * (abs(r).max() or 1.0)

    def solve(r_s: Array) -> Step:
        dv, ds, _ = solver.refined(r, solver.solve(r, r_s), (accuracy, accuracy))
        dual = dv[n:] * row_scale
        return Step(dx=dv[:n] * columns, dy=dual[:p], dz=dual[p:], ds=ds / row_scale[p:])

    return solve
