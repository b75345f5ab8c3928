"""A posterior with its errors enlarged, for a fit whose own estimate of the noise is known to be too low."""

from dataclasses import dataclass

import numpy as np

from regsolve._storage import stored
from regsolve._types import Array
from regsolve.inverse._problem import Region
from regsolve.inverse.posterior._protocol import Posterior
from regsolve.inverse.routes._filtered import Filtered


@stored("widened posterior")
@dataclass(frozen=True, kw_only=True)
class WidenedPosterior(Posterior):
    """The errors of `narrow` times `factor`, cut at the bounds of `region`. There is one right-hand side."""

    X: Array
    narrow: Posterior
    factor: float
    region: Region | None

    def _stretched(self, points: Array) -> Array:
        points = self.X + self.factor * (points - self.X)
        return points if self.region is None else np.clip(points, self.region.lb[:, None], self.region.ub[:, None])

    def std(self) -> Array:
        return self.factor * self.narrow.std()

    def interval(self, level: float) -> tuple[Array, Array]:
        low, high = self.narrow.interval(level)
        return self._stretched(low), self._stretched(high)

    def covariance(self, side: int) -> Array:
        return self.factor**2 * self.narrow.covariance(side)

    def sample(self, side: int, count: int, rng: np.random.Generator) -> Array:
        return self._stretched(self.narrow.sample(side, count, rng).T).T

    def resolution(self, side: int) -> Array:
        return self.narrow.resolution(side)

    def score(self) -> Array:
        return self.narrow.score()

    def filtered(self, side: int) -> tuple[Filtered, int]:
        return self.narrow.filtered(side)
