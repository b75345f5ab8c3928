"""Estimates under a sparse prior on a matrix: the spike-and-slab mean, or for a given lam the exact ℓ1 solution."""

from dataclasses import replace

import numpy as np

from regsolve._types import Array
from regsolve.inverse._problem import Problem, Progress, Region
from regsolve.inverse.core._estimate import Estimate, join
from regsolve.inverse.posterior._joined import JoinedPosterior
from regsolve.inverse.posterior._sparse import ScaledSide, SparsePosterior
from regsolve.inverse.posterior._widened import WidenedPosterior
from regsolve.inverse.priors._units import possible_units
from regsolve.inverse.priors.sparse._evidence import Support
from regsolve.inverse.priors.sparse._features import Design, Features
from regsolve.inverse.priors.sparse._inclusion import pooled_inclusion
from regsolve.inverse.priors.sparse._l1 import l1_solution
from regsolve.inverse.priors.sparse._limits import Limits
from regsolve.inverse.priors.sparse._mixture import Mixture, SparseProblem, sampled_mixture
from regsolve.inverse.priors.sparse._peaks import Peaks
from regsolve.inverse.routes._filtered import noise_variance
from regsolve.linalg._svd import representable
from regsolve.spectral._choose import FEW_ROWS

#: Twice the log-likelihood ratio by which spikes in the units of their columns must beat spikes of one size.
_DECISIVE = 10.0
#: A support that fills this share of its capacity is held back by it.
_CROWDED = 0.8

UNCONFIRMED = "rounding error kept the optimality of the l1 solution from being confirmed; a larger lam would help"
_TOO_MANY = (
    "x needs more {features} than the {capacity} that a sparse prior can hold here, so part of the signal may be "
    "taken for noise; try another prior, or give lam"
)
_FEW_ROWS = "{rows:g} rows are too few to tell {features} from noise reliably; give lam if you know it"


def matrix_estimate(problem: Problem, start: Estimate | None, progress: Progress) -> Estimate:
    """Solve for each right-hand side under the sparse prior that the problem names."""
    order, lam = problem.model.prior.sparse_order, problem.method.lam
    assert order is not None
    sides = scaled_sides(problem, Features.of(problem.model.prior, order))
    if lam is not None:
        return join([_l1_estimate(problem, side, lam) for side in sides])
    scaled = _in_column_units(problem, sides) if order == 0 else None
    parts = [
        sampled_estimate(problem, side, earlier_mixture(start, k), progress) for k, side in enumerate(scaled or sides)
    ]
    found = join(parts)
    return found.noting("columns", "scaled to one length, since their sizes look like units") if scaled else found


def _in_column_units(problem: Problem, sides: list[ScaledSide]) -> list[ScaledSide] | None:
    """Return the sides with each spike in the unit of its column, if the score decisively prefers that."""
    design, prior = sides[0].problem.design, problem.model.prior
    if len(prior.grid.shape) > 1 or prior.grid.points is not None or design.rows < 1:
        return None
    if (units := possible_units(design.A, prior.penalized)) is None:
        return None
    scaled = scaled_sides(problem, replace(design.features, heights=1 / units))
    lead = sum(own.problem.greedy.score - other.problem.greedy.score for own, other in zip(sides, scaled, strict=True))
    return scaled if lead > _DECISIVE else None


def scaled_sides(problem: Problem, features: Features) -> list[ScaledSide]:
    """Pose each right-hand side in numbers near 1. Between spikes, x lies as near its center as the bounds allow."""
    model, region = problem.model, problem.region
    origin = np.zeros(features.unknowns) if model.center is None else model.center[:, 0]
    if region is not None and features.order == 0 and np.any((origin < region.lb) | (region.ub < origin)):
        origin = np.clip(origin, region.lb, region.ub)
        problem = problem.with_model(center=origin[:, None])
    design, sides = Design.of(model.whitened, model.observations, features), []
    for b, size in zip(problem.data.B.T, problem.data.size, strict=True):
        limits = None if region is None else _limits(region, origin, size / design.unit)
        scaled = SparseProblem(design=design, b=b.copy(), limits=limits)
        sides.append(ScaledSide(problem=scaled, size=float(size), origin=origin, region=region))
    return sides


def _limits(region: Region, origin: Array, scale: float) -> Limits:
    return Limits(
        lb=(region.lb - origin) / scale,
        ub=(region.ub - origin) / scale,
        C=region.C,
        d=(region.d - region.C @ origin) / scale,
        equalities=region.equalities,
    )


def earlier_mixture(start: Estimate | None, side: int) -> Mixture | None:
    """Return the sample behind one side of an earlier estimate, if there is one."""
    posterior = None if start is None else start.posterior
    while isinstance(posterior, WidenedPosterior):
        posterior = posterior.narrow
    if isinstance(posterior, JoinedPosterior):
        posterior = posterior.parts[side] if side < len(posterior.parts) else None
    return posterior.sampled if isinstance(posterior, SparsePosterior) else None


def sampled_estimate(
    problem: Problem, side: ScaledSide, earlier: Mixture | None, progress: Progress, first: Support | None = None
) -> Estimate:
    """Return the posterior mean of one side. An `earlier` sample is reused if it can be. Chains start at `first`."""
    design, regression, features = side.problem.design, side.problem.regression, side.problem.design.features
    if design.rows < 1:
        raise ValueError(
            f"smoothing={features.name!r} has no rows left to find {features.noun} from: "
            f"the {design.observations:g} rows only determine the unpenalized part of x; give lam"
        )
    is_comparable = earlier is not None and earlier.problem.design.features.name == features.name
    mixture = earlier.reweighted_for(side.problem) if earlier and is_comparable else None
    mixture = mixture or sampled_mixture(side.problem, progress, first)
    moments = mixture.moments

    found = _estimate(problem, side, moments.x, moments.dof, mixture.ridge * design.unit, mixture)
    found = replace(found, noise_std=np.sqrt([moments.noise2]) * side.size if regression.y.any() else np.zeros(1))
    is_crowded = _CROWDED * regression.capacity <= len(mixture.likeliest) and regression.capacity < features.count
    found = found.doubting(_TOO_MANY.format(features=features.noun, capacity=regression.capacity), is_crowded)
    found = found.doubting(_FEW_ROWS.format(rows=design.rows, features=features.noun), design.rows < FEW_ROWS)
    if isinstance(features, Peaks):  # They overlap, and one alone means little.
        return found
    inclusion = np.zeros((features.unknowns, 1))
    inclusion[features.places, 0] = pooled_inclusion(mixture.supports, moments.weights, design.M, features.reach)
    likely = f"{np.count_nonzero(inclusion >= 0.5)} with a probability of 0.5 or more"
    return replace(found, inclusion=inclusion).noting(features.noun, likely)


def _l1_estimate(problem: Problem, side: ScaledSide, lam: float) -> Estimate:
    scaled, design = side.problem, side.problem.design
    x, support, is_optimal = l1_solution(design, scaled.b, lam / side.size / design.unit, scaled.limits)
    found = _estimate(problem, side, x, len(support) + design.free.Q.shape[1], lam, None)
    return replace(found, rule="given", route="l1").doubting(UNCONFIRMED, not is_optimal)


def _estimate(
    problem: Problem, side: ScaledSide, x: Array, dof: float, lam: float, mixture: Mixture | None
) -> Estimate:
    design, size = side.problem.design, np.array([side.size])
    with np.errstate(over="ignore"):
        X = representable(side.restored(x))[:, None]
    residual2 = np.sum((design.A @ x - side.problem.b) ** 2, keepdims=True)
    freedom = np.array([design.observations - dof], float)
    return Estimate(
        X=X,
        lam=np.array([lam]),
        p=np.zeros(1),
        residual_norm=np.sqrt(residual2) * size,
        noise_std=np.sqrt(noise_variance(residual2, freedom, size, is_stated=problem.model.whitening.is_stated)) * size,
        dof=np.array([dof], float),
        rule="gml",
        route="gibbs",
        posterior=SparsePosterior(X=X, side=side, sampled=mixture),
    )
