"""A second opinion on the noise, where few rows are spare and GML can take signal for noise.

The witness is another prior: that x is smooth at most places. The high differences of a barely regularized solution are
then amplified noise, apart from a few kinks and spikes. Set beside those of pure noise sent through the same filter, a
low quantile of them measures the noise. A rough x only makes that larger, so it is an upper bound. The order of the
rows plays no part.

The bound serves twice. If it is well under GML's noise, lam is chosen again for it. And if GML saw no noise floor but
the bound shows that noise can hardly have moved x, there is nothing to warn of.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from regsolve._types import Array
from regsolve.inverse._problem import Problem
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.core._linear import linear_estimate
from regsolve.inverse.priors._prior import Prior
from regsolve.inverse.routes._dispatch import spectral_form
from regsolve.inverse.routes._filtered import Filtered
from regsolve.inverse.routes._form import SpectralForm
from regsolve.linalg._svd import column_norms
from regsolve.spectral._choose import FEW_ROWS, NO_FLOOR, Choice, choose

#: The rule of an estimate in which the witness has overruled GML.
OVERRULED = "gml and differences"
#: Components this far under lam are as good as spare rows, and with this share of such rows GML needs no witness.
_FAR_BELOW, _ENOUGH_SPARE = 1 / 30, 0.15
#: Differences of this order remove a smooth x, and an axis needs so many cells to have enough of them.
_ORDER, _LEAST_CELLS = 4, 16
#: The quantile of the differences that is compared. It leaves room for kinks and spikes at two thirds of the places.
_QUANTILE = 1 / 3
#: A quantile of n correlated differences is as certain as a mean square of this share of n independent values.
_EFFICIENCY = 0.12
#: The barely regularized solutions damp so many of the weakest components. Damping none leaves no bias, and damping
#: more spreads the noise over more components.
_DAMPED = (0, 4, 16)
#: Vectors of pure noise are drawn until they have so many entries in all, but no more vectors than the second number.
_NOISE_ENTRIES, _MAX_NOISE_VECTORS = 8000, 32
#: The chance that the bound is too low, and the factor by which GML's noise must then exceed it.
_RISK, _EXCESS = 1e-3, 1.2
#: An operator of up to so many rows and columns is factored in a fraction of a second.
_MOST_FACTORED = 1000
#: An unregularized x draws no warning if noise makes up less than this share of it.
_HARMLESS = 0.12


class _Witness(NamedTuple):
    """For each right-hand side, the level of the noise that the differences suggest, and a bound on it."""

    level: Array
    bound: Array


def with_second_opinion(problem: Problem, found: Estimate) -> Estimate:
    """Return the estimate with lam lowered where GML took signal for noise, and without needless warnings."""
    if found.rule != "gml":
        return found
    fit, prior = found.posterior.filtered(0)[0], problem.model.prior
    form, spectrum = fit.form, fit.form.spectrum
    if prior.units is not None or min(len(form.s), max(prior.grid.shape)) < _LEAST_CELLS:
        return found
    order = np.argsort(spectrum.s)
    below = np.r_[0, np.cumsum(spectrum.counts[order])][np.searchsorted(spectrum.s[order], _FAR_BELOW * fit.lam)]
    has_few_spare_rows = spectrum.spare_rows + below < max(FEW_ROWS, _ENOUGH_SPARE * form.rows)
    no_floor = found.doubts.get(NO_FLOOR, np.zeros(problem.sides, bool))
    if not (in_question := no_floor | ((fit.lam > 0) & has_few_spare_rows)).any():
        return found
    if form.counts is not None:
        return _checked_by_factoring(problem, found)

    level, bound = np.full((2, problem.sides), np.inf)
    level[in_question], bound[in_question] = _witness(form, form.C[:, in_question], prior)
    if (mistaken := fit.noise2 > (_EXCESS * bound) ** 2).any():
        found = _chosen_again(problem, found, fit, mistaken, level)

    return _without_needless_warning(problem, found, fit, no_floor, level) if no_floor.any() else found


def _checked_by_factoring(problem: Problem, found: Estimate) -> Estimate:
    """The iterative route does not reach the weakest components, so a small operator is factored for the witness."""
    model = problem.model
    if max(model.A.shape) > _MOST_FACTORED or model.prior.order or model.prior.auto or problem.region is not None:
        return found
    exact = problem.with_model(exact=True)
    checked = with_second_opinion(exact, linear_estimate(exact, spectral_form(exact)))
    return checked if checked.rule == OVERRULED else found


def _without_needless_warning(
    problem: Problem, found: Estimate, fit: Filtered, no_floor: Array, level: Array
) -> Estimate:
    """Drop the warning of a missing noise floor where noise of that `level` is a small part of x."""
    form, center = fit.form, problem.model.center
    gain = column_norms(form.basis.expand(_white_noise(len(form.s)) / form.s[:, None])).mean()
    harmless = no_floor & (
        level * gain * fit.size < _HARMLESS * column_norms(found.X if center is None else found.X - center)
    )
    if not harmless.any():
        return found
    found = replace(found, doubts=found.doubts | {NO_FLOOR: no_floor & ~harmless})
    return found.noting("floor", "none in sight, and none needed: noise can hardly have moved x")


def _white_noise(size: int) -> Array:
    """Return columns of coefficients of noise with unit variance."""
    count = int(np.clip(_NOISE_ENTRIES // size, 1, _MAX_NOISE_VECTORS))
    return np.random.default_rng(0).standard_normal((size, count))


def _roughness(X: Array, prior: Prior) -> Array:
    """Return the sizes of the differences of each column of X along the grid's longest axis."""
    cells = X[prior.penalized].reshape(*prior.grid.shape, -1)
    return abs(np.diff(cells, _ORDER, axis=int(np.argmax(prior.grid.shape)))).reshape(-1, X.shape[1])


def _witness(form: SpectralForm, C: Array, prior: Prior) -> _Witness:
    s, weakest = form.spectrum.s, np.sort(form.spectrum.s)
    gains = [s / (s**2 + (weakest[damped] ** 2 if damped else 0)) for damped in _DAMPED if 2 * damped < len(s)]
    coefficients, sides = np.hstack([C, _white_noise(len(s))]), C.shape[1]
    solutions = form.basis.expand(np.hstack([(gain / gain.max())[:, None] * coefficients for gain in gains]))
    levels, bounds = [], []
    for gain, roughness in zip(gains, np.hsplit(_roughness(solutions, prior), len(gains)), strict=True):
        in_data = np.quantile(roughness[:, :sides], _QUANTILE, axis=0)
        in_noise = np.quantile(roughness[:, sides:], _QUANTILE)
        # The noise in x comes from so many components in effect, which says how far chance can lower the quantile.
        power = (gain / gain.max()) ** 2
        freedom = 1 / (np.sum(power**2) / np.sum(power) ** 2 + 1 / (_EFFICIENCY * prior.grid.size))
        levels.append(in_data / in_noise if in_noise > 0 else np.full(sides, np.inf))
        bounds.append(levels[-1] * np.sqrt(freedom / chdtri(freedom, 1 - _RISK)))
    tightest = np.argmin(bounds, axis=0)[None]
    return _Witness(*(np.take_along_axis(np.array(values), tightest, 0)[0] for values in (levels, bounds)))


def _chosen_again(problem: Problem, found: Estimate, fit: Filtered, mistaken: Array, level: Array) -> Estimate:
    """Choose lam on the `mistaken` sides by UPRE, for the witness's noise, with the filter that GML found."""
    lam, form = fit.lam.copy(), fit.form
    for side in np.flatnonzero(mistaken):
        method = replace(fit.method, rule="upre", p=float(fit.p[side]))
        again = choose(form.spectrum.select(np.array([side])), method, form.unit, level[[side]] ** 2)
        lam[side] = min(again.lam[0], lam[side])
    doubts = {doubt: sides & ~mistaken for doubt, sides in found.doubts.items() if isinstance(doubt, str)}
    # With p taken as given, the error bars do not average over the GML score that has just been overruled.
    problem = replace(problem, method=replace(problem.method, p=float(np.median(fit.p[mistaken]))))
    return replace(linear_estimate(problem, form, Choice(lam=lam, p=fit.p, doubts=doubts)), rule=OVERRULED)
