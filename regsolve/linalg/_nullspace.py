"""All solutions of Ax = b, as x = point + basis·u."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from regsolve._types import Array
from regsolve.linalg._svd import adjoint, column_norms, numerical_rank, power_of_two, rank_tolerance, svd

#: How far beyond the rank tolerance the residual of a consistent system may be, for the rounding in the caller's b.
_CONSISTENCY_SLACK = 100


class Affine(NamedTuple):
    """The shortest solution, an orthonormal basis of the null space, and whether the equations can be met at all."""

    point: Array
    basis: Array
    consistent: bool


def solution_set(A: Array, b: Array, method: str = "qr") -> Affine:
    """Solve Ax = b. The rank is judged with the rows scaled to one length, which leaves the solutions alone."""
    m, n = A.shape
    if m == 0:
        return Affine(point=np.zeros(n), basis=np.eye(n), consistent=True)
    scale = power_of_two(column_norms(A.T))
    A, b = A / scale[:, None], b / scale
    point, basis = _by_qr(A, b) if method == "qr" else _by_svd(A, b)
    rounding = rank_tolerance(A.shape) * (column_norms(point) + column_norms(b))
    consistent = bool(column_norms(A @ point - b) <= _CONSISTENCY_SLACK * rounding)
    return Affine(point=point, basis=basis, consistent=consistent)


def _by_qr(A: Array, b: Array) -> tuple[Array, Array]:
    """With A'P = QR, the leading columns of Q span the rows of A, and the others its null space."""
    Q, R, pivots = scipy.linalg.qr(adjoint(A), pivoting=True, check_finite=False)
    rank = numerical_rank(abs(np.diag(R)), A.shape)
    if rank == 0:
        return np.zeros(len(Q)), Q
    if rank == len(A):
        y = scipy.linalg.solve_triangular(R[:rank], b[pivots], trans="C", check_finite=False)
    else:
        Z, T = scipy.linalg.qr(adjoint(R[:rank]), mode="economic", check_finite=False)
        y = scipy.linalg.solve_triangular(T, adjoint(Z) @ b[pivots], check_finite=False)
    return Q[:, :rank] @ y, Q[:, rank:]


def _by_svd(A: Array, b: Array) -> tuple[Array, Array]:
    U, s, Vh = svd(A, full=A.shape[0] < A.shape[1])
    rank = numerical_rank(s, A.shape)
    return adjoint(Vh[:rank]) @ (adjoint(U[:, :rank]) @ b / s[:rank]), adjoint(Vh[rank:])
