"""Correlated noise: the autoregression under which the data are most likely.

Its score is that of the whitened problem plus the log-determinant of the noise's covariance, and log m for each
coefficient (Schwarz's criterion). The first order is searched directly, because a fit that assumes white noise absorbs
the correlation and hides it from the residual. Higher orders are proposed by Burg's method on draws of the noise from
the posterior, which is a step of the EM algorithm, and are kept if the score improves.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

from regsolve._types import TINY, Array
from regsolve.inverse._problem import Problem, Progress, silent
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.core._inner import inner_solve
from regsolve.inverse.core._reweighting import quick_solve, with_gaussian_prior, with_whitening
from regsolve.inverse.noise import _autoregression
from regsolve.inverse.noise._autoregression import LARGEST_CORRELATION
from regsolve.inverse.routes._dispatch import is_matrix_free
from regsolve.spectral._choose import Method

#: The correlations of neighbouring rows from which the search starts. The first and last only bound it.
_SCANNED = (-LARGEST_CORRELATION, -0.6, 0.0, 0.5, 0.8, 0.95, LARGEST_CORRELATION)
#: The search ends when artanh of the correlation is known to this, about a third of its standard error at 300 rows.
_TOLERANCE = 0.02
#: The order is at most the first number, and at most one for each so many rows.
_MAX_ORDER, _ROWS_PER_COEFFICIENT = 8, 20
#: Higher orders get so many steps, each from so many draws, and stop once the score gains less than the last number.
_MAX_STEPS, _DRAWS, _LEAST_GAIN = 12, 16, 0.3
#: An operator with up to so many entries is made a matrix. The score of the iterative route is too rough to search.
_MAX_ENTRIES = 2**23

_RANDOM_WALK = (
    "the noise was found to wander like a random walk, which is hard to tell from signal; "
    "if A misses a trend or an offset, add it as an unpenalized column"
)


@dataclass(frozen=True, kw_only=True)
class _Candidate:
    partial: Array
    score: float
    estimate: Estimate


def correlated_estimate(problem: Problem, *, progress: Progress = silent) -> Estimate:
    """Solve for one right-hand side."""
    if is_matrix_free(problem.model):
        if np.prod(problem.model.A.shape, dtype=float) > _MAX_ENTRIES:
            raise ValueError(
                f"noise='correlated' needs A as a matrix, and an operator or a sparse matrix of shape "
                f"{problem.model.A.shape} is not made one unasked; add svd='full'"
            )
        problem = problem.with_model(exact=True)
    if not isinstance(problem.model.A, np.ndarray):
        problem = problem.with_model(A=problem.model.dense())
    search, tried = _for_the_search(problem), []

    def trial(partial: Array) -> _Candidate:
        whitened = _whitened(search, partial)
        found = quick_solve(whitened)
        complexity = len(partial) * np.log(problem.model.observations)
        score = found.posterior.score()[0] + whitened.model.whitening.log_determinant + complexity
        progress(f"correlated  coefficients {_autoregression.coefficients(partial).round(3)}  score {score:.2f}")
        tried.append(_Candidate(partial=partial, score=float(score), estimate=found))
        return tried[-1]

    def best() -> _Candidate:
        return min(tried, key=lambda candidate: candidate.score)

    k = 1 + int(np.argmin([trial(np.array([rho])).score for rho in _SCANNED[1:-1]]))
    bracket = np.arctanh([_SCANNED[k - 1], _SCANNED[k + 1]])
    scipy.optimize.minimize_scalar(
        lambda u: trial(np.tanh([u])).score, bounds=bracket, method="bounded", options={"xatol": _TOLERANCE}
    )
    for _ in range(_MAX_STEPS):
        current = best()
        proposal = _proposal(search, current.estimate)
        if len(proposal) < 2 or trial(proposal).score > current.score - _LEAST_GAIN:
            break
    trial(np.zeros(0))

    partial = best().partial
    whitened = _whitened(problem, partial)
    found = with_whitening(inner_solve(whitened), whitened)
    found = replace(found, ar_coefficients=(_autoregression.coefficients(partial),))
    return found.doubting(_RANDOM_WALK, len(partial) == 1 and np.arctanh(partial[0]) > np.arctanh(_SCANNED[-1]) - 0.1)


def _for_the_search(problem: Problem) -> Problem:
    """Return the nearest problem whose score is in closed form: no constraints, a Gaussian prior, and GML's lam."""
    problem = with_gaussian_prior(problem)
    method = problem.method if problem.method.lam == 0 else Method(p=problem.method.p)
    return replace(problem, method=method, region=None)


def _whitened(problem: Problem, partial: Array) -> Problem:
    if not partial.size:
        return problem
    whitening = problem.model.whitening
    observed = np.isfinite(whitening.deviations(len(problem.B)))
    band = _autoregression.whitening_filter(partial, observed, problem.model.series)
    return problem.with_model(whitening=replace(whitening, band=band))


def _proposal(problem: Problem, found: Estimate) -> Array:
    """Return the partial autocorrelations of the posterior's noise, up to the order that Schwarz's criterion allows."""
    model, m = problem.model, problem.model.observations
    deviations = model.whitening.deviations(len(problem.B))
    draws = found.posterior.sample(0, _DRAWS, np.random.default_rng(0)).T
    noise = (problem.B - model.apply(draws)) / deviations[:, None] / problem.data.size
    noise[np.isinf(deviations)] = np.nan
    order = min(_MAX_ORDER, int(m) // _ROWS_PER_COEFFICIENT)
    partial = _autoregression.partial_autocorrelations(np.hstack(np.split(noise, model.series)), order)
    criterion = np.cumsum(np.r_[0, m * np.log(1 - partial**2 + TINY) + np.log(m)])
    return partial[: criterion.argmin()]
