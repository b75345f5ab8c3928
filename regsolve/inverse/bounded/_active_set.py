"""min ‖Mx − d‖ under linear constraints, as accurately as M itself allows.

The QP solver works with M'M, which loses the small singular values of M. It only supplies a feasible point and a guess
of the active set. From there a primal active-set method finishes, by orthogonal factorizations of M on each face.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from regsolve import _checks as checks
from regsolve._types import EPS, TINY, Array
from regsolve.linalg._minimum_norm import basic_least_squares
from regsolve.linalg._nullspace import solution_set
from regsolve.linalg._svd import column_norms
from regsolve.optimize._monitor import RTOL, Monitor
from regsolve.optimize.qp._driver import solve_convex
from regsolve.optimize.qp._problem import QP

#: A row whose slack is under this share of its terms is active; a multiplier under this share of its terms is zero.
_TOUCHING, _ROUNDING = 1e-9, 20 * EPS


class Face(NamedTuple):
    """A feasible x, the variables `held` at a bound, and the `tight` rows; whether x is known to be optimal."""

    x: Array
    held: Array
    tight: Array
    optimal: bool = False


@dataclass(frozen=True)
class Polyhedron:
    """The constraints of `qp`, with rows `C` of unit length."""

    qp: QP
    C: Array
    d: Array

    @classmethod
    def of(cls, qp: QP) -> "Polyhedron":
        C = checks.densify("the constraints", qp.C)
        size = column_norms(C.T)
        size[size == 0] = 1
        return cls(qp, C / size[:, None], qp.d / size)

    def contains(self, x: Array) -> bool:
        excess, p = self.C @ x - self.d, self.qp.equalities
        within = np.all((self.qp.lb <= x) & (x <= self.qp.ub)) and np.all(excess[p:] <= 0)
        return bool(within and np.all(abs(excess[:p]) <= _ROUNDING * abs(self.C[:p]) @ abs(x)))

    def directions(self, face: Face) -> tuple[Array, Array]:
        """The shortest move onto the tight rows, and an orthonormal basis of the moves that stay on the face."""
        free, rows = ~face.held, self.C[face.tight]
        restore, basis = np.zeros(len(free)), np.zeros((len(free), 0))
        if free.any():
            found = solution_set(rows[:, free], self.d[face.tight] - rows @ face.x)
            basis = np.zeros((len(free), found.basis.shape[1]))
            restore[free], basis[free] = found.point, found.basis
        return restore, basis


def first_face(M: Array, target: Array, region: Polyhedron) -> Face:
    """The region must not be empty."""
    qp, p = region.qp, region.qp.equalities
    parts = qp.C[p:], qp.d[p:], qp.C[:p], qp.d[:p], qp.lb, qp.ub
    found = solve_convex(QP.stacked(M.T @ M, -target @ M, *parts), Monitor(RTOL))
    if not found.success:
        found = solve_convex(replace(qp, q=0 * qp.q), Monitor(RTOL))  # Any feasible point will do.
    if not found.success:
        raise ValueError(
            "no x was found that satisfies the bounds and constraints; under smoothing, x must be center + S w"
        )
    x = found.x
    tight = region.d - region.C @ x <= _TOUCHING * (abs(region.C) @ abs(x) + 1e-3 * abs(x).max())
    tight[:p] = True
    return Face(x, (x == qp.lb) | (x == qp.ub), tight)


def minimize_residual(M: Array, target: Array, region: Polyhedron, face: Face) -> Face:
    """Move to the best point of the face, or to the first constraint in the way; then let go of one that pulls."""
    qp, C = region.qp, region.C
    x, held, tight = (part.copy() for part in face[:3])
    n, refused = len(x), np.zeros(len(x) + len(C), bool)
    released, last = -1, np.inf
    for _ in range(10 * (n + len(C)) + 100):
        restore, basis = region.directions(Face(x, held, tight))
        moving = M @ basis if tight.any() else M[:, ~held]
        move, Q = basic_least_squares(moving, target - M @ (x + restore))
        step = restore + basis @ move
        rate = C @ step
        with np.errstate(divide="ignore", invalid="ignore"):
            to_bound = np.where(step != 0, (np.where(step > 0, qp.ub, qp.lb) - x) / step, np.inf)
            to_row = np.where(~tight & (rate > _ROUNDING * abs(step).max()), (region.d - C @ x) / rate, np.inf)
        room = np.maximum(np.r_[to_bound, to_row], 0)
        blocking = int(room.argmin())
        x = np.clip(x + min(room[blocking], 1) * step, qp.lb, qp.ub)
        if room[blocking] < 1:
            refused[blocking] |= blocking == released and room[blocking] == 0  # Its pull was only rounding.
            if blocking < n:
                x[blocking], held[blocking] = (qp.ub if step[blocking] > 0 else qp.lb)[blocking], True
            else:
                tight[blocking - n] = True
            continue

        misfit = float(column_norms(M @ x - target))
        if misfit < last * (1 - _ROUNDING):
            refused[:], last = False, misfit
        elif released >= 0:
            refused[released] = True
        pull = np.where(refused, 0, _pulls(M, Q, target, region, Face(x, held, tight)))
        if pull[released := int(pull.argmax())] <= 1:
            return Face(x, held, tight, True)
        (held if released < n else tight)[released if released < n else released - n] = False
    return Face(x, held, tight)


def _pulls(M: Array, Q: Array, target: Array, region: Polyhedron, face: Face) -> Array:
    """Minus the multiplier of each bound and then each row, in units of its rounding error; 0 if it is not active.

    The residual is orthogonal to Q, the directions in which the face can move Mx, so only the part of each column
    beyond Q counts. That part may be tiny, and the rounding of the residual is multiplied by no more than it.
    """
    (x, held, tight, _), qp = face, region.qp
    both = np.c_[M, M @ x - target]
    both -= Q @ (Q.T @ both)
    gradient, sizes = both[:, -1] @ both[:, :-1], column_norms(both)
    terms = column_norms(abs(M) @ abs(x)) + column_norms(target)
    noise = EPS * (sizes[:-1] * terms + column_norms(M) * sizes[-1]) + TINY
    y, rows = np.zeros(len(tight)), region.C[tight]
    y[tight] = basic_least_squares(rows[:, ~held].T, -gradient[~held])[0]
    gradient += y @ region.C
    y[: qp.equalities] = 0
    inward = np.where(x == qp.lb, -gradient, gradient) * (held & (qp.lb < qp.ub))
    return np.r_[inward / noise, -y / (abs(region.C) @ noise + TINY)]
