"""A posterior with its errors enlarged, for a fit that is known to be too sure of itself."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from regsolve._storage import stored
from regsolve._types import Array
from regsolve.inverse._problem import Region
from regsolve.inverse.posterior._protocol import Posterior
from regsolve.inverse.routes._filtered import Filtered


@stored("widened posterior")
@dataclass(frozen=True, kw_only=True)
class WidenedPosterior(Posterior):
    """The errors of `narrow` times `factor`, plus a normal multiple of the (n, k) `bias`, cut at the bounds."""

    X: Array
    narrow: Posterior
    factor: float
    bias: Array
    region: Region | None

    def _within_bounds(self, columns: Array) -> Array:
        return columns if self.region is None else np.clip(columns, self.region.lb[:, None], self.region.ub[:, None])

    def std(self) -> Array:
        return np.hypot(self.factor * self.narrow.std(), self.bias)

    def interval(self, level: float) -> tuple[Array, Array]:
        added = ndtri((1 + level) / 2) * self.bias
        below, above = (np.hypot(self.factor * (end - self.X), added) for end in self.narrow.interval(level))
        return self._within_bounds(self.X - below), self._within_bounds(self.X + above)

    def covariance(self, side: int) -> Array:
        return self.factor**2 * self.narrow.covariance(side) + np.outer(self.bias[:, side], self.bias[:, side])

    def sample(self, side: int, count: int, rng: np.random.Generator) -> Array:
        x = self.X[:, side]
        errors = self.factor * (self.narrow.sample(side, count, rng) - x)
        return self._within_bounds((x + errors + np.outer(rng.standard_normal(count), self.bias[:, side])).T).T

    def resolution(self, side: int) -> Array:
        return self.narrow.resolution(side)

    def score(self) -> Array:
        return self.narrow.score()

    def filtered(self, side: int) -> tuple[Filtered, int]:
        return self.narrow.filtered(side)


def widened(narrow: Posterior, region: Region | None, *, factor: float = 1.0, bias: Array | None = None) -> Posterior:
    """Widen the posterior of a real x, unless linear constraints are in force, which its draws would then break."""
    if region is not None and len(region.d):
        return narrow
    bias = np.zeros(narrow.X.shape) if bias is None else bias
    return WidenedPosterior(X=narrow.X, narrow=narrow, factor=factor, bias=bias, region=region)
