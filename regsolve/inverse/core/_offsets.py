"""The prior (A'A)^p beside unpenalized unknowns that the other columns can imitate.

The standard form takes the power of the matrix that is left once the unpenalized columns are projected out. That matrix
barely sees an x which imitates those columns, and so the prior all but forbids it, although A itself sees it well. The
unpenalized unknowns then take it up, with error bars that are far too small. Where that matters, the power is taken of
the penalized columns as they are, which costs a few more factorizations.
"""

from dataclasses import replace

import numpy as np

from regsolve._types import TINY, Array
from regsolve.inverse._problem import Problem
from regsolve.inverse.core._estimate import Columns, Estimate, join
from regsolve.inverse.core._linear import linear_estimate
from regsolve.inverse.core._noise_floor import OVERRULED, with_second_opinion
from regsolve.inverse.routes._dense import DenseBasis
from regsolve.inverse.routes._dispatch import spectral_form
from regsolve.inverse.routes._filtered import Filtered
from regsolve.inverse.routes._gram import GramBasis
from regsolve.linalg._svd import SVD, abs2, adjoint, column_norms, svd
from regsolve.spectral._choose import NO_FLOOR

#: The prior is mended if that raises the variance of the unpenalized fit by this factor.
_MATTERS = 4.0
#: The powers that are tried. The score cannot tell much finer steps apart.
_POWERS = (0.0, 0.5, 1.0, 2.0, 3.0, 5.0)
#: The prior's standard deviation stays within this factor of its largest, which keeps its directions above rounding.
_LEAST_DEVIATION = 1e-8
#: A shift of an unpenalized unknown by so many standard deviations is worth a warning.
_STANDARD_DEVIATIONS = 4.0

_IMITATED = (
    "the other columns of A can imitate the unpenalized {columns}, so the prior and not the data tells them apart; "
    "add what you know of x, such as bounds, a center or smoothing='auto'"
)


def with_offsets_mended(problem: Problem, found: Estimate) -> Estimate:
    """Solve again the right-hand sides whose unpenalized unknowns the default prior would pin wrongly."""
    prior, method = problem.model.prior, problem.method
    if not (prior.is_white and prior.unpenalized.size and method.p is None and problem.region is None):
        return found
    fit = found.posterior.filtered(0)[0]
    if (basis := _dense_basis(fit)) is None:
        return found
    is_wrong = _is_understated(fit, basis) | found.doubts.get(NO_FLOOR, False)
    if not is_wrong.any():
        return _with_imitation_checked(problem, found)
    factors = svd(problem.model.whitened[:, prior.penalized])
    groups = [np.array([side]) for side in np.flatnonzero(is_wrong)]
    parts = [_under_best_power(problem.select(group), factors) for group in groups]
    if not is_wrong.all():
        groups.append(np.flatnonzero(~is_wrong))
        others = problem.select(groups[-1])
        parts.append(_with_imitation_checked(others, _as_it_stands(others)))
    return join(parts, groups)


def _dense_basis(fit: Filtered) -> DenseBasis | None:
    basis = fit.form.basis.dense if isinstance(fit.form.basis, GramBasis) else fit.form.basis
    return basis if isinstance(basis, DenseBasis) and basis.V.size else None


def _as_it_stands(problem: Problem) -> Estimate:
    return with_second_opinion(problem, linear_estimate(problem, spectral_form(problem)))


def _is_understated(fit: Filtered, basis: DenseBasis) -> Array:
    """Compare the variance of the unpenalized fit with what it would be if each direction had its strength in A."""
    assert basis.T is not None
    along, lam, p = basis.T.along / fit.form.unit, fit.lam[:, None], fit.p[:, None]
    seen = along @ basis.V
    # The directions that have no singular value count as one more.
    coupling = np.r_[abs2(seen).sum(axis=0), abs2(along - seen @ adjoint(basis.V)).sum()]
    s = np.r_[fit.form.spectrum.s, 0]

    def variance(strength: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return 1 + (1 / (s**2 + lam**2 * (lam / np.maximum(strength, lam)) ** (2 * p) + TINY)) @ coupling

    return (fit.lam > 0) & (variance(np.sqrt(s**2 + coupling)) > _MATTERS * variance(s))


def _with_imitation_checked(problem: Problem, found: Estimate) -> Estimate:
    """Warn if a constant x, of the size that was found, would pass into the unpenalized unknowns."""
    model, fit = problem.model, found.posterior.filtered(0)[0]
    basis, free, penalized = _dense_basis(fit), model.prior.unpenalized, model.prior.penalized
    if basis is None or basis.projections is None or basis.T is None or not np.all(fit.lam > 0):
        return found
    along_U, along_Q = (projection[:, penalized].sum(axis=1, keepdims=True) for projection in basis.projections)
    recovered = basis.T.along @ basis.V @ (fit.factors.T / fit.form.s[:, None] * along_U)
    shift = found.X if model.center is None else found.X - model.center
    passed = abs(basis.F[free] @ (along_Q - recovered)) * column_norms(shift[penalized]) / np.sqrt(len(penalized))
    is_imitated = passed > _STANDARD_DEVIATIONS * found.posterior.std()[free]
    return found.doubting(Columns(_IMITATED, tuple(free[is_imitated.any(axis=1)])), is_imitated.any(axis=0))


def _under_best_power(problem: Problem, factors: SVD) -> Estimate:
    """Try the powers in turn until the score rises, or signal is taken for noise."""
    V, relative = adjoint(factors.Vh), factors.s / factors.s[0]
    best_score, best = np.inf, None
    for p in _POWERS:
        deviations = np.maximum(relative**p, _LEAST_DEVIATION)
        least = deviations.min() if len(V) > V.shape[1] else 0.0  # It serves the null space of a wide matrix.
        S = (V * (deviations - least)) @ factors.Vh + least * np.eye(len(V))
        candidate = problem.with_model(prior=replace(problem.model.prior, S=S))
        candidate = replace(candidate, method=replace(problem.method, p=0.0))
        found = _as_it_stands(candidate)
        score = found.posterior.filtered(0)[0].form.best_score(0.0)[0]
        if best is not None and (score >= best_score or found.rule == OVERRULED):
            break
        best_score, best = score, found.noting("prior", f"(A'A)^{p:g} of the penalized columns")
    assert best is not None
    if not best.posterior.filtered(0)[0].lam[0] or best.rule == OVERRULED:  # No smoothness was found to go by.
        return best.doubting(Columns(_IMITATED, tuple(problem.model.prior.unpenalized)))
    return _with_imitation_checked(problem, best)
