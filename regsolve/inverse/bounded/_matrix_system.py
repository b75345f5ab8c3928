"""The bounded problem with M as an array.

Small problems, and those with linear constraints, go to the method of Lawson and Hanson. Large ones go to block
pivoting on H, unless that is too ill-conditioned. Where M has few rows and R is nearly diagonal, H is a
diagonal matrix plus one of low rank, and Woodbury's identity inverts it at the cost of that rank.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.linalg

from regsolve import _checks as checks
from regsolve._storage import stored
from regsolve._types import TINY, Array
from regsolve.inverse._problem import Region
from regsolve.inverse.bounded._multipliers import constrained_least_squares
from regsolve.inverse.bounded._penalty import Penalty
from regsolve.inverse.bounded._pivoting import Quadratic, minimize_in_box
from regsolve.inverse.bounded._system import Point, Stiffness, point_in_box
from regsolve.linalg._svd import numerical_rank, singular_values

#: Up to so many unknowns, updating one orthogonal factorization is quicker than several factorizations of H.
SMALL = 150
#: A penalty this weak beside M decides only what the data leave open. The second value is for methods that factor H.
_FAINT, _FAINT_FOR_PIVOTING = 1e-8, 1e-6
#: A faint penalty may move the fit by this share of the data. Otherwise it did more than break a tie.
_SAME_FIT = 1e-6
#: A penalty this strong leaves the data no say.
_OVERWHELMING = 1e4
#: A Cholesky factor is trusted if each pivot keeps this share of its column, which leaves six digits of its square.
_LEAST_PIVOT = 1e-5
#: A row of M under this share of the penalty changes H by 1e-8, and is left to the refinement.
_NEGLIGIBLE_ROW = 1e-4

_solve_triangular = partial(scipy.linalg.solve_triangular, check_finite=False)


@stored("matrix system")
@dataclass(frozen=True, kw_only=True)
class MatrixSystem:
    """See `System`."""

    M: Array
    penalty: Penalty

    @property
    def free(self) -> int:
        return self.penalty.N.shape[1]

    @property
    def tolerance(self) -> float:
        return 1e-7

    def fitted(self, x: Array) -> Array:
        return self.M @ x

    def roughness(self, x: Array) -> Array:
        return self.penalty.forward(x)

    @cached_property
    def _column_norms2(self) -> Array:
        return np.einsum("ij,ij->j", self.M, self.M)

    def diagonal(self, lam: float) -> Array:
        return self._column_norms2 + lam**2 * self.penalty.column_norms2

    def tilted(self, s: Array, p: float) -> "MatrixSystem":
        return replace(self, penalty=self.penalty.tilted(s, p))

    def minimize(self, lam: float, c: Array, region: Region, start: Array, pull: Array | None = None) -> Point:
        if lam == 0 and not (self.is_large and self.has_full_rank):
            point, is_tied = constrained_least_squares(self.M, c, region, start)
            return self.tie_broken(point, region) if is_tied else point
        if self.is_large and not len(region.d):
            point = self._by_pivoting(lam, c, region, start, pull)
            if point.is_optimal or len(start) ** 2 > checks.MAX_DENSE_ENTRIES:
                return point
            start = point.x
        if lam == 0:
            return constrained_least_squares(self.M, c, region, start)[0]
        R = self.penalty.matrix
        target = np.concatenate([c, np.zeros(len(R)) if pull is None else pull])
        return constrained_least_squares(np.vstack([self.M, lam * R]), target, region, start)[0]

    @property
    def is_large(self) -> bool:
        return self.M.shape[1] > SMALL

    @cached_property
    def has_full_rank(self) -> bool:
        """Whether the data alone determine x. For a large M, whether M'M shows that."""
        m, n = self.M.shape
        if m < n or not self._column_norms2.all():
            return False
        if self.is_large:
            return _trusted_cholesky(self._gram) is not None
        return numerical_rank(singular_values(self.M / np.sqrt(self._column_norms2)), (m, n)) == n

    @cached_property
    def faint_lam(self) -> float:
        """A lam that stands for the limit lam → 0."""
        seen, penalized = self._column_norms2, self.penalty.column_norms2
        both = (seen > 0) & (penalized > 0)
        balance = np.sqrt(np.median(seen[both] / penalized[both])) if both.any() else 1.0
        return float(balance * (_FAINT_FOR_PIVOTING * np.sqrt(len(seen) / len(self.M)) if self.is_large else _FAINT))

    def is_open(self, x: Array, c: Array, region: Region) -> bool:
        """Tell whether other feasible points may fit c as well as the least-squares solution x."""
        return not self.has_full_rank and constrained_least_squares(self.M, c, region, x)[1]

    def tie_broken(self, point: Point, region: Region) -> Point:
        """Return the x of least penalty among those that fit as well as this least-squares solution."""
        if self.has_full_rank:
            return point
        fit = self.M @ point.x
        found = self.minimize(self.faint_lam, fit, region, point.x)
        is_tie = np.linalg.norm(self.M @ found.x - fit) <= _SAME_FIT * np.linalg.norm(fit)
        return point._replace(x=found.x) if is_tie else point

    def _by_pivoting(self, lam: float, c: Array, region: Region, start: Array, pull: Array | None) -> Point:
        def gradient(x: Array) -> Array:
            deviation = lam * self.penalty.forward(x) - (0 if pull is None else pull)
            return (self.M @ x - c) @ self.M + lam * self.penalty.backward(deviation)

        units = np.sqrt(np.maximum(self.diagonal(lam), TINY))
        f = Quadratic(gradient=gradient, inverse=partial(self._inverse, lam), units=units, size=np.sqrt(c @ c))
        x, is_optimal = minimize_in_box(f, region.lb, region.ub, start)
        return point_in_box(x, gradient(x), region, is_optimal=is_optimal)

    def least_roughness(self, region: Region) -> float:
        x = np.clip(0, region.lb, region.ub)
        if len(region.d) or (x.any() and (len(self.penalty.gains) or not self.penalty.is_diagonal)):
            x = self.minimize(_OVERWHELMING, np.zeros(len(self.M)), region, x).x
        return float(np.sum(self.roughness(x) ** 2))

    @cached_property
    def _gram(self) -> Array:
        return self.M.T @ self.M

    def _hessian(self, lam: float, D: Array, kept: Array) -> Array:
        """Return the rows and columns of H + D with these indices."""
        if 2 * len(self.M) >= len(D):
            H = self._gram[np.ix_(kept, kept)]
        else:
            columns = self.M[:, kept]
            H = columns.T @ columns
        if lam:
            H += lam**2 * self.penalty.gram(kept)
        H[np.diag_indices(len(kept))] += D[kept]
        return H

    @cached_property
    def _row_norms(self) -> Array:
        """The lengths of the rows of M, with the unknowns in the units of a diagonal penalty."""
        base = self.penalty.base
        return np.sqrt(self.M**2 @ np.divide(1, base**2, out=np.zeros(len(base)), where=base != 0))

    def _low_rank(self, lam: float, D: Array, kept: Array) -> "_Woodbury | None":
        """Return H + D on these unknowns in Woodbury's form, if that is the cheaper one."""
        penalty = self.penalty
        if not (lam and penalty.is_diagonal and len(kept) > SMALL):
            return None
        rows = np.flatnonzero((self._row_norms > _NEGLIGIBLE_ROW * lam) | (self.M @ penalty.N).any(axis=1))
        if 2 * (len(rows) + len(penalty.gains) + self.free) > len(kept):
            return None
        # An unpenalized unknown borrows a diagonal entry, which a row of negative sign takes back.
        borrowed = np.where(penalty.base == 0, self._column_norms2, 0)[kept]
        softening = lam * np.sqrt(penalty.level**2 - penalty.gains**2) * penalty.directions[kept]
        Z = np.vstack([self.M[rows][:, kept], softening.T * penalty.base[kept], penalty.N[kept].T * np.sqrt(borrowed)])
        return _Woodbury((lam * penalty.level * penalty.base[kept]) ** 2 + D[kept] + borrowed, Z, len(rows))

    def _inverse(self, lam: float, D: Array) -> Callable[[Array], Array]:
        kept = np.flatnonzero(np.isfinite(D))
        low_rank = self._low_rank(lam, D, kept)
        L = np.linalg.cholesky(self._hessian(lam, D, kept)) if low_rank is None else np.zeros((0, 0))

        def solve(g: Array) -> Array:
            x = np.zeros(len(g))
            if low_rank is not None:
                x[kept] = low_rank.solve(g[kept])
            elif len(kept):
                x[kept] = _solve_triangular(L.T, _solve_triangular(L.T, g[kept], trans="T"))
            return x

        return solve

    def _triangle(self, lam: float, stiffness: Stiffness, kept: Array) -> Array:
        """Return the upper triangular root of H + D on these unknowns."""
        D, rows = stiffness
        if not len(rows) and (L := _trusted_cholesky(self._hessian(lam, D, kept))) is not None:
            return L.T
        parts = rows[:, kept], np.diag(np.sqrt(D[kept])), self.M[:, kept], lam * self.penalty.matrix[:, kept]
        return triangle_of(np.vstack(parts))

    def dof(self, lam: float, stiffness: Stiffness) -> float:
        kept = np.flatnonzero(np.isfinite(stiffness.diagonal))
        if not len(kept):
            return 0.0
        if lam == 0:
            return float(_rank(np.vstack([stiffness.rows, self.M])[:, kept]) - _rank(stiffness.rows[:, kept]))
        if not len(stiffness.rows) and (low_rank := self._low_rank(lam, stiffness.diagonal, kept)) is not None:
            return low_rank.dof()
        return float(np.sum(_solve_triangular(self._triangle(lam, stiffness, kept), self.M.T[kept], trans="T") ** 2))

    def unpenalized_dof(self, stiffness: Stiffness) -> float:
        if not self.free:
            return 0.0
        N, (D, rows) = self.penalty.N, stiffness
        finite = np.where(np.isfinite(D), D, self._column_norms2 / _FAINT**2)
        Q = np.linalg.qr(np.vstack([rows @ N, np.sqrt(finite)[:, None] * N, self.M @ N]))[0]
        return float(np.sum(Q[-len(self.M) :] ** 2))

    def volume(self, lam: float, stiffness: Stiffness) -> float:
        """The unpenalized directions have a flat prior, which the constraints leave as it is."""
        (D, rows), penalty = stiffness, self.penalty
        kept = np.flatnonzero(np.isfinite(D))
        if not len(rows) and (low_rank := self._low_rank(lam, D, kept)) is not None:
            penalized = penalty.base[kept] != 0
            softening = low_rank.Z[low_rank.positive :][: len(penalty.gains), penalized]
            return low_rank.log_det() - _Woodbury(low_rank.diagonal[penalized], softening, 0).log_det()
        N, pinned = penalty.N[kept], np.vstack([rows[:, kept], np.diag(np.sqrt(D[kept]))])
        prior = triangle_of(np.vstack([pinned - pinned @ N @ N.T, lam * penalty.matrix[:, kept], N.T]))
        pivots = [np.maximum(abs(T.diagonal()), TINY) for T in (self._triangle(lam, stiffness, kept), prior)]
        return 2 * float(np.sum(np.log(pivots[0]) - np.log(pivots[1])))


class _Woodbury:
    """The matrix diag(`diagonal`) + Z'JZ, where J is 1 for the first so many `positive` rows of Z and then −1."""

    def __init__(self, diagonal: Array, Z: Array, positive: int) -> None:
        self.diagonal, self.Z, self.positive = diagonal, Z, positive
        scaled = Z / np.sqrt(diagonal)
        self.capacitance = scaled @ scaled.T + np.diag(np.where(np.arange(len(Z)) < positive, 1.0, -1.0))

    def solve(self, g: Array) -> Array:
        return (g - np.linalg.solve(self.capacitance, self.Z @ (g / self.diagonal)) @ self.Z) / self.diagonal

    def dof(self) -> float:
        """Return the trace of Z(diag + Z'JZ)⁻¹Z' over the positive rows."""
        return float(self.positive - np.linalg.inv(self.capacitance).diagonal()[: self.positive].sum())

    def log_det(self) -> float:
        return float(np.log(self.diagonal).sum() + np.linalg.slogdet(self.capacitance)[1])


def triangle_of(G: Array) -> Array:
    """Return R of G = QR."""
    return np.asarray(np.linalg.qr(G, "r"))


def _trusted_cholesky(H: Array) -> Array | None:
    try:
        L = np.linalg.cholesky(H)
    except np.linalg.LinAlgError:
        return None
    return L if np.all(L.diagonal() ** 2 > _LEAST_PIVOT**2 * H.diagonal()) else None


def _rank(G: Array) -> int:
    """Return the rank of G, whatever the sizes of its rows and columns."""
    for axis in (0, 1):
        G = G / np.maximum(np.linalg.norm(G, axis=axis, keepdims=True), TINY)
    return numerical_rank(singular_values(G), G.shape) if G.size else 0
