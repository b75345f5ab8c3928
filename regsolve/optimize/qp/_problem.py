"""A quadratic program in the caller's own units, and how well a point solves it."""

from dataclasses import dataclass

import numpy as np

from regsolve._jit import borrowing_kernel
from regsolve._types import EPS, Array, Matrix
from regsolve.linalg._equilibrate import rows_of
from regsolve.optimize._result import Names
from regsolve.optimize.kkt._storage import stacked_matrices

#: The gap is a difference of sums, and cannot be known better than to this share of the sizes of their terms.
_GAP_ROUNDING = 100 * EPS
#: That excuses a gap of at most this share of the objective. Beyond it, the optimum is not known to useful accuracy.
_LARGEST_EXCUSE = 1e-6


@dataclass(kw_only=True, slots=True)
class Point:
    """A primal point and its multipliers; `y` is for all rows of C, equalities first."""

    x: Array
    y: Array
    z_box: Array

    def copy(self) -> "Point":
        return Point(x=self.x.copy(), y=self.y.copy(), z_box=self.z_box.copy())


@dataclass(kw_only=True, slots=True)
class Residuals:
    """How well a point meets the optimality conditions."""

    fun: float
    #: The largest violation of a constraint, the largest entry of the Lagrangian's gradient, and the duality gap.
    primal: float
    dual: float
    gap: float
    #: The first of those, and the worst of the three, each relative to the size of its terms.
    relative_primal: float
    relative: float


@dataclass(frozen=True, kw_only=True)
class QP:
    """min x'Px/2 + q'x with Cx = d on the first `equalities` rows, Cx ≤ d on the others, and lb ≤ x ≤ ub.

    P and C are both dense or both CSR.
    """

    P: Matrix
    q: Array
    C: Matrix
    d: Array
    equalities: int
    lb: Array
    ub: Array
    names: Names | None = None

    @classmethod
    def stacked(
        cls,
        P: Matrix,
        q: Array,
        G: Matrix,
        h: Array,
        A: Matrix,
        b: Array,
        lb: Array,
        ub: Array,
        names: Names | None = None,
    ) -> "QP":
        """Build the program from parts that have been validated. P may be None."""
        P, C = stacked_matrices(P, A, G)
        return cls(P=P, q=q, C=C, d=np.concatenate([b, h]), equalities=len(b), lb=lb, ub=ub, names=names)

    def without_multipliers(self, x: Array) -> Point:
        return Point(x=x, y=np.zeros(len(self.d)), z_box=np.zeros(len(x)))

    def support(self, y: Array, z_box: Array) -> tuple[float, float]:
        """The largest value of y'Cx + z_box'x that the constraints allow, and the sum of the sizes of its terms."""
        d, p = np.where(y, self.d, 0.0), self.equalities
        bound = np.where(z_box, np.where(z_box > 0, self.ub, self.lb), 0.0)
        return float(bound @ z_box + d[:p] @ y[:p] + d[p:] @ y[p:]), float(abs(bound) @ abs(z_box) + abs(d) @ abs(y))

    def residuals(self, point: Point, floors: tuple[Array, Array, float] | None = None, rtol: float = 1.0) -> Residuals:
        """Check a point. The relative residuals are each measured beside the sizes of their own terms plus a floor."""
        x, y = point.x, point.y
        row_floor, column_floor, gap_floor = floors or (np.ones(len(y)), np.ones(len(x)), 1.0)
        Px, (Cx, Cy) = _products(self.P, x, x)[0], _products(self.C, x, y)
        primal, relative_primal, row_support, row_size = _row_errors(Cx, self.d, y, self.equalities, row_floor)
        dual, relative_dual, quadratic, linear, bound_support, column_size = _column_errors(
            Px, Cy, self.q, self.lb, self.ub, x, point.z_box, column_floor
        )
        gap = abs(quadratic + linear + row_support + bound_support)
        objective, rounding = abs(linear) + abs(quadratic) / 2 + gap_floor, _GAP_ROUNDING * (row_size + column_size)
        relative_gap = gap / (objective + min(rounding, _LARGEST_EXCUSE * objective) / rtol)
        relative = max(relative_primal, relative_dual, relative_gap) if gap < np.inf else np.inf
        return Residuals(
            fun=quadratic / 2 + linear,
            primal=primal,
            dual=dual,
            gap=gap,
            relative_primal=relative_primal,
            relative=relative,
        )

    def row_name(self, i: int) -> str:
        p = self.equalities
        if self.names is not None:
            return self.names.equalities[i] if i < p else self.names.inequalities[i - p]
        return f"A[{i}]" if i < p else f"G[{i - p}]"

    def variable_name(self, j: int) -> str:
        return f"x[{j}]" if self.names is None else self.names.variables[j]

    def bound_name(self, j: int, sign: float) -> str:
        name = self.variable_name(j)
        return f"{name} <= {self.ub[j]:g}" if sign > 0 else f"{name} >= {self.lb[j]:g}"


def _products(M: Matrix, x: Array, y: Array) -> tuple[Array, Array]:
    """Return the rows (Mx, |M||x|) and the rows (M'y, |M|'|y|)."""
    forward, backward = np.zeros((2, len(y))), np.zeros((2, len(x)))
    _add_products(*rows_of(M), x, y, forward, backward)
    return forward, backward


@borrowing_kernel
def _add_products(
    values: Array, starts: Array, indices: Array | None, x: Array, y: Array, forward: Array, backward: Array
) -> None:
    for i in range(y.size):
        total, size, first, weight = 0.0, 0.0, starts[i], y[i]
        for k in range(first, starts[i + 1]):
            j, value = k - first if indices is None else indices[k], values[k]
            total, size = total + value * x[j], size + abs(value * x[j])
            backward[0, j] += value * weight
            backward[1, j] += abs(value * weight)
        forward[0, i], forward[1, i] = total, size


@borrowing_kernel
def _row_errors(Cx: Array, d: Array, y: Array, equalities: int, floor: Array) -> tuple[float, float, float, float]:
    """Return the largest violation, absolute and relative; d'y; and the sum of the sizes of its terms."""
    primal = relative = support = size = 0.0
    for i in range(d.size):
        violation = abs(Cx[0, i] - d[i]) if i < equalities else max(Cx[0, i] - d[i], 0.0)
        primal, relative = max(primal, violation), max(relative, violation / (Cx[1, i] + abs(d[i]) + floor[i]))
        term = d[i] * y[i] if y[i] else 0.0
        support, size = support + term, size + abs(term)
    return primal, relative, support, size


@borrowing_kernel
def _column_errors(
    Px: Array, Cy: Array, q: Array, lb: Array, ub: Array, x: Array, z_box: Array, floor: Array
) -> tuple[float, float, float, float, float, float]:
    """Return the dual residual, absolute and relative; x'Px, q'x and the bounds' part of the gap; their terms' size."""
    dual = relative = quadratic = linear = support = size = 0.0
    for j in range(q.size):
        z, terms = z_box[j], Px[1, j] + abs(q[j])
        residual, term = abs(Px[0, j] + q[j] + Cy[0, j] + z), z * ub[j] if z > 0 else z * lb[j] if z else 0.0
        dual, relative = max(dual, residual), max(relative, residual / (terms + Cy[1, j] + floor[j]))
        quadratic, linear, support = quadratic + x[j] * Px[0, j], linear + x[j] * q[j], support + term
        size += abs(x[j]) * terms + abs(term)
    return dual, relative, quadratic, linear, support, size
