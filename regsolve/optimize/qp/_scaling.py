"""A quadratic program in units in which its matrices, its solution and its multipliers are all of order 1."""

import math
from dataclasses import dataclass

import numpy as np

from regsolve._jit import kernel
from regsolve._types import Array
from regsolve.linalg._equilibrate import geometric, rescale, ruiz
from regsolve.optimize.kkt._system import Blocks
from regsolve.optimize.qp._problem import QP, Point

#: A limit this many times further away than all nearer ones, and this large as the caller wrote it, probably stands for
#: "no limit". It is kept, but does not set the scale.
_FAR, _LARGE = 1e3, 1e7
#: A limit this small beside the largest is probably a rounded zero, and does not set the scale either.
_ROUNDED_ZERO = 1e-13
#: Scaled limits are cut here, so that their squares stay finite.
_FARTHEST = 1e100
#: The residual of a row whose own terms vanish is measured against this share of the largest term of any row.
_SHARE_OF_LARGEST = 1e-4


@dataclass(frozen=True, kw_only=True)
class Scaled:
    """The problem for the interior-point method: x = fixed + columns·x̃, rows times `rows`, objective times `cost`.

    Variables with equal bounds get zero columns, which takes them out; `constant` is what they add to the objective.
    `limits` holds the right sides of the rows, then those of the bounds as `blocks` orders them. `least_x` and
    `least_gradient` are the smallest sizes that the data speak of.
    """

    qp: QP
    blocks: Blocks
    q: Array
    limits: Array
    far: Array
    rows: Array
    columns: Array
    cost: float
    fixed: Array | None
    constant: float
    least_x: float
    least_gradient: float

    @classmethod
    def of(cls, qp: QP, *, trust_far: bool = False) -> "Scaled":
        movable, fixed, constant, q, d = qp.lb < qp.ub, None, 0.0, qp.q, qp.d
        if not movable.all():
            fixed = np.where(movable, 0.0, qp.lb)
            q, d = q + qp.P @ fixed, d - qp.C @ fixed
            constant = float(fixed @ (q + qp.q) / 2)
        diagonal, p = abs(qp.P.diagonal()), qp.equalities
        rows, columns = geometric(qp.C, np.array([q, np.sqrt(diagonal)]))
        rows, columns = ruiz(qp.P, qp.C, rows, columns, _reciprocal_curvature(diagonal, columns))

        q = q * columns * movable
        index, sign, raw, limits = _limits(d, qp.lb, qp.ub, rows, columns)
        far, length, slope, least_length, least_slope = _sizes(limits, raw, p, q, diagonal, columns, trust_far)
        if not 1e-290 < length * slope < 1e290:
            raise OverflowError("the objective is too large or too small for double precision; rescale the problem")
        rows, columns, cost = rows / length, columns * length, 1 / (length * slope)
        kept = columns * movable
        P, C = rescale(qp.P, kept * cost, kept), rescale(qp.C, rows, kept)
        return cls(
            qp=qp,
            blocks=Blocks(P=P, C=C, equalities=p, index=index, sign=sign),
            q=q / slope,
            limits=np.minimum(limits / length, _FARTHEST),
            far=far[p:],
            rows=rows,
            columns=columns,
            cost=cost,
            fixed=fixed,
            constant=constant,
            least_x=least_length / length,
            least_gradient=least_slope / slope,
        )

    def x(self, v: Array) -> Array:
        return np.minimum(np.maximum(self.columns * v[: len(self.q)], self.qp.lb), self.qp.ub)

    def point(self, v: Array) -> Point:
        """The caller's point for v = (x̃, multipliers of the rows, multipliers of the bounds), within the bounds."""
        qp, blocks, (m, n) = self.qp, self.blocks, self.qp.C.shape
        x, y = self.x(v), v[n : n + m] * self.rows / self.cost * (qp.d < np.inf)
        z_box = np.bincount(blocks.index, blocks.sign * v[n + m :], n) / (self.columns * self.cost)
        if self.fixed is not None:
            z_box = np.where(qp.lb < qp.ub, z_box, -(qp.P @ x + qp.q + qp.C.T @ y))
        return Point(x=x, y=y, z_box=z_box)

    def floors(self, point: Point) -> tuple[Array, Array, float]:
        """The sizes against which residuals are measured where their own terms vanish, in the caller's units."""
        x = point.x if self.fixed is None else point.x - self.fixed
        gradient = abs(np.concatenate([point.y * self.cost / self.rows, self.q])).max()
        length = self.least_x + _SHARE_OF_LARGEST * abs(x / self.columns).max()
        slope = self.least_gradient + _SHARE_OF_LARGEST * gradient
        return length / self.rows, slope / (self.columns * self.cost), self.least_x * self.least_gradient / self.cost


@kernel
def _reciprocal_curvature(diagonal: Array, columns: Array) -> float:
    """The factor on P that makes the geometric mean of its scaled positive diagonal 1."""
    logs = count = 0.0
    for j in range(diagonal.size):
        if diagonal[j] > 0:
            logs, count = logs + math.log(diagonal[j]) + 2 * math.log(columns[j]), count + 1
    return math.exp(-logs / max(count, 1.0))


@kernel
def _limits(d: Array, lb: Array, ub: Array, rows: Array, columns: Array) -> tuple[Array, Array, Array, Array]:
    """The variable and the sign of each finite bound; the limits of all rows and bounds, as written and scaled."""
    m, n = d.size, lb.size
    index, sign, raw, scaled = np.empty(2 * n, np.intp), np.empty(2 * n), np.empty(m + 2 * n), np.empty(m + 2 * n)
    for i in range(m):
        raw[i], scaled[i] = d[i], d[i] * rows[i]
    k = 0
    for j in range(n):
        for side, limit in ((-1.0, -lb[j]), (1.0, ub[j])):
            if limit < math.inf and lb[j] < ub[j]:
                index[k], sign[k], raw[m + k], scaled[m + k] = j, side, limit, limit / columns[j]
                k += 1
    return index[:k], sign[:k], raw[: m + k], scaled[: m + k]


@kernel
def _sizes(
    limits: Array, raw: Array, equalities: int, q: Array, diagonal: Array, columns: Array, trust_far: bool
) -> tuple[Array, float, float, float, float]:
    """Which limits are far; the likely sizes of x and of the gradient, as powers of two; and the least such sizes."""
    curvature = steepest = 0.0
    flattest = math.inf
    for j in range(q.size):
        curvature, steepest = max(curvature, diagonal[j] * columns[j] ** 2), max(steepest, abs(q[j]))
        flattest = min(flattest, abs(q[j]) if q[j] else math.inf)
    unconstrained = steepest / curvature if curvature else 0.0

    far, reach, grown = np.ones(limits.size, np.bool_), 0.0, True
    while grown:  # Take in the limits that are surely meant, then those within reach of them, and so on.
        grown, nearest, horizon = False, math.inf, _FAR * (reach or unconstrained)
        for i in range(limits.size):
            meant = i < equalities or raw[i] < _LARGE or (limits[i] < math.inf and trust_far)
            if far[i] and (meant or (reach and limits[i] <= horizon)):
                far[i], reach, grown = False, max(reach, abs(limits[i])), True
            elif far[i]:
                nearest = min(nearest, limits[i])
        if not (grown or reach) and nearest < math.inf and nearest <= (horizon or nearest):
            reach, grown = nearest, True

    squares = count = 0.0
    least = unconstrained or math.inf
    for i in range(limits.size):
        if not far[i] and abs(limits[i]) > _ROUNDED_ZERO * reach:
            squares, count, least = squares + (limits[i] / reach) ** 2, count + 1, min(least, abs(limits[i]))
    length = 2.0 ** np.rint(math.log2(reach * math.sqrt(squares / count) if count else unconstrained or 1.0))
    slope = 2.0 ** np.rint(math.log2(max(steepest, curvature * length) or 1.0))
    least = min(least, length)
    return far, length, slope, least, min(flattest, curvature * least or slope)
