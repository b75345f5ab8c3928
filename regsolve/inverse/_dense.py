"""Routes for a matrix: the full SVD, a low-rank SVD grown as far as the data need, and streamed QR before either."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from regsolve._types import Array
from regsolve.inverse._form import FullBasis, SpectralForm, Spread
from regsolve.inverse._prior import Prior
from regsolve.inverse._standard_form import StandardForm
from regsolve.linalg._low_rank import growing_svds
from regsolve.linalg._svd import SVD, abs2, adjoint, column_norms, numerical_rank, svd
from regsolve.spectral._choose import Method

#: Below this size the full SVD takes a few hundredths of a second, and is simply computed.
_LEAST_LOW_RANK_SIZE = 400
#: The low-rank route gives up at this share of the full rank, having spent about a quarter of the full SVD's time.
_MAX_RANK_SHARE = 0.26
#: What is dropped may move x by this share of the error that the noise causes in it.
_TAIL_OF_NOISE = 0.03
#: If lam is given, x has an exact value that a caller may compare with: what is dropped may move it by this share.
_TAIL_OF_SOLUTION = 1e-11


@dataclass(frozen=True)
class DenseBasis(FullBasis):
    """x = T V z. `F` maps white noise to the error of the unpenalized part.

    `dropped` counts the singular values that a low-rank route did not compute. Under a prior, `sees` holds U'A and Q'A.
    """

    V: Array
    T: Array | None
    F: Array
    dropped: int
    sees: tuple[Array, Array] | None

    def _through(self, W: Array) -> Array:
        return W if self.T is None else self.T @ W

    def expand(self, Z: Array) -> Array:
        return self._through(self.V @ Z)

    @property
    def inputs(self) -> int:
        return len(self.V) + self.F.shape[1]

    def variance(self, spread: Spread) -> Array:
        seen = abs2(self._through(self.V))
        variance = seen @ spread.seen**2 + abs2(self.F * spread.noise).sum(axis=1)
        if self.V.shape[1] == len(self.V):
            return variance
        whole = 1.0 if self.T is None else abs2(self.T).sum(axis=1)
        return variance + spread.unseen**2 * np.maximum(whole - seen.sum(axis=1), 0)

    def colour(self, spread: Spread, white: Array) -> Array:
        penalized, free = np.vsplit(white, [len(self.V)])
        along = adjoint(self.V) @ penalized
        W = self.V @ (spread.seen[:, None] * along)
        if self.V.shape[1] < len(self.V):
            W = W + spread.unseen * (penalized - self.V @ along)
        return self._through(W) + self.F * spread.noise @ free

    def resolve(self, f: Array, s: Array, X: Array) -> Array:
        if self.sees is None:
            return self.expand(f[:, None] * (adjoint(self.V) @ X))
        return self.expand((f / s)[:, None] * (self.sees[0] @ X)) + self.F @ (self.sees[1] @ X)

    def hidden(self, s: Array) -> Array:
        """What was dropped goes on falling by the same power of its index. The last few found are too low to use."""
        if not self.dropped:
            return super().hidden(s)
        early, late = len(s) // 4, 3 * len(s) // 4
        rate = np.log(s[late] / s[early]) / np.log((late + 1) / (early + 1))
        return s[late] * ((len(s) + 1 + np.arange(self.dropped)) / (late + 1)) ** rate


@dataclass(frozen=True)
class DenseFactors:
    """An SVD of the standard-form matrix, cut at its numerical rank, ready for any right-hand sides."""

    standard: StandardForm
    factors: SVD
    rows: float
    route: str
    dropped: int
    sees: tuple[Array, Array] | None

    def form(self, B: Array) -> SpectralForm:
        U, s, Vh = self.factors
        B, offset = self.standard.split(B)
        C = adjoint(U) @ B
        free = self.standard.F.shape[1]
        rest = abs2(B - U @ C).sum(axis=0) if self.rows - free > len(s) else np.zeros(B.shape[1])
        basis = DenseBasis(adjoint(Vh), self.standard.T, self.standard.F, self.dropped, self.sees)
        return SpectralForm(self.route, s, C, rest, self.rows - free, basis, offset, free)


def factor(
    A: Array, prior: Prior | None, rows: float, *, exact: bool, enough: Callable[[DenseFactors], bool] | None = None
) -> DenseFactors:
    """Factor A, which may be the triangle left of `rows` rows. Unless `exact`, stop at a low rank that is `enough`."""
    standard = StandardForm.of(A, prior)
    M = standard.matrix
    tall = "tall" if rows > len(A) else ""

    def cut(factors: SVD, route: str) -> DenseFactors:
        s = factors.s
        rank = min(
            numerical_rank(s, (int(rows), M.shape[1])),
            np.count_nonzero(s > standard.floor),
            int(rows) - standard.F.shape[1],
        )
        factors = factors.leading(rank)
        sees = None if prior is None else (adjoint(factors.U) @ A, adjoint(standard.Q) @ A)
        return DenseFactors(standard, factors, rows, route, (min(M.shape) - rank) * (rank == len(s)), sees)

    if not exact and min(M.shape) >= _LEAST_LOW_RANK_SIZE:
        for factors in growing_svds(M, int(_MAX_RANK_SHARE * min(M.shape))):
            found = cut(factors, f"{tall} low-rank".strip())
            if not found.dropped or (enough is not None and enough(found)):
                return found
    return cut(svd(M), tall or "full")


def tail_is_harmless(found: DenseFactors, B: Array, size: Array, method: Method) -> bool:
    """Whether the part of the matrix outside the low-rank SVD can move any solution noticeably.

    To first order it adds to x the filter applied to g = A'(B − UU'B). Along the known vectors that is exact; the rest
    of g has singular values under the smallest known one, whose gain bounds theirs.
    """
    U, _, Vh = found.factors
    form = found.form(B)
    spectrum, choice = form.spectrum, form.choose(method, size)
    s, w = spectrum.s, choice.damping(method.filter, spectrum.s)
    if w[:, -1].min() < 0.5:
        return False
    f = method.filter.factors(s, choice.lam[:, None], choice.p[:, None])
    left = found.standard.split(B)[0] - U @ form.C
    G = adjoint(adjoint(left) @ found.standard.matrix) / form.unit
    known = Vh @ G
    shift = np.hypot(
        column_norms(known * f.T / s[:, None] ** 2), column_norms(G - adjoint(Vh) @ known) * f[:, -1] / s[-1] ** 2
    )
    if method.lam is not None:
        return bool(np.all(shift <= _TAIL_OF_SOLUTION * column_norms(form.C * (f / s).T)))
    return bool(np.all(shift <= _TAIL_OF_NOISE * np.sqrt(spectrum.noise2(w)) * column_norms((f / s).T)))
