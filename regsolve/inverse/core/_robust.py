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
        # A sparse prior would give each outlier a spike or a jump of its own.
        smooth = with_gaussian_prior(weighted(weights).with_model(observations=counted.sum()))
        found = quick_solve(smooth, start=found)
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
    return convergence.judged(found, "robust")
