"""The least-squares solution of least norm, for any shape and rank.

The cheapest factorization that can be trusted is used: Cholesky's of A'A if A is well-conditioned, else a QR if its
rank is plainly full, else the SVD. The rank is judged on A D⁻¹, whose columns are of one size, so that it does not
depend on the units of the unknowns. After a QR or an SVD, the solution and its residual are refined together on
Björck's augmented system

    r + A x = b,    A'r = 0,

with residuals in doubled precision. That removes the error proportional to cond(A)², which refining x alone leaves.
If A has a null space, x is then the shortest solution in the caller's units, not in the scaled ones.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from regsolve._types import EPS, Array
from regsolve.linalg._compensated import residual
from regsolve.linalg._normal_equations import solve_normal_equations
from regsolve.linalg._svd import (
    abs2,
    adjoint,
    column_norms,
    column_scales,
    numerical_rank,
    power_of_two,
    rank_tolerance,
    representable,
    svd,
)

#: Each step gains −log10(eps·cond) digits; this many suffice up to a condition number of 1e14.
_MAX_REFINEMENTS = 12
#: The rank is plainly full if a bound on the condition number is this many times under the one that would lower it.
_RANK_MARGIN = 100.0
#: An unknown is undetermined if its axis has more than this squared length in the null space. Less may be rounding.
_UNDETERMINED = 1e-12


class MinimumNorm(NamedTuple):
    """The solution for each column of B.

    Attributes
    ----------
    core : a matrix of min(m, n) rows with the singular values of A.
    noise_gain : the standard error of each unknown under noise of size 1; infinite if A leaves it undetermined.
    """

    X: Array
    rank: int
    core: Array
    residual_norm: Array
    consistent: Array
    noise_gain: Array


@dataclass(frozen=True, kw_only=True)
class _Factors:
    """The scaled matrix is U·`core`, and its pseudoinverse is `inverse`·U'.

    Attributes
    ----------
    U : an orthonormal basis of the range, cut at the rank.
    row_space : orthonormal rows that span those of the matrix, or None if they span everything.
    """

    U: Array
    core: Array
    inverse: Array
    row_space: Array | None


def minimum_norm(A: Array, B: Array, rcond: float | None = None, rows: int | None = None) -> MinimumNorm:
    """Minimize ‖AX − B‖ and then ‖X‖. With `rcond`, cut the singular values of A as it stands instead.

    `rows` is the number of rows that A was reduced from, if it was.
    """
    n = A.shape[1]
    shape = rows or len(A), n
    is_real = "c" not in (A.dtype.kind, B.dtype.kind)
    if rcond is None and is_real and len(A) >= n and (found := solve_normal_equations(A, B, rank_tolerance(shape))):
        inverse = found.factor.inverse
        gain = np.sqrt(np.einsum("ij,ij->i", inverse, inverse))
        return MinimumNorm(
            X=found.X,
            rank=n,
            core=found.factor.R,
            residual_norm=found.residual_norm,
            consistent=found.consistent,
            noise_gain=gain,
        )
    return _by_orthogonal_factors(A, B, rcond, shape)


def _by_orthogonal_factors(A: Array, B: Array, rcond: float | None, shape: tuple[int, int]) -> MinimumNorm:
    units = power_of_two(column_norms(A)) if rcond is None else np.full(shape[1], column_scales(A).max())
    size = column_scales(B)
    A, B = A / units, B / size
    factors = (_full_rank_qr(A, shape) if rcond is None else None) or _cut_svd(A, shape, rcond)

    back, row_space = factors.inverse, factors.row_space
    gain = column_norms(back.T)
    if row_space is not None:
        gain[1 - abs2(row_space).sum(axis=0) > _UNDETERMINED] = np.inf
        if len(row_space) and np.any(units != units[0]):
            back = _shortest(row_space, units) @ (row_space @ back)
    Y, R = _refine(A, B, factors, back)
    misfit = column_norms(R)
    rounding = rank_tolerance(shape) * (_norm(factors.core) * column_norms(Y) + column_norms(B))
    with np.errstate(over="ignore"):
        return MinimumNorm(
            X=representable(Y / units[:, None] * size),
            rank=factors.U.shape[1],
            core=factors.core * units,
            residual_norm=misfit * size,
            consistent=misfit <= rounding,
            noise_gain=gain / units,
        )


def _norm(core: Array) -> float:
    """Return the length of the longest row or column, which is close enough to the norm to judge rounding by."""
    return float(max(column_norms(core).max(), column_norms(core.T).max()))


def _full_rank_qr(A: Array, shape: tuple[int, int]) -> _Factors | None:
    """Factor A, or A' if A is wide. Return None unless the rank is plainly full."""
    is_wide = len(A) < A.shape[1]
    Q, R = scipy.linalg.qr(adjoint(A) if is_wide else A, mode="economic", check_finite=False)
    (trtri,) = scipy.linalg.get_lapack_funcs(["trtri"], [R])
    inverse, is_singular = trtri(R)
    with np.errstate(over="ignore", invalid="ignore"):
        condition_bound = np.sqrt(abs2(R).sum() * abs2(inverse).sum())
    if is_singular or not _RANK_MARGIN * rank_tolerance(shape) * condition_bound < 1:
        return None
    if is_wide:
        return _Factors(U=np.eye(len(A)), core=A, inverse=Q @ adjoint(inverse), row_space=adjoint(Q))
    return _Factors(U=Q, core=R, inverse=inverse, row_space=None)


def _cut_svd(A: Array, shape: tuple[int, int], rcond: float | None) -> _Factors:
    whole = svd(A)
    rank = numerical_rank(whole.s, shape) if rcond is None else int(np.count_nonzero(whole.s > rcond * whole.s[0]))
    U, s, Vh = whole.leading(rank)
    return _Factors(
        U=U, core=whole.s[:, None] * whole.Vh, inverse=adjoint(Vh) / s, row_space=Vh if rank < shape[1] else None
    )


def _shortest(Vh: Array, units: Array) -> Array:
    """Return the right inverse W of Vh for which W z / units is shortest.

    The rows of the QR factorization are sorted by size, which keeps it accurate row by row however the units differ.
    """
    units = units / units.max()
    order = np.argsort(-units, kind="stable")
    Q, R, pivots = scipy.linalg.qr((adjoint(Vh) * units[:, None])[order], mode="economic", pivoting=True)
    W = np.empty_like(Q)
    W[np.ix_(order, pivots)] = adjoint(scipy.linalg.solve_triangular(R, adjoint(Q), check_finite=False))
    return W * units[:, None]


def _refine(A: Array, B: Array, factors: _Factors, back: Array) -> tuple[Array, Array]:
    """Return the refined solution and its residual. `back` takes coefficients along U to the wanted solution."""
    U = factors.U
    exact = _ExactProducts(A, complex_data=B.dtype.kind == "c")
    X = back @ (adjoint(U) @ B)
    R = B - A @ X
    last = np.full(B.shape[1], np.inf)
    live = np.arange(B.shape[1])
    for _ in range(_MAX_REFINEMENTS):
        F, G = exact.forward(X[:, live], B[:, live], -R[:, live]), exact.backward(R[:, live])
        C = adjoint(U) @ F - adjoint(factors.inverse) @ G
        dX = back @ C
        step = column_norms(dX)
        converging = step < last[live]
        X[:, live] += dX * converging
        R[:, live] += (F - U @ C) * converging
        last[live] = step / 2
        live = live[converging & np.any(abs(dX) > EPS * abs(X[:, live]), axis=0)]
        if not live.size:
            break
    return X, exact.forward(X, B)


class _ExactProducts:
    """Products with A and its adjoint in doubled precision. A complex system is a real one of twice the size."""

    def __init__(self, A: Array, *, complex_data: bool) -> None:
        self.is_complex = complex_data or A.dtype.kind == "c"
        self.matrix = np.ascontiguousarray(np.block([[A.real, -A.imag], [A.imag, A.real]]) if self.is_complex else A)

    def forward(self, X: Array, *terms: Array) -> Array:
        """Return sum(terms) − AX."""
        return self._by_column(X, *terms, transposed=False)

    def backward(self, R: Array) -> Array:
        """Return −A'R."""
        return self._by_column(R, transposed=True)

    def _by_column(self, *operands: Array, transposed: bool) -> Array:
        if self.is_complex:
            operands = tuple(np.vstack([Z.real, Z.imag]) for Z in operands)
        columns = zip(*(Z.T for Z in operands), strict=True)
        result = np.column_stack([residual(self.matrix, *vectors, transposed=transposed) for vectors in columns])
        half = len(result) // 2
        return result[:half] + 1j * result[half:] if self.is_complex else result
