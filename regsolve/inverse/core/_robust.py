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
from regsolve.inverse.core._reweighting import HARMLESS, Convergence, quick_solve, reweighted, solvers, with_whitening
from regsolve.inverse.noise._outliers import DISCOUNTED, core_weights, robust_scale, student_weights
from regsolve.linalg._svd import abs2

#: Residuals under this share of the data are rounding, however much smaller the others are.
_ROUNDING = 1e3 * EPS
#: Student's weights get at most so many rounds.
_STUDENT_ROUNDS = 25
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

    def residual(found: Estimate) -> Array:
        return (problem.B - model.apply(found.X))[:, 0] / deviations

    def weights_for(found: Estimate, rule: Callable[[Array], Array]) -> tuple[Array, float]:
        left = residual(found)
        scale = max(robust_scale(left, counted, found.dof[0]), rounding)
        with np.errstate(over="ignore"):
            return np.maximum(rule(left / scale), _LEAST_WEIGHT), scale

    def change(before: Estimate, after: Estimate, weights: Array, scale: float) -> float:
        with np.errstate(over="ignore"):
            moved = counted * weights @ abs2((residual(after) - residual(before)) / scale) / max(after.dof[0], 1)
        progress(f"robust  scale {scale:.3e}  discounted {np.sum(weights < DISCOUNTED)}  change {np.sqrt(moved):.1e}")
        return float(moved)

    found = quick_solve(weighted(np.ones(len(times))))
    for _ in range(_STUDENT_ROUNDS):
        weights, scale = weights_for(found, student_weights)
        before, found = found, quick_solve(weighted(weights).with_model(observations=counted.sum()), start=found)
        if change(before, found, weights, scale) <= HARMLESS:
            break

    for solve in solvers(problem):
        convergence = Convergence(problem, exact=False)
        new_weights, scale = weights_for(found, core_weights)
        while True:
            weights = new_weights
            before, found = found, solve(weighted(weights), start=found)
            new_weights, scale = weights_for(found, core_weights)
            is_fixed_point = np.array_equal(weights, new_weights)
            if convergence.ends_with(0.0 if is_fixed_point else change(before, found, weights, scale)):
                break
    found = replace(with_whitening(found, weighted(weights)), robust_weights=weights[:, None])
    return convergence.judged(found, "robust")
