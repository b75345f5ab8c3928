"""`lstsq` and `nullspace`: the solvers that do not regularize."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._labels import attach
from regsolve._types import Array, Labelled
from regsolve.inverse._model import Model
from regsolve.linalg._minimum_norm import minimum_norm
from regsolve.linalg._nullspace import solution_set


@dataclass(frozen=True, repr=False, eq=False)
class LstsqResult:
    """The result of `lstsq`.

    Attributes
    ----------
    x
        The shortest of the vectors that minimize ‖Ax − b‖.
    rank, singular_values
        The numerical rank of A, and all its singular values.
    residual_norm, consistent
        ‖Ax − b‖, and whether that is no more than rounding; one of each for each right-hand side.
    warnings
        The reasons to doubt the answer.
    """

    x: Labelled
    rank: int | None
    singular_values: Array | None
    residual_norm: Any
    consistent: Any
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"LstsqResult(x of shape {self.x.shape}, rank={self.rank}, "
            f"residual_norm={np.max(self.residual_norm):.4g}, consistent={bool(np.all(self.consistent))})"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Nullspace:
    """The solutions of Ax = b are ``point + basis @ u``: `point` is the shortest, and `basis` is orthonormal."""

    point: Labelled
    basis: Labelled

    def __repr__(self) -> str:
        return f"Nullspace(dimension {self.basis.shape[1]} in {self.basis.shape[0]} unknowns)"


def lstsq(A: Any, b: Any, *, rcond: float | None = None) -> LstsqResult:
    """The least-squares solution of least norm, refined to the accuracy that the input allows.

    Parameters
    ----------
    A : (m, n) array_like, DataFrame or sparse matrix
        Of any shape and rank, real or complex.
    b : (m,) or (m, k) array_like, Series or DataFrame
    rcond : float, optional
        Treat singular values up to `rcond` times the largest as zero. By default the rank is judged after scaling the
        columns to one size, so that it does not depend on the units of the unknowns.

    Returns
    -------
    LstsqResult

    Examples
    --------
    >>> result = lstsq([[1, 1], [1, 1]], [1, 3])
    >>> result.x.round(12), result.rank, result.consistent
    (array([1., 1.]), 1, False)
    """
    rcond = None if rcond is None else checks.scalar("rcond", rcond)
    model = Model.parse(A)
    data = model.data(b)
    found = minimum_norm(checks.floating(checks.densify("A", model.A)), data.raw, rcond)
    layout = data.layout
    return LstsqResult(
        layout.like_x(found.X),
        found.rank,
        found.singular_values,
        layout.per_side(found.residual_norm, "residual_norm"),
        layout.per_side(found.consistent, "consistent"),
    )


def nullspace(A: Any, b: Any = None, *, method: str = "qr") -> Nullspace:
    """All solutions of Ax = b, or of Ax = 0 without `b`. Repeated and dependent equations are allowed.

    Parameters
    ----------
    A : (m, n) array_like, DataFrame or sparse matrix
    b : (m,) array_like, optional
    method : {"qr", "svd"}
        A pivoted QR factorization of A', or the slower SVD, which finds the rank more surely.

    Returns
    -------
    Nullspace

    Raises
    ------
    ValueError
        If Ax = b has no solution.

    Examples
    --------
    >>> solutions = nullspace([[1, 1, 1]], [3])
    >>> solutions.point.round(12), solutions.basis.shape
    (array([1., 1., 1.]), (3, 2))
    """
    checks.choice("method", method, ("qr", "svd"))
    model = Model.parse(A)
    m, n = model.A.shape
    if not isinstance(model.A, np.ndarray) and n * n > checks.MAX_DENSE_ENTRIES:
        raise ValueError(f"A has {n} columns, too many for a dense basis of its null space")
    data = model.data(np.zeros(m) if b is None else b)
    if len(data.size) != 1:
        raise ValueError(f"nullspace takes one right-hand side, but b has {len(data.size)}")
    found = solution_set(checks.floating(checks.densify("A", model.A)), data.raw[:, 0], method)
    if not found.consistent:
        raise ValueError("Ax = b has no solution: the equations are inconsistent; lstsq gives the closest fit")
    return Nullspace(attach(found.point, model.unknowns, name="x"), attach(found.basis, model.unknowns))
