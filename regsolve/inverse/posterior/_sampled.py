"""The posterior on the iterative route, whose basis holds too little of the spectrum for error bars.

An error of w is g(M'M)ξ for white ξ, where g(s) is the posterior standard deviation along a singular value s, and g₀
that of the directions which the data do not see. It equals g₀ξ plus the solution for the exact data Mξ under the filter
g(s) − g₀, so each draw from the posterior costs one more iteration. Standard deviations are the scatter of such draws.

A matrix that is small enough is formed and factored instead, which gives everything exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._storage import packed, stored, unpacked
from regsolve._types import Array
from regsolve.inverse._problem import Model
from regsolve.inverse.posterior._gaussian import GaussianPosterior
from regsolve.inverse.posterior._protocol import Posterior
from regsolve.inverse.routes._dense import factor
from regsolve.inverse.routes._filtered import Filtered
from regsolve.inverse.routes._krylov import FIRST_STEPS, MAX_STEPS, MEMORY, KrylovBasis, distance, grown
from regsolve.inverse.routes._standard_products import StandardProducts
from regsolve.linalg._golub_kahan import Bidiagonalization
from regsolve.linalg._svd import abs2, column_norms

#: Standard deviations come from so many draws, and so have a relative error of 1/√(2·50) = 10%.
_DRAWS = 50
#: A draw has settled when a growth of the steps moves it by under this share, whose square is what the variance sees.
_SETTLED = 0.1
#: Up to so many unknowns and entries, forming and factoring the matrix costs no more than the draws.
_MOST_EXACT_UNKNOWNS, _MOST_EXACT_ENTRIES = 1500, 2**24
#: What the iteration leaves unresolved is taken to lie at this share of its least singular value.
_BELOW_NODES = 0.1
#: With this many unknowns for each row, most of what lies below lam is hidden by the lack of rows.
_WIDE = 1.2

_NO_OPERATOR = (
    "this solution was stored without its operator, which does not pickle here, and error bars need products with it; "
    "read std before pickling, or solve again"
)


@stored("packed operators")
@dataclass(frozen=True, kw_only=True)
class _PackedModel:
    """A model whose A and penalty are pickled apart, so that a solution opens even where they do not."""

    rest: Model
    operators: bytes

    @classmethod
    def of(cls, model: Model) -> "_PackedModel | None":
        if (operators := packed((model.A, model.prior.L))) is None:
            return None
        return cls(rest=replace(model, A=None, prior=replace(model.prior, L=None)), operators=operators)

    def unpacked(self) -> Model | None:
        if (operators := unpacked(self.operators)) is None:
            return None
        A, L = operators
        return replace(self.rest, A=A, prior=replace(self.rest.prior, L=L))


@stored("sampled posterior")
@dataclass(frozen=True, kw_only=True)
class SampledPosterior(Posterior):
    """The posterior of a fit on the iterative route.

    Attributes
    ----------
    source, gain, B : the model, the stationary gain of its prior, and the whitened right-hand sides.
    known_std : the standard deviations, if they had been computed when the solution was stored.
    """

    X: Array
    fit: Filtered
    source: Model | _PackedModel | None
    gain: Array | None
    B: Array
    known_std: Array | None = None

    @property
    def is_exact(self) -> bool:
        """Whether the matrix is small enough to be factored for every question."""
        return len(self.X) <= _MOST_EXACT_UNKNOWNS and len(self.X) * len(self.B) <= _MOST_EXACT_ENTRIES

    def for_storage(self) -> Posterior:
        source = _PackedModel.of(self.source) if isinstance(self.source, Model) else self.source
        if source is None and self.source is not None and self.is_exact:
            return replace(self._factored, shown=self.fit)
        return replace(self, source=source, known_std=vars(self).get("_std", self.known_std))

    @cached_property
    def _model(self) -> Model | None:
        return self.source.unpacked() if isinstance(self.source, _PackedModel) else self.source

    @cached_property
    def _standard(self) -> StandardProducts:
        if isinstance(self.fit.form.basis, KrylovBasis):
            return self.fit.form.basis.standard
        if self._model is None:
            raise ValueError(_NO_OPERATOR)
        return StandardProducts.of(self._model, self.gain)

    @cached_property
    def _factored(self) -> GaussianPosterior:
        """The posterior at the same parameters from the SVD."""
        fit, smoothing, model = self.fit, self._standard.dense_smoothing(), self._model
        assert model is not None
        form = factor(model.whitened, smoothing, model.observations, exact=True).form(self.B)
        lam = fit.lam * fit.form.unit / form.unit
        exact = Filtered.at(form, fit.method, fit.size, lam, fit.p, is_stated=model.whitening.is_stated)
        return GaussianPosterior(X=self.X, fit=exact)

    def _errors(self, side: int, count: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield errors of x in the unit `_scale`. The first finds how many steps all take."""
        standard, form, steps = self._standard, self.fit.form, None
        M, dtype = standard.matrix, np.result_type(self.X, standard.dtype)
        nodes = GaussianPosterior(X=self.X, fit=self.fit)
        spread_at = nodes.spread_function(side, np.array([_BELOW_NODES * form.spectrum.s.min(initial=1)]))
        lam = self.fit.lam[side]
        at_lam = spread_at(np.array([lam or 1.0]))
        # What too few rows hide need not be rough, and cannot be told here from what is barely seen.
        least = at_lam.seen[0] if lam and len(self.X) >= _WIDE * form.rows else 0.0
        unseen = max(at_lam.unseen, least)

        def correction(process: Bidiagonalization) -> Array:
            factors, along, _ = process.projected()
            s = factors.s / form.unit
            seen = np.maximum(spread_at(s).seen, least * (s < lam))
            return ((seen - unseen) * along / factors.s) @ factors.Vh

        def error(process: Bidiagonalization, white: Array) -> Array:
            return unseen * white + process.combine(correction(process))

        def settled_steps(process: Bidiagonalization, white: Array) -> int:
            # With fewer steps than the solution took, a draw can stand still before it has reached lam.
            steps, before = max(int(np.count_nonzero(form.C[:, side])), FIRST_STEPS), None
            while True:
                process.grow_to(steps)
                now = standard.back(error(process, white))
                if steps >= MAX_STEPS or (before is not None and distance(now, before) <= _SETTLED * column_norms(now)):
                    return steps
                steps, before = grown(steps), now

        for _ in range(count):
            white = _white(rng, M.shape[1], dtype)
            process = Bidiagonalization(M, M.forward(white).astype(dtype), MEMORY)
            steps = steps or settled_steps(process, white)
            process.grow_to(steps)
            yield standard.back(error(process, white)) + standard.F * at_lam.noise @ _white(rng, standard.free, dtype)

    def _scatter(self, rows: Any) -> Array:
        """Return the standard deviations of rows @ X, or of X itself if `rows` is None."""
        variances = [
            sum(abs2(e if rows is None else rows @ e) for e in self._errors(side, _DRAWS, np.random.default_rng(0)))
            for side in range(self.X.shape[1])
        ]
        return np.sqrt(np.column_stack(variances) / _DRAWS) * self._scale

    @property
    def _scale(self) -> Array:
        return self.fit.size / self.fit.form.unit

    @cached_property
    def _std(self) -> Array:
        if self.known_std is not None:
            return self.known_std
        return self._factored.std() if self.is_exact else self._scatter(None)

    def std(self) -> Array:
        return self._std

    def std_of(self, rows: Array) -> Array:
        return self._factored.std_of(rows) if self.is_exact else self._scatter(rows)

    def sample(self, side: int, count: int, rng: np.random.Generator) -> Array:
        if self.is_exact:
            return self._factored.sample(side, count, rng)
        return self.X[:, side] + np.array(list(self._errors(side, count, rng))) * self._scale[side]

    def covariance(self, side: int) -> Array:
        self._require_room("covariance")
        return self._factored.covariance(side)

    def resolution(self, side: int) -> Array:
        self._require_room("resolution")
        return self._factored.resolution(side)

    def _require_room(self, what: str) -> None:
        if len(self.X) * max(len(self.X), len(self.B)) > checks.MAX_DENSE_ENTRIES:
            raise ValueError(f"the {what} matrix of {len(self.X)} unknowns is too large to form; use std or sample")

    def score(self) -> Array:
        return self.fit.score()

    def filtered(self, side: int) -> tuple[Filtered, int]:
        return self.fit, side


def _white(rng: np.random.Generator, size: int, dtype: np.dtype) -> Array:
    white = rng.standard_normal(size)
    return (white + 1j * rng.standard_normal(size)) / np.sqrt(2) if dtype.kind == "c" else white


def linear_posterior(X: Array, fit: Filtered) -> tuple[Posterior, dict[str, str]]:
    """Return the Gaussian posterior that suits the fit's route, and any line for the summary on its accuracy."""
    if not isinstance(basis := fit.form.basis, KrylovBasis):
        return GaussianPosterior(X=X, fit=fit), {}
    posterior = SampledPosterior(X=X, fit=fit, source=basis.model, gain=basis.gain, B=basis.B)
    accuracy = f"from {_DRAWS} draws when asked for, each entry to about {(2 * _DRAWS) ** -0.5:.0%}"
    return posterior, {} if posterior.is_exact else {"std": accuracy}
