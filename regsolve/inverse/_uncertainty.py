"""The posterior of x under the fitted model.

Along a singular vector with filter factor f the posterior standard deviation is noise·√f/σ. Directions that the data do
not see keep the prior's, which is (noise/lam)·(σ/lam)^p at a singular value σ.

An estimated p is uncertain, and the variance of what is barely seen depends on it exponentially. So the variance is
averaged over the plausible lam and p, and the disagreement between their solutions is added.

An exact fit leaves nothing to estimate the noise from. Unless `sigma` has stated it, the coefficients along the
smallest singular values then give an upper bound.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.inverse._estimate import Estimate
from regsolve.inverse._form import FullBasis, Spread
from regsolve.linalg._svd import adjoint, column_norms
from regsolve.spectral import _gml
from regsolve.spectral._choose import TIKHONOV
from regsolve.spectral._filters import damping

#: Solutions drawn for `std` and the like under constraints. They give a standard deviation to about 7%.
_RESAMPLES = 100
#: Values of lam and p with less posterior weight than this are left out of the average.
_LEAST_WEIGHT = 1e-4
#: An estimated power law is not followed below this share of lam, where the data say nothing of it.
_DEEPEST = 1e-3
#: Stands for an infinite standard deviation, relative to the data's own scale; its square is finite.
_UNKNOWN = 1e100


@dataclass(frozen=True)
class Posterior:
    """For right-hand side `side`, whose data were divided by `size`."""

    estimate: Estimate
    side: int
    size: float

    @property
    def _basis(self) -> FullBasis:
        basis = self.estimate.form.basis
        if not isinstance(basis, FullBasis):
            raise ValueError(
                "the krylov route finds too little of the spectrum for error bars; use svd='full' if A fits in memory"
            )
        return basis

    @property
    def _scale(self) -> float:
        return self.size / self.estimate.form.unit

    @cached_property
    def _noise2(self) -> float:
        estimate, k, form = self.estimate, self.side, self.estimate.form
        if estimate.choice.lam[k] or estimate.noise2[k] or form.spectrum.spare_rows:
            return float(estimate.noise2[k])
        weakest = form.spectrum.energy[k, np.argsort(form.s)[: max(3, len(form.s) // 8)]]
        return float(weakest.mean()) if len(weakest) else 0.0

    @cached_property
    def _spread(self) -> Spread:
        """In units of `_scale`, so that squares do not overflow."""
        estimate, k, form, noise2 = self.estimate, self.side, self.estimate.form, self._noise2
        spectrum = form.spectrum.select(np.array([k]))
        s, own, p = spectrum.s, np.clip(estimate.factors[k], 0, None), estimate.choice.p[k]
        if not s.size:
            return Spread(s, _UNKNOWN, np.sqrt(noise2) * form.unit)
        if estimate.choice.lam[k] == 0:  # No prior was fitted; what was seen of x stands in for it.
            return Spread(np.sqrt(noise2) / s, np.sqrt(np.mean(spectrum.energy[0] / s**2)), np.sqrt(noise2) * form.unit)
        lam, hidden = np.clip(estimate.choice.lam[k], 1 / _UNKNOWN, _UNKNOWN), self._basis.hidden(s)

        models, least = [(1.0, lam, p)], 0.0
        if estimate.method.p is None and estimate.rule == "gml":
            least = _DEEPEST
            if len(s) == form.rows:  # What too few rows hide need not be rough, so it is not given a small variance.
                hidden = np.maximum(hidden, lam)
            around = zip(*_gml.plausible(spectrum.binned(), lam, p), strict=True)
            models = [(weight, u, q) for u, q, weight in around if weight > _LEAST_WEIGHT]
        seen2, unseen2, fitted = np.zeros(len(s)), 0.0, damping(TIKHONOV, s, lam, p)
        for weight, u, q in models:
            f = own if len(models) == 1 else TIKHONOV.factors(s, u, q)
            floor = (least and least ** (2 * q) / u**2) * (s < least * u)
            disagreement = (damping(TIKHONOV, s, u, q) - fitted) ** 2 / fitted  # E c² is noise²/fitted.
            seen2 += weight * noise2 * (np.maximum(f / s**2, floor) + disagreement / s**2)
            unseen2 += (
                weight
                * noise2
                / u**2
                * np.mean(np.clip(hidden / u, least, _UNKNOWN ** (0.25 / max(q, 0.25))) ** (2 * q))
            )
        return Spread(np.sqrt(seen2), np.sqrt(unseen2), np.sqrt(noise2) * form.unit)

    @property
    def is_constrained(self) -> bool:
        return bool(self.estimate.fits)

    @cached_property
    def resampled(self) -> Array:
        return self.draws(np.zeros(0), _RESAMPLES, np.random.default_rng(0))

    def std(self) -> Array:
        if self.is_constrained:
            return (self.resampled / self._scale).std(axis=0, ddof=1) * self._scale
        return np.sqrt(self._basis.variance(self._spread)) * self._scale

    def std_of(self, rows: Array) -> Array:
        """Of each entry of rows @ x, for a real matrix without a prior, whose root of the covariance is symmetric."""
        return column_norms(self._basis.colour(self._spread, rows.T)) * self._scale

    def covariance(self) -> Array:
        if self.is_constrained:
            return np.atleast_2d(np.cov(self.resampled.T))
        root = self._basis.colour(self._spread, _identity(self._basis.inputs, "covariance")) * self._scale
        return root @ adjoint(root)

    def draws(self, x: Array, count: int, rng: np.random.Generator) -> Array:
        """A row for each sample."""
        if self.is_constrained:
            return self.estimate.fits[self.side].resample(self._noise2**0.5, self._spread.unseen, rng, count)
        white = rng.standard_normal((self._basis.inputs, count))
        if x.dtype.kind == "c":
            white = (white + 1j * rng.standard_normal(white.shape)) / np.sqrt(2)
        return x + self._basis.colour(self._spread, white).T * self._scale

    def resolution(self, n: int) -> Array:
        if self.is_constrained:
            raise ValueError(
                "under bounds or constraints x is not a linear function of the data, and has no resolution matrix"
            )
        return self._basis.resolve(self.estimate.factors[self.side], self.estimate.form.s, _identity(n, "resolution"))


def _identity(n: int, what: str) -> Array:
    if n * n > checks.MAX_DENSE_ENTRIES:
        raise ValueError(f"the {what} matrix of {n} unknowns is too large to form; use std or sample")
    return np.eye(n)
