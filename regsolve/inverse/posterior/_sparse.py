"""The posterior under a sparse prior, for one right-hand side.

It is a mixture over supports, and far from normal where the place of a jump is in doubt. The error bars therefore come
from draws. Given the likeliest support the prior is Gaussian again, and that fit is what the diagnostics show.

An ℓ1 solution for a given lam has no posterior of its own. Its error bars measure how far it lies from the draws of the
self-tuned model, and so include its shrinkage.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from regsolve._storage import stored
from regsolve._types import Array
from regsolve.inverse._problem import Region, silent
from regsolve.inverse.posterior._protocol import Posterior, identity
from regsolve.inverse.priors.sparse._evidence import Support
from regsolve.inverse.priors.sparse._mixture import Mixture, SparseProblem, sampled_mixture
from regsolve.inverse.routes._filtered import Filtered
from regsolve.inverse.routes._form import SpectralForm
from regsolve.linalg._svd import numerical_rank, svd
from regsolve.spectral._choose import Method

#: The error bars come from so many draws, and from the second number under constraints, where each costs a projection.
_DRAWS, _CONSTRAINED_DRAWS = 2000, 500


@stored("sparse side")
@dataclass(frozen=True, kw_only=True)
class ScaledSide:
    """One right-hand side as the sparse solvers see it: b over `size`, and x as origin + scale · (their x)."""

    problem: SparseProblem
    size: float
    origin: Array
    region: Region | None

    @property
    def scale(self) -> float:
        return self.size / self.problem.design.unit

    def restored(self, x: Array) -> Array:
        """Return the caller's x for a vector or for rows of draws. The bounds hold exactly."""
        x = self.origin + self.scale * x
        return x if self.region is None else np.clip(x, self.region.lb, self.region.ub)

    def support_score(self, support: Support) -> float:
        """Return the full score of one support, leaving the constraints aside."""
        component = replace(self.problem, limits=None).component(support.indices, support.ridge)
        return self.full_score(support.score, component.x, component.misfit / self.problem.design.rows)

    def full_score(self, score: float, x: Array, noise2: float) -> float:
        """Turn the score of the regression on the features into one that `Posterior.score` can be compared with.

        The polynomials that the differences do not see have so far been free. Here they get a normal prior of the size
        of x, since a flat one has no likelihood to set beside that of a prior which covers them.
        """
        design = self.problem.design
        order, unpenalized = design.features.order, design.features.free[:, design.features.order :]
        volume = design.fit_of(unpenalized).log_volume
        score += volume + 2 * unpenalized.shape[1] * np.log(design.unit) + 2 * (design.rows + order) * np.log(self.size)
        if not order or score == np.inf:
            return score
        variance = np.sum(x[design.features.cells] ** 2) / order + noise2
        price = design.free.log_volume - volume + order * np.log(variance / noise2)
        return float(score + order * (np.log(design.rows * noise2) + 1) + max(price, 0))


@stored("support basis")
@dataclass(frozen=True, kw_only=True)
class _SupportBasis:
    directions: Array

    def expand(self, Z: Array) -> Array:
        return self.directions @ Z


@stored("sparse posterior")
@dataclass(frozen=True, kw_only=True)
class SparsePosterior(Posterior):
    """`sampled` is the mixture whose mean is X, or None if X is an ℓ1 solution."""

    X: Array
    side: ScaledSide
    sampled: Mixture | None = None

    @cached_property
    def _mixture(self) -> Mixture:
        return self.sampled or sampled_mixture(self.side.problem, silent)

    @cached_property
    def _draws(self) -> Array:
        return self.sample(0, _DRAWS if self.side.region is None else _CONSTRAINED_DRAWS, np.random.default_rng(0))

    @property
    def _errors(self) -> Array:
        """The draws less X, in units of the side's scale, in which their squares do not overflow."""
        return (self._draws - self.X.T) / self.side.scale

    def std(self) -> Array:
        return np.sqrt(np.mean(self._errors**2, axis=0))[:, None] * self.side.scale

    def std_of(self, rows: Array) -> Array:
        return np.sqrt(np.mean(abs(rows @ self._errors.T) ** 2, axis=1))[:, None] * self.side.scale

    def interval(self, level: float) -> tuple[Array, Array]:
        low, high = np.quantile(self._draws, [(1 - level) / 2, (1 + level) / 2], axis=0)[..., None]
        return np.minimum(low, self.X), np.maximum(high, self.X)

    def covariance(self, side: int) -> Array:
        errors = self._errors * self.side.scale
        return errors.T @ errors / len(errors)

    def sample(self, side: int, count: int, rng: np.random.Generator) -> Array:
        return self.side.restored(self._mixture.sample(count, rng))

    def resolution(self, side: int) -> Array:
        """Given the likeliest support, and leaving constraints aside, x is linear in the data."""
        mixture, design = self._mixture, self.side.problem.design
        (U, s, Vh), A = svd(design.M[:, mixture.likeliest]), design.A @ identity(len(self.X), "resolution")
        gains = s / (s**2 + mixture.ridge**2)
        return design.offset(A) + (design.directions(mixture.likeliest) @ Vh.T * gains) @ (U.T @ A)

    def score(self) -> Array:
        mixture = self._mixture
        return np.array([self.side.full_score(mixture.score, mixture.moments.x, mixture.moments.noise2)])

    @cached_property
    def _fit(self) -> Filtered:
        mixture, design, regression = self._mixture, self.side.problem.design, self.side.problem.regression
        support = mixture.likeliest
        if not support.size:  # The diagnostics then show the feature that came closest.
            support = np.argmax(abs(regression.y @ design.M), keepdims=True)
        factors = svd(design.M[:, support])
        U, s, Vh = factors.leading(numerical_rank(factors.s, design.M.shape))
        along = U.T @ regression.y
        form = SpectralForm(
            route="gibbs",
            s=s * design.unit,
            C=along[:, None],
            rest=np.sum((regression.y - U @ along) ** 2, keepdims=True),
            rows=design.rows,
            basis=_SupportBasis(directions=design.directions(support) @ Vh.T),
            free=design.free.Q.shape[1],
        )
        size, lam = np.array([self.side.size]), np.array([mixture.ridge * design.unit / form.unit])
        return Filtered.at(form, Method(p=0.0), size, lam, np.zeros(1), is_stated=False)

    def filtered(self, side: int) -> tuple[Filtered, int]:
        return self._fit, 0
