"""A quadratic program in the caller's own units, and how well a point solves it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from regsolve import _checks as checks
from regsolve._jit import kernel
from regsolve._types import EPS, Array, Matrix
from regsolve.linalg._equilibrate import rows_of
from regsolve.optimize._quadratic_form import symmetric
from regsolve.optimize._result import Names

#: Per operation, dense factorizations are about this many times faster than the sparse one.
DENSE_ADVANTAGE = 8
#: Up to this many operations for a dense factorization, setting up a sparse one costs more than it saves.
_SMALL = 1e6
#: Matrices fuller than this fill in completely.
_DENSE_SHARE = 0.1


class Point(NamedTuple):
    """A primal point and its multipliers; `y` is for all rows of C, equalities first."""

    x: Array
    y: Array
    z_box: Array


class Residuals(NamedTuple):
    """The objective; the largest violation, dual residual and the gap; the first and the worst of those, relative."""

    fun: float
    primal: float
    dual: float
    gap: float
    relative_primal: float
    relative: float


@dataclass(frozen=True)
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
    def parse(
        cls, P: Any, q: Any, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any, *, names: Names | None = None
    ) -> "QP":
        q = checks.vector("q", q)
        n = len(q)
        P = None if P is None else symmetric("P", P, n)
        G, h = checks.constraint_pair("G", G, "h", h, n, infinite_ok=True)
        A, b = checks.constraint_pair("A", A, "b", b, n)
        return cls.stacked(
            P, q, G, h, A, b, checks.bound("lb", lb, n, -np.inf), checks.bound("ub", ub, n, np.inf), names
        )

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
        """From clean parts. P may be None."""
        P, C = stacked_matrices(P, A, G)
        return cls(P, q, C, np.concatenate([b, h]), len(b), lb, ub, names)

    def support(self, y: Array, z_box: Array) -> tuple[float, float]:
        """The largest value of y'Cx + z_box'x that the constraints allow, and the sum of the sizes of its terms."""
        d, p = np.where(y, self.d, 0.0), self.equalities
        bound = np.where(z_box, np.where(z_box > 0, self.ub, self.lb), 0.0)
        return float(bound @ z_box + d[:p] @ y[:p] + d[p:] @ y[p:]), float(abs(bound) @ abs(z_box) + abs(d) @ abs(y))

    def residuals(self, point: Point, floors: tuple[Array, Array, float] | None = None, rtol: float = 1.0) -> Residuals:
        """The relative residuals are each measured beside the sizes of its own terms plus a floor."""
        x, y, z_box = point
        row_floor, column_floor, gap_floor = floors or (np.ones(len(y)), np.ones(len(x)), 1.0)
        Px, Cx = _products(*rows_of(self.P), x, x)[0], _products(*rows_of(self.C), x, y)
        primal, dual, relative_primal, relative_dual, size = _errors(
            Px, *Cx, self.q, self.d, self.equalities, x, z_box, row_floor, column_floor
        )
        quadratic, linear = float(x @ Px[0]), float(self.q @ x)
        support, support_size = self.support(y, z_box)
        gap, rounding = abs(quadratic + linear + support), 100 * EPS * (size + support_size)
        relative_gap = gap / (abs(linear) + abs(quadratic) / 2 + gap_floor + rounding / rtol)
        relative = max(relative_primal, relative_dual, relative_gap) if gap < np.inf else np.inf
        return Residuals(quadratic / 2 + linear, primal, dual, gap, relative_primal, relative)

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


def stacked_matrices(P: Matrix, A: Matrix, G: Matrix) -> tuple[Matrix, Matrix]:
    """P and [A; G], both dense or both CSR as suits their structure, however they were stored."""
    n = A.shape[1]
    if suits_sparse(P, A, G):
        return as_csr((n, n) if P is None else P), sp.vstack([as_csr(A), as_csr(G)], format="csr")
    C = np.concatenate([checks.densify("A", A), checks.densify("G", G)])
    return np.zeros((n, n)) if P is None else checks.densify("P", P), C


def as_csr(M: Any) -> Matrix:
    result = sp.csr_array(M, dtype=float)
    if not result.data.all():
        result = result.copy()
        result.eliminate_zeros()
    return result


def dense_operations(n: int, rows: int, equalities: int) -> float:
    """The work of forming and factoring the normal equations and their Schur complement."""
    return n**3 / 3 + float(rows + equalities) * n**2 + float(equalities) ** 2 * (n + equalities / 3)


def suits_sparse(P: Matrix, A: Matrix, G: Matrix) -> bool:
    n, m = A.shape[1], A.shape[0] + G.shape[0]
    work = dense_operations(n, m, A.shape[0])
    if work <= _SMALL:
        return False
    in_P, in_A, in_G = (0 if M is None else M.nnz if sp.issparse(M) else np.count_nonzero(M) for M in (P, A, G))
    if in_P <= n and DENSE_ADVANTAGE * (float(in_A + in_G) ** 2 / n + m**3 / 3) < work:  # Few rows on a diagonal P.
        return True
    return bool(in_P <= _DENSE_SHARE * n * n + n and in_A + in_G <= _DENSE_SHARE * m * n + m)


@kernel
def _products(values: Array, starts: Array, indices: Array | None, x: Array, y: Array) -> tuple[Array, Array]:
    """(Mx, |M||x|) and (M'y, |M|'|y|)."""
    forward, backward = np.zeros((2, y.size)), np.zeros((2, x.size))
    for i in range(y.size):
        total = size = 0.0
        for k in range(starts[i], starts[i + 1]):
            j = k - starts[i] if indices is None else indices[k]
            total, size = total + values[k] * x[j], size + abs(values[k] * x[j])
            backward[0, j] += values[k] * y[i]
            backward[1, j] += abs(values[k] * y[i])
        forward[0, i], forward[1, i] = total, size
    return forward, backward


@kernel
def _errors(
    Px: Array,
    Cx: Array,
    Cy: Array,
    q: Array,
    d: Array,
    equalities: int,
    x: Array,
    z_box: Array,
    row_floor: Array,
    column_floor: Array,
) -> tuple[float, float, float, float, float]:
    """The primal and dual residuals, absolute and relative; the sum of the sizes of the terms of x'Px + q'x."""
    primal = dual = relative_primal = relative_dual = size = 0.0
    for i in range(d.size):
        violation = abs(Cx[0, i] - d[i]) if i < equalities else max(Cx[0, i] - d[i], 0.0)
        primal = max(primal, violation)
        relative_primal = max(relative_primal, violation / (Cx[1, i] + abs(d[i]) + row_floor[i]))
    for j in range(q.size):
        residual = abs(Px[0, j] + q[j] + Cy[0, j] + z_box[j])
        dual, size = max(dual, residual), size + abs(x[j]) * (Px[1, j] + abs(q[j]))
        relative_dual = max(relative_dual, residual / (Px[1, j] + abs(q[j]) + Cy[1, j] + column_floor[j]))
    return primal, dual, relative_primal, relative_dual, size
