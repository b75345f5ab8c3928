"""Outliers: least squares, reweighted until the weights agree with the residual.

Student's weights come first, since they find the bulk of the data from a poor start. They also slight good rows, and so
the last rounds give every row within three scales its full weight. Data without outliers then get the plain answer.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from regsolve._types import EPS, TINY, Array
from regsolve.inverse._problem import Problem, Progress, silent
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.core._linear import linear_estimate
from regsolve.inverse.core._noise_floor import OVERRULED
from regsolve.inverse.core._reweighting import (
    Convergence,
    quick_solve,
    reweighted,
    solvers,
    with_gaussian_prior,
    with_whitening,
)
from regsolve.inverse.noise._outliers import DISCOUNTED, core_weights, robust_scale, student_weights
from regsolve.linalg._svd import abs2

#: Residuals under this share of the data are rounding, however much smaller the others are.
_ROUNDING = 1e3 * EPS
#: Student's weights get at most so many rounds, and need to settle only to this change, which is one error bar.
_STUDENT_ROUNDS, _ROUGHLY = 25, 1.0
#: No weight falls below this, so that a row can come back.
_LEAST_WEIGHT = 1e-200
#: A fit whose degrees of freedom exceed this share of the rows can follow an outlier.
_MOST_DOF = 0.85

_ALL_FITTED = (
    "the fit uses nearly all rows, so they cannot contradict each other, and outliers may have been taken for signal; "
    "say more of x with a prior or bounds, or give lam"
)


def robust_estimate(problem: Problem, *, repeats: Array | None = None, progress: Progress = silent) -> Estimate:
    """Solve for one right-hand side. Each row counts `repeats` times, or once."""
    model = problem.model
    deviations = model.whitening.deviations(len(problem.B))
    times = np.ones(len(deviations)) if repeats is None else repeats
    counted = times * np.isfinite(deviations)
    rounding = _ROUNDING * robust_scale(problem.B[:, 0] / deviations, counted, 0) + TINY

    def weighted(weights: Array) -> Problem:
        with np.errstate(divide="ignore"):
            return reweighted(problem, 1 / (times * weights), float(counted @ weights))

    def reweigh(found: Estimate, weights: Array, rule: Callable[[Array], Array]) -> tuple[Array, float]:
        """Return the weights that the residual calls for, and a bound on the change that they will make."""
        residual = (problem.B - model.apply(found.X))[:, 0] / deviations
        scale = max(robust_scale(residual, counted, found.dof[0]), rounding)
        with np.errstate(over="ignore"):
            new = np.maximum(rule(residual / scale), _LEAST_WEIGHT)
            change = float(counted @ abs2((new - weights) * residual / scale)) / max(found.dof[0], 1)
        progress(f"robust  scale {scale:.3e}  discounted {np.sum(new < DISCOUNTED)}  change {np.sqrt(change):.1e}")
        return new, change

    weights, found = np.ones(len(times)), None
    for _ in range(_STUDENT_ROUNDS):
        found = _smooth_fit(weighted(weights).with_model(observations=counted.sum()), found)
        weights, change = reweigh(found, weights, student_weights)
        if change <= _ROUGHLY:
            break
    assert found is not None
    new_weights, _ = reweigh(found, weights, core_weights)

    for solve in solvers(problem):
        convergence, has_ended = Convergence(problem, exact=False), False
        while not has_ended:
            weights = new_weights
            found = solve(weighted(weights), start=found)
            new_weights, change = reweigh(found, weights, core_weights)
            has_ended = convergence.ends_with(change)
    found = replace(with_whitening(found, weighted(weights)), robust_weights=weights[:, None])
    found = found.doubting(_ALL_FITTED, found.dof[0] > _MOST_DOF * (counted @ weights))
    return convergence.judged(found, "robust")


def _smooth_fit(problem: Problem, start: Estimate | None) -> Estimate:
    """Return a fit that leaves outliers in its residual.

    A sparse prior would give each a spike or a jump of its own. So would the second opinion on the noise, which
    sees that most rows are far better than GML's noise.
    """
    problem = with_gaussian_prior(problem)
    found = quick_solve(problem, start=start)
    if found.rule == OVERRULED and problem.region is None:
        return linear_estimate(problem, found.posterior.filtered(0)[0].form)
    return found
