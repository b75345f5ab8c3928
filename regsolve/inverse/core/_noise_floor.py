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
    if form.counts is not None or len(form.s) < _LEAST_CELLS or max(prior.grid.shape) < _LEAST_CELLS:
        return found
    spare = spectrum.spare_rows + np.searchsorted(np.sort(spectrum.s), _FAR_BELOW * fit.lam)
    no_floor = found.doubts.get(NO_FLOOR, np.zeros(problem.sides, bool))
    in_question = no_floor | ((fit.lam > 0) & (spare < max(FEW_ROWS, _ENOUGH_SPARE * form.rows)))
    if not in_question.any() or prior.units is not None:
        return found

    level, bound = np.full((2, problem.sides), np.inf)
    level[in_question], bound[in_question] = _witness(form, form.C[:, in_question], prior)
    if (mistaken := fit.noise2 > (_EXCESS * bound) ** 2).any():
        found = _chosen_again(problem, found, fit, mistaken, level)

    amplified = np.where(no_floor, level, 0) * column_norms(_noise_in_x(form, 1 / form.s)).mean()
    shift = found.X if problem.model.center is None else found.X - problem.model.center
    harmless = no_floor & (amplified * fit.size < _HARMLESS * column_norms(shift))
    if harmless.any():
        found = replace(found, doubts=found.doubts | {NO_FLOOR: no_floor & ~harmless})
        found = found.noting("floor", "none in sight, and none needed: noise can hardly have moved x")
    return found


def _noise_in_x(form: SpectralForm, gain: Array) -> Array:
    """Return what white noise of unit variance becomes in x, if each coefficient is multiplied by its gain."""
    count = int(np.clip(_NOISE_ENTRIES // len(gain), 1, _MAX_NOISE_VECTORS))
    white = np.random.default_rng(0).standard_normal((len(gain), count))
    return form.basis.expand(gain[:, None] * white)


def _roughness(X: Array, prior: Prior) -> Array:
    """Return the sizes of the differences of each column of X along the grid's longest axis."""
    cells = X[prior.penalized].reshape(*prior.grid.shape, -1)
    return abs(np.diff(cells, _ORDER, axis=int(np.argmax(prior.grid.shape)))).reshape(-1, X.shape[1])


def _witness(form: SpectralForm, C: Array, prior: Prior) -> _Witness:
    s, weakest = form.spectrum.s, np.sort(form.spectrum.s)
    levels, bounds = [], []
    for damped in (count for count in _DAMPED if 2 * count < len(s)):
        gain = s / (s**2 + (weakest[damped] ** 2 if damped else 0))
        gain /= gain.max()
        in_data = np.quantile(_roughness(form.basis.expand(gain[:, None] * C), prior), _QUANTILE, axis=0)
        in_noise = np.quantile(_roughness(_noise_in_x(form, gain), prior), _QUANTILE)
        # The noise in x comes from so many components in effect, which says how far chance can lower the quantile.
        freedom = 1 / (np.sum(gain**4) / np.sum(gain**2) ** 2 + 1 / (_EFFICIENCY * prior.grid.size))
        levels.append(in_data / in_noise if in_noise > 0 else np.full(C.shape[1], np.inf))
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
