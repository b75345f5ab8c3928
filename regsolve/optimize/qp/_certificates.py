"""Proofs of infeasibility and unboundedness, each from a linear program that always has a solution.

The least t by which the scaled rows must be relaxed has Farkas's certificate as its multipliers. The steepest descent
over the recession cone, within a box, is a ray. Both are checked against the caller's data before they are believed.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from regsolve._types import Array
from regsolve.optimize._result import Certificate
from regsolve.optimize.kkt._storage import as_csr
from regsolve.optimize.qp._problem import QP, Point
from regsolve.optimize.qp._scaling import Scaled

#: What should be zero in a certificate may be the first beside its own terms; what should not must exceed the second.
_CANCELLED, _TOLERANCE = 1e-12, 1e-9
#: Entries this small beside the largest are what an interior point leaves in place of zeros.
_NEGLIGIBLE = 1e-9

Solver = Callable[[QP], Point]


def crossed_bounds(qp: QP) -> Certificate | None:
    crossed = qp.lb > qp.ub
    if not crossed.any():
        return None
    p, weights = qp.equalities, crossed.astype(float)
    names = [name for j in np.flatnonzero(crossed).tolist() for name in (qp.bound_name(j, -1), qp.bound_name(j, 1))]
    return Certificate(np.zeros(p), np.zeros(len(qp.d) - p), weights, weights.copy(), tuple(names))


def diagnose(problem: Scaled, solve: Solver, rtol: float) -> tuple[Array, Certificate | None]:
    """Return the x that violates the rows least, with a proof of infeasibility or of unboundedness if there is one."""
    x, certificate = _least_violation(problem, solve)
    if certificate is None:
        point = problem.qp.without_multipliers(x)
        if problem.qp.residuals(point, problem.floors(point)).relative_primal <= rtol:
            certificate = _descent_ray(problem, solve)
    return x, certificate


def _least_violation(problem: Scaled, solve: Solver) -> tuple[Array, Certificate | None]:
    """The x that violates the rows least, and the proof if it must violate them."""
    qp, p = problem.qp, problem.qp.equalities
    m, n = qp.C.shape
    C, d = as_csr(problem.blocks.C), np.where(np.isfinite(qp.d), problem.limits[:m], np.inf)
    G = sp.hstack([sp.vstack([C, -C[:p]]), -np.ones((m + p, 1))], format="csr")
    lb, ub = (np.where(qp.lb < qp.ub, side / problem.columns, 0.0) for side in (qp.lb, qp.ub))
    relaxed = QP.stacked(
        None, np.r_[np.zeros(n), 1], G, np.r_[d, -d[:p]], G[:0], d[:0], np.r_[lb, 0], np.r_[ub, np.inf]
    )
    found = solve(relaxed)
    weights = found.y[:m].copy()
    weights[:p] -= found.y[m:]
    x = problem.x(found.x)
    return x, _farkas(problem, _cleaned(weights), x) or _farkas(problem, weights, x)


def _farkas(problem: Scaled, weights: Array, x: Array) -> Certificate | None:
    qp, y = problem.qp, weights * problem.rows
    combined, size = qp.C.T @ y, abs(qp.C).T @ abs(y)
    matters = abs(combined) > _CANCELLED * np.maximum(
        size, _NEGLIGIBLE**0.5 * abs(weights).max(initial=0) / problem.columns
    )
    z_box = np.where(matters, -combined, 0.0)
    if not np.isfinite(np.where(z_box > 0, qp.ub, qp.lb)[matters]).all():
        return None
    # What does not cancel exactly must not be able to explain the conflict, even at a hundred times the size of x.
    support, support_size = qp.support(y, z_box)
    doubt = _TOLERANCE * support_size + 100 * abs(combined + z_box) @ (abs(x) + problem.columns)
    doubt += _TOLERANCE * abs(y) @ problem.floors(Point(x=x, y=y, z_box=z_box))[0]
    margin = -support
    if not margin > doubt:
        return None
    heaviness = np.r_[abs(weights), abs(z_box) * problem.columns]
    order = np.argsort(-heaviness, kind="stable")[: np.count_nonzero(_cleaned(heaviness))]
    m, p = len(y), qp.equalities
    names = dict.fromkeys(qp.row_name(i) if i < m else qp.bound_name(i - m, z_box[i - m]) for i in order)
    y, z_box = y / margin, z_box / margin
    return Certificate(y[:p], y[p:], np.maximum(-z_box, 0), np.maximum(z_box, 0), tuple(names))


def _descent_ray(problem: Scaled, solve: Solver) -> Certificate | None:
    """A direction with Pd = 0 and q'd < 0 that no constraint limits, if there is one."""
    qp, p = problem.qp, problem.qp.equalities
    C, limited = as_csr(problem.blocks.C), np.isfinite(qp.d)
    G, A = C[p:][limited[p:]], sp.vstack([C[:p], as_csr(problem.blocks.P)], format="csr")
    A = A[np.diff(A.indptr) > 0]
    lb, ub = -1.0 * np.isinf(qp.lb), 1.0 * np.isinf(qp.ub)
    direction = _cleaned(solve(QP.stacked(None, problem.q, G, np.zeros(G.shape[0]), A, np.zeros(A.shape[0]), lb, ub)).x)
    if abs(direction).max() < 0.5:  # A ray, if there is one, reaches the box.
        return None

    ray, P, C = direction * problem.columns, abs(qp.P), abs(qp.C)
    drift = np.where(limited, qp.C @ ray, 0.0)
    drift[:p] = abs(drift[:p])
    holds = np.all(drift <= _CANCELLED * (C @ abs(ray))) and np.all(abs(qp.P @ ray) <= _CANCELLED * (P @ abs(ray)))
    descends = qp.q @ ray < -(_TOLERANCE**0.75) * (abs(qp.q) @ abs(ray))
    return Certificate(ray=ray / abs(ray).max()) if holds and descends else None


def _cleaned(values: Array) -> Array:
    return np.where(abs(values) > _NEGLIGIBLE * abs(values).max(initial=0), values, 0.0)
