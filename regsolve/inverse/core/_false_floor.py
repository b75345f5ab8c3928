"""GML's known failure: where no row is spare, signal can form a false noise floor in the spectrum."""

from dataclasses import replace

import numpy as np

from regsolve.inverse._problem import Problem
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.core._linear import linear_estimate
from regsolve.inverse.noise._whiteness import is_correlated, noise_from_differences
from regsolve.spectral._choose import FEW_ROWS, MILD_CONDITION, NO_FLOOR, Choice, lam_for_noise

#: GML's noise is overruled when it is this many times what the differences of b allow.
_EXCESS_NOISE = 2.5
#: Up to this condition number it is overruled even if the residual looks white.
_WELL_CONDITIONED = 30


def without_false_floor(problem: Problem, found: Estimate) -> Estimate:
    """Lower lam on the sides where GML found more noise than the differences of b allow."""
    model, fit = problem.model, found.posterior.filtered(0)[0]
    spectrum = fit.form.spectrum
    if found.rule != "gml" or spectrum.spare_rows or spectrum.rows < 2 * FEW_ROWS or model.reduction:
        return found
    condition = spectrum.s.max() / spectrum.s.min()
    correlated = is_correlated(model.whitening.whiten(problem.B - model.apply(found.X)) / fit.size)
    suspect = (fit.lam > 0) & ((condition <= _WELL_CONDITIONED) | (correlated & (condition <= MILD_CONDITION)))
    noise = noise_from_differences(problem.data.B)
    mistaken = suspect & (fit.noise2 > (_EXCESS_NOISE * noise) ** 2)
    if not mistaken.any():
        return found
    lam = fit.lam.copy()
    lam[mistaken] = lam_for_noise(spectrum.select(mistaken), fit.method.filter, fit.p[mistaken], noise[mistaken] ** 2)
    doubts = {str(doubt): sides & ~mistaken for doubt, sides in found.doubts.items()}
    doubts[NO_FLOOR] |= mistaken & (lam == 0)
    return replace(linear_estimate(problem, fit.form, Choice(lam, np.copy(fit.p), doubts)), rule="gml and differences")
