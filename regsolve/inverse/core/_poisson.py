"""Counts: Fisher's scoring around the inner solve, as `noise._counts` derives it."""

from dataclasses import replace

import numpy as np

from regsolve._types import Array
from regsolve.inverse._problem import Problem, Progress, silent
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.core._reweighting import HARMLESS, Convergence, quick_solve, reweighted, solvers, with_whitening
from regsolve.inverse.noise import _counts
from regsolve.inverse.noise._whitening import Whitening
from regsolve.inverse.posterior._widened import widened
from regsolve.inverse.routes._dispatch import is_matrix_free
from regsolve.spectral._choose import NO_FLOOR, Method

#: Where lam is chosen, an expected count may be negative by this share of the first floor before its floor is lowered.
_TOLERATED = 1e-2
#: An expected count that stays negative by this share of the first floor, or more, is the model's fault.
_IMPOSSIBLE = 0.5
#: The counts are said to scatter too much from this factor in variance, if that is also so many standard errors.
_OVERDISPERSED, _STANDARD_ERRORS = 2.0, 5.0
#: Error bars are widened if they are too narrow by this factor.
_WORTH_WIDENING = 1.05
#: The prior may follow the brightness if that varies by this factor, and does so if the score gains the second number.
_LEAST_CONTRAST, _DECISIVE = 3.0, 10.0


def poisson_estimate(problem: Problem, *, start: Estimate | None = None, progress: Progress = silent) -> Estimate:
    """Solve for one right-hand side. With `sigma`, the variance of a count is sigma² times its mean."""
    model, b = problem.model, problem.B[:, 0]
    weights = model.whitening.deviations(len(b)) ** -2.0
    observed, is_given = weights > 0, problem.method.lam is not None
    first_floor, lowest = _counts.floor_range(b, observed)
    floors = np.where(b > 0, lowest, first_floor)
    problem = problem.with_model(whitening=replace(model.whitening, is_stated=True))
    if model.prior.is_white and not is_given:
        problem = _with_the_better_prior(problem, observed, first_floor)
    mean = _counts.first_mean(b, observed)
    if start is not None and np.all((earlier := model.apply(start.X)[:, 0])[b > 0] > 0):
        mean = earlier

    for solve in solvers(problem):
        convergence = Convergence(problem, exact=is_given)
        while True:
            variances = np.maximum(mean, floors)
            weighted = reweighted(problem, variances, model.observations)
            found = start = solve(weighted, start=start)
            if _misses_the_known_noise(found):
                problem = replace(problem, method=replace(problem.method, rule="upre", p=problem.method.p or 0.0))
                continue
            fitted = model.apply(found.X)[:, 0]
            step = (fitted - mean) * observed
            change = float(weights @ (step**2 / variances)) / max(found.dof[0], 1)
            progress(f"poisson  lam {found.lam[0]:.3e}  dof {found.dof[0]:.1f}  change {np.sqrt(change):.1e}")
            mean = mean + _counts.step_length(b, mean, step, floors, weights) * step

            is_exact = is_given and not is_matrix_free(model)
            shows = observed & (floors > lowest) & (mean < (floors if is_exact else -_TOLERATED * first_floor))
            if shows.any() and change <= HARMLESS:
                floors = _counts.lowered(floors, shows, lowest)
            elif convergence.ends_with(change):
                break

    _require_possible(b, fitted, observed, first_floor)
    if problem.model.prior.units is not None:
        found = found.noting("prior", "its variance follows the back-projected counts")
    found = convergence.judged(with_whitening(found, weighted), "poisson")
    return _with_dispersion_checked(problem, found, b[observed], fitted[observed], weights[observed], first_floor)


def _with_the_better_prior(problem: Problem, observed: Array, floor: float) -> Problem:
    """Let the score choose between the white prior and one whose variance follows the brightness of x.

    The weights make A see bright unknowns faintly, and the family (A'A)^p would then expect them to be small. A
    variance in proportion to the back-projected counts undoes that. It needs a non-negative A, as counts usually have.
    """
    model, penalized = problem.model, problem.model.prior.penalized
    A = replace(model, whitening=Whitening()).products
    seen, row_sums = A.backward(observed * 1.0), A.forward(np.ones(A.shape[1]))
    if seen[penalized].min(initial=1) <= 0 or row_sums.min() <= 0:
        return problem
    brightness = A.backward(observed * (problem.B[:, 0] + floor)) / np.where(seen > 0, seen, np.inf)
    shown = brightness[penalized]
    if not shown.size or shown.min() <= 0 or shown.max() < _LEAST_CONTRAST * shown.min():
        return problem
    variances = np.maximum(A.forward(brightness) / row_sums, floor)
    following = problem.with_model(prior=replace(model.prior, units=np.sqrt(shown.mean() / shown)))

    def score(candidate: Problem) -> float:
        free = replace(candidate, method=Method(p=problem.method.p), region=None)
        return float(quick_solve(reweighted(free, variances, model.observations)).posterior.score()[0])

    return following if score(following) < score(problem) - _DECISIVE else problem


def _misses_the_known_noise(found: Estimate) -> bool:
    """GML estimates the level of the noise, and may find none. That of counts is known, and UPRE uses it."""
    return found.rule == "gml" and bool(np.any(found.doubts.get(NO_FLOOR, False)))


def _require_possible(b: Array, fitted: Array, observed: Array, first_floor: float) -> None:
    impossible = observed & np.where(b > 0, fitted <= 0, fitted < -_IMPOSSIBLE * first_floor)
    if impossible.any():
        row = int(np.argmin(np.where(impossible, fitted, np.inf)))
        raise ValueError(
            f"the model predicts a count of {fitted[row]:.3g} in row {row}, where {b[row]:g} was counted, and no x was "
            "found that avoids a zero or negative count there; check the signs of A and the bounds, or add an "
            "unpenalized column for the background"
        )


def _with_dispersion_checked(
    problem: Problem, found: Estimate, b: Array, mean: Array, weights: Array, floor: float
) -> Estimate:
    """Compare Pearson's statistic with its degrees of freedom."""
    variances = np.maximum(mean, floor)
    freedom = np.sum(np.maximum(mean, 0) / variances) - found.dof[0]
    if freedom < 1:
        return found
    factor = weights @ ((b - mean) ** 2 / variances) / freedom
    # Rows that expect no counts have no residual, and the fit has taken that for a low level of noise.
    if (widening := np.sqrt(factor) / (found.noise_std[0] or np.inf)) > _WORTH_WIDENING:
        posterior = widened(found.posterior, problem.region, factor=widening)
        found = replace(found, noise_std=np.sqrt([factor]), posterior=posterior)
    standard_error = np.sqrt(np.sum(np.maximum(mean, 0) * (2 * variances + 1) / variances**2)) / freedom
    return found.doubting(
        f"the counts scatter more than Poisson's law allows, by a factor of {factor:.3g} in variance, and the error "
        "bars were widened to match; check that b is in counts and not scaled by a gain, and that A describes it",
        factor > max(_OVERDISPERSED, 1 + _STANDARD_ERRORS * standard_error),
    )
