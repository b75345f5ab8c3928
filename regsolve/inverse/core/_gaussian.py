"""The estimate under a Gaussian prior and without constraints, from which the other kinds start."""

from dataclasses import dataclass, replace

import numpy as np

from regsolve._storage import stored
from regsolve._types import Array
from regsolve.inverse._problem import Model, Problem, Progress, silent
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.core._linear import linear_estimate
from regsolve.inverse.core._noise_floor import with_second_opinion
from regsolve.inverse.core._offsets import with_offsets_mended
from regsolve.inverse.core._units import with_units_weighed
from regsolve.inverse.priors._units import possible_units
from regsolve.inverse.routes._dispatch import Factors, is_matrix_free, reusable_factors, spectral_form


@stored("kept factors")
@dataclass(frozen=True, kw_only=True)
class KeptFactors:
    """The factors of a model under its `own` prior, and with its columns `scaled` where their sizes may be units."""

    own: Factors | None = None
    scaled: Factors | None = None

    @classmethod
    def of(cls, model: Model) -> "KeptFactors":
        units = _possible_units(model)
        scaled = None if units is None else reusable_factors(_with_units(model, units))
        return cls(own=reusable_factors(model), scaled=scaled)


NO_FACTORS = KeptFactors()


def gaussian_estimate(
    problem: Problem, kept: KeptFactors = NO_FACTORS, progress: Progress = silent
) -> tuple[Problem, Estimate]:
    """Return the problem with the columns' units settled, and its estimate. The problem's region is not enforced."""
    found = with_second_opinion(problem, linear_estimate(problem, spectral_form(problem, kept.own, progress)))
    if (units := _possible_units(problem.model)) is not None:
        # The scaled columns get their own lam, and have no smoothness to estimate.
        method = replace(problem.method, lam=None, p=problem.method.p or 0.0)
        scaled = replace(problem, model=_with_units(problem.model, units), method=method)
        problem, found = with_units_weighed(problem, found, scaled, spectral_form(scaled, kept.scaled))
    return problem, with_offsets_mended(problem, found)


def _possible_units(model: Model) -> Array | None:
    """Unknowns on a grid of several axes, or at given points, are samples of one quantity."""
    prior = model.prior
    if prior.units is not None or len(prior.grid.shape) > 1 or prior.grid.points is not None or is_matrix_free(model):
        return None
    return possible_units(model.whitened, prior.penalized)


def _with_units(model: Model, units: Array) -> Model:
    return replace(model, prior=replace(model.prior.white(), units=np.asarray(units)))
