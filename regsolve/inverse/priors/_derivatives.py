"""The prior that penalizes a derivative on a grid.

Along an axis with coordinates t, in units of their mean spacing, the k-th derivative is a divided difference:

    D₀ = I,    Dₖ = diag(1/hₖ) Δ Dₖ₋₁,    hₖ[i] = (t[i + k] − t[i]) / k.

The penalty ‖√hₖ Dₖ x‖² is a quadrature of its square, and on an even grid it is the sum of squared k-th differences.
The penalties of several axes add up. Scattered points have no differences, and get the covariance (−1)ᵏ r^(2k−1) of
Duchon's splines, which along a line is the prior of that same derivative.
"""

import itertools
from functools import reduce

import numpy as np
import scipy.sparse as sp

from regsolve._types import Array, Matrix
from regsolve.inverse.operators._grid import Grid
from regsolve.inverse.priors._standard_form import Smoothing
from regsolve.linalg._svd import numerical_rank, rank_tolerance, svd


def spans(t: Array, order: int) -> Array:
    """Return hₖ for increasing coordinates."""
    return (t[order:] - t[:-order]) / order


def derivative_matrix(t: Array, order: int) -> Matrix:
    """Return the sparse √hₖ Dₖ for distinct coordinates in any order."""
    by_position = np.argsort(t)
    t, D = t[by_position], sp.eye_array(len(t), format="csr")[by_position]
    for k in range(1, order + 1):
        D = sp.diags_array(spans(t, k) ** (-0.5 if k == order else -1.0)) @ (D[1:] - D[:-1])
    return D


def derivative_smoothing(order: int, grid: Grid) -> Smoothing:
    """Return the prior of that derivative, without factoring the whole penalty."""
    if grid.axes is None:
        return _on_scattered_points(order, grid)
    if len(grid.axes) == 1:
        return _on_a_line(order, grid.axes[0])
    factors = [
        svd(derivative_matrix(t, order).toarray() if len(t) > order else np.zeros((0, len(t))), full=True)
        for t in grid.axes
    ]
    s2 = reduce(np.add.outer, [np.pad(s, (0, len(Vh) - len(s))) ** 2 for _, s, Vh in factors]).ravel()
    V = reduce(np.kron, [Vh.T for _, _, Vh in factors])
    return Smoothing(S=V[:, s2 > 0] / np.sqrt(s2[s2 > 0]), N=V[:, s2 == 0])


def _on_a_line(order: int, coordinates: Array) -> Smoothing:
    """Repeated sums undo the differences, and the polynomials are what those do not see."""
    t, S = np.sort(coordinates), np.eye(len(coordinates), len(coordinates) - order, -order)
    for k in range(order, 0, -1):
        S[k:] *= spans(t, k)[:, None] ** (0.5 if k == order else 1.0)
        S = S.cumsum(axis=0)
    N = np.linalg.qr(np.polynomial.legendre.legvander(2 * (t - t[0]) / np.ptp(t) - 1, order - 1))[0]
    rank = np.argsort(np.argsort(coordinates))
    return Smoothing(S=(S - N @ (N.T @ S))[rank], N=N[rank])


def _on_scattered_points(order: int, grid: Grid) -> Smoothing:
    assert grid.points is not None
    centred = (grid.points - grid.points.mean(axis=0)) / grid.extent
    powers = [p for p in itertools.product(range(order), repeat=centred.shape[1]) if sum(p) < order]
    monomials = np.column_stack([np.prod(centred**p, axis=1) for p in powers])
    U, s, _ = svd(monomials, full=True)
    N, others = np.hsplit(U, [numerical_rank(s, monomials.shape)])
    variances, W = np.linalg.eigh(others.T @ ((-1) ** order * grid.distances() ** (2 * order - 1)) @ others)
    kept = variances > rank_tolerance(W.shape) * variances.max(initial=0)
    return Smoothing(S=others @ W[:, kept] * np.sqrt(variances[kept]), N=N)
