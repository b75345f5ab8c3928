"""The posterior of x under a Gaussian prior, from the spectral form.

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

from regsolve._storage import stored
from regsolve._types import Array
from regsolve.inverse.posterior._protocol import Posterior, identity
from regsolve.inverse.routes._dense import DenseBasis
from regsolve.inverse.routes._filtered import Filtered
from regsolve.inverse.routes._form import FullBasis, Spread
from regsolve.linalg._svd import adjoint
from regsolve.spectral import _gml
from regsolve.spectral._choose import TIKHONOV
from regsolve.spectral._filters import damping

#: Values of lam and p with less posterior weight than this are left out of the average.
_LEAST_WEIGHT = 1e-4
#: An estimated power law is not followed below this share of lam, where the data say nothing of it.
_DEEPEST = 1e-3
#: Stands for an infinite standard deviation, relative to the data's own scale; its square is finite.
_UNKNOWN = 1e100


@stored("gaussian posterior")
@dataclass(frozen=True, kw_only=True)
class GaussianPosterior(Posterior):
    X: Array
    fit: Filtered

    @property
    def _basis(self) -> FullBasis:
        basis = self.fit.form.basis
        if not isinstance(basis, FullBasis):
            raise ValueError(
                "the krylov route finds too little of the spectrum for error bars; use svd='full' if A fits in memory"
            )
        return basis

    @property
    def _scale(self) -> Array:
        """The unit of each side's spread, in which squares do not overflow."""
        return self.fit.size / self.fit.form.unit

    def noise2(self, side: int) -> float:
        """Return the variance of the noise, or for an exact fit an upper bound on it."""
        fit, form = self.fit, self.fit.form
        if fit.lam[side] or fit.noise2[side] or form.spectrum.spare_rows:
            return float(fit.noise2[side])
        weakest = form.spectrum.energy[side, np.argsort(form.s)[: max(3, len(form.s) // 8)]]
        return float(weakest.mean()) if len(weakest) else 0.0

    def spread(self, side: int) -> Spread:
        """Return the standard deviations in the singular vectors, in units of `_scale`."""
        fit, form, noise2 = self.fit, self.fit.form, self.noise2(side)
        spectrum, noise = form.spectrum.select(np.array([side])), np.sqrt(noise2) * form.unit
        s, own, p = spectrum.s, np.clip(fit.factors[side], 0, None), fit.p[side]
        if not s.size:
            return Spread(seen=s, unseen=_UNKNOWN, noise=noise)
        if fit.lam[side] == 0:  # No prior was fitted; what was seen of x stands in for it.
            return Spread(seen=np.sqrt(noise2) / s, unseen=np.sqrt(np.mean(spectrum.energy[0] / s**2)), noise=noise)
        lam, hidden = np.clip(fit.lam[side], 1 / _UNKNOWN, _UNKNOWN), self._basis.hidden(s)

        models, least = [(1.0, lam, p)], 0.0
        if fit.method.p is None and fit.method.rule == "gml":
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
            ratio = np.clip(hidden / u, least, _UNKNOWN ** (0.25 / max(q, 0.25)))
            unseen2 += weight * noise2 / u**2 * np.mean(ratio ** (2 * q))
        return Spread(seen=np.sqrt(seen2), unseen=np.sqrt(unseen2), noise=noise)

    @cached_property
    def _std(self) -> Array:
        variances = [self._basis.variance(self.spread(side)) for side in range(self.X.shape[1])]
        return np.sqrt(np.column_stack(variances)) * self._scale

    def std(self) -> Array:
        return self._std

    def std_of(self, rows: Array) -> Array:
        if not isinstance(self._basis, DenseBasis):
            return super().std_of(rows)
        variances = [self._basis.variance_of(rows, self.spread(side)) for side in range(self.X.shape[1])]
        return np.sqrt(np.column_stack(variances)) * self._scale

    def covariance(self, side: int) -> Array:
        root = self._basis.errors(self.spread(side), identity(self._basis.inputs, "covariance")) * self._scale[side]
        return root @ adjoint(root)

    def sample(self, side: int, count: int, rng: np.random.Generator) -> Array:
        white = rng.standard_normal((self._basis.inputs, count))
        if self.X.dtype.kind == "c":
            white = (white + 1j * rng.standard_normal(white.shape)) / np.sqrt(2)
        return self.X[:, side] + self._basis.errors(self.spread(side), white).T * self._scale[side]

    def resolution(self, side: int) -> Array:
        return self._basis.resolve(self.fit.factors[side], self.fit.form.s, identity(len(self.X), "resolution"))

    def score(self) -> Array:
        return self.fit.score()

    def filtered(self, side: int) -> tuple[Filtered, int]:
        return self.fit, side
