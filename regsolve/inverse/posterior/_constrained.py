"""The posterior under bounds and constraints, by randomized maximization.

The problem is solved again for data and a prior centre that are perturbed as the model says. Without active constraints
that gives exact draws from the Gaussian posterior, and with them every draw is feasible. An unknown that stays on its
bound in all draws is still not known exactly: it gets the width of the posterior's tail beyond that bound.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from regsolve._storage import packed, stored
from regsolve._types import Array
from regsolve.inverse._problem import Region
from regsolve.inverse.bounded._family import Family
from regsolve.inverse.bounded._matrix_system import MatrixSystem
from regsolve.inverse.bounded._operator_system import OperatorSystem
from regsolve.inverse.bounded._path import Path
from regsolve.inverse.bounded._system import is_held
from regsolve.inverse.posterior._gaussian import GaussianPosterior
from regsolve.inverse.posterior._protocol import Posterior, identity
from regsolve.inverse.routes._dense import factor
from regsolve.inverse.routes._filtered import Filtered
from regsolve.spectral._choose import Method

#: So many draws give a standard deviation to 7%. On an operator, where each is a long iteration, to 16%.
_DRAWS, _OPERATOR_DRAWS = 100, 20


@stored("constrained posterior")
@dataclass(frozen=True, kw_only=True)
class ConstrainedPosterior(Posterior):
    """The posterior of a `family` of problems.

    Attributes
    ----------
    family : None after storage, if it held an operator that does not pickle.
    weights : (k,) the lam at which each side's path was solved.
    noise2 : (k,) the variance of the noise, in the units of `Data.B`.
    fit : what the diagnostics show, or None for plain least squares, where it is computed on demand.
    """

    X: Array
    family: Family | None
    weights: Array
    noise2: Array
    fit: Filtered | None

    @classmethod
    def of_dense(cls, fit: Filtered, region: Region, center: Array | None, X: Array) -> "ConstrainedPosterior":
        """Return the posterior of a solution X, from a fit with a `DenseBasis` and the lam and p that gave X."""
        return cls(X=X, family=Family.of_dense(fit, region, center), weights=fit.lam, noise2=fit.noise2, fit=fit)

    def for_storage(self) -> "ConstrainedPosterior":
        system = None if self.family is None else self.family.system
        if isinstance(system, OperatorSystem) and packed((system.model.A, system.model.prior.L)) is None:
            return replace(self, family=None)
        return self

    @property
    def _family(self) -> Family:
        if self.family is None:
            raise ValueError(
                "error bars under bounds need the operator, which could not be pickled with this solution; "
                "store std beside it, or solve again"
            )
        return self.family

    def _noise(self, side: int) -> float:
        """An exact fit leaves no estimate of the noise, but the Gaussian posterior has an upper bound."""
        if self.noise2[side] or self.weights[side]:
            return float(np.sqrt(self.noise2[side]))
        return float(np.sqrt(GaussianPosterior(X=self.X, fit=self._fit).noise2(side)))

    def _draws(self, path: Path, side: int, count: int, rng: np.random.Generator) -> Array:
        """Return draws in the units of the path."""
        system, lam, x = path.system, float(self.weights[side]), path.start
        noise = spread = self._noise(side)
        roughness = system.roughness(x)
        if lam == 0 and isinstance(system, MatrixSystem) and system.is_open(x, path.c, path.region):
            # No prior was fitted. Its width is taken from x, or from what the noise could hide if that is more.
            width = max(np.linalg.norm(roughness) / max(len(roughness), 1) ** 0.5, noise / np.median(system.balance))
            lam, spread = system.faint_lam, system.faint_lam * float(width)
        c, pull = path.targets(lam)
        C = c + noise * rng.standard_normal((count, len(c)))
        pulls = (0 if pull is None else pull) + spread * rng.standard_normal((count, len(roughness)))
        return system.minimize_each(lam, C, path.region, x, pulls)

    def _errors(self, side: int) -> tuple[Array, Array]:
        """Return E and t, in the units of the path, such that the covariance about x is E'E + diag(t²)."""
        path, lam, noise = self._family.path(side, self.X[:, side]), float(self.weights[side]), self._noise(side)
        count = _OPERATOR_DRAWS if isinstance(path.system, OperatorSystem) else _DRAWS
        E = (self._draws(path, side, count, np.random.default_rng(0)) - path.start) / np.sqrt(count)
        region, multipliers = path.region, path.at(lam).point.bound_multipliers
        steepness = np.hypot(noise * np.sqrt(path.system.diagonal(lam)), multipliers)
        tail = np.divide(noise**2, steepness, out=np.zeros(len(steepness)), where=steepness > 0)
        tail = np.minimum(tail, (region.ub - region.lb) / np.sqrt(3)) * is_held(path.start, region)
        return E, np.sqrt(np.maximum(tail**2 - np.sum(E**2, axis=0), 0))

    @cached_property
    def _std(self) -> Array:
        parts = map(self._errors, range(self.X.shape[1]))
        return np.column_stack([np.sqrt(np.sum(E**2, axis=0) + tail**2) for E, tail in parts]) * self._family.scale

    def std(self) -> Array:
        return self._std

    def std_of(self, rows: Array) -> Array:
        parts = map(self._errors, range(self.X.shape[1]))
        variances = [np.sum(abs(rows @ E.T) ** 2, axis=1) + abs(rows) ** 2 @ tail**2 for E, tail in parts]
        return np.sqrt(np.column_stack(variances)) * self._family.scale

    def interval(self, level: float) -> tuple[Array, Array]:
        region = self._family.region
        low, high = np.clip(super().interval(level), region.lb[:, None], region.ub[:, None])
        return low, high

    def covariance(self, side: int) -> Array:
        unit = identity(len(self.X), "covariance")
        E, tail = (part * self._family.scale[side] for part in self._errors(side))
        return E.T @ E + unit * tail**2

    def sample(self, side: int, count: int, rng: np.random.Generator) -> Array:
        return self._family.outward(self._draws(self._family.path(side, self.X[:, side]), side, count, rng), side)

    def resolution(self, side: int) -> Array:
        raise ValueError(
            "under bounds or constraints x is not a linear function of the data, and has no resolution matrix"
        )

    def score(self) -> Array:
        family, scores = self._family, []
        for side, lam in enumerate(self.weights):
            path = family.path(side, self.X[:, side])
            free = path.system.free if lam else 0
            units = (path.rows - free) * np.log(family.size[side]) + free * np.log(family.unit)
            scores.append(path.score(path.at(float(lam))) + 2 * units)
        return np.array(scores)

    @cached_property
    def _fit(self) -> Filtered:
        if self.fit is not None:
            return self.fit
        family, zeros = self._family, np.zeros(len(self.weights))
        assert isinstance(family.system, MatrixSystem)
        form = factor(family.system.M * family.unit, None, family.rows, exact=True).form(family.C)
        form = replace(form, rest=form.rest + family.rest)
        fit = Filtered.at(form, Method(lam=0.0, p=0.0), family.size, zeros, zeros, is_stated=False)
        return replace(fit, noise2=self.noise2)

    def filtered(self, side: int) -> tuple[Filtered, int]:
        return self._fit, side
