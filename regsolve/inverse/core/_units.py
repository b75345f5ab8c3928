"""The choice between the columns of A as they are and scaled to one length."""

from dataclasses import replace

import numpy as np

from regsolve._types import EPS, Array
from regsolve.inverse._problem import Problem
from regsolve.inverse.core._estimate import Columns, Estimate
from regsolve.inverse.core._linear import linear_estimate
from regsolve.inverse.priors._units import COMPARABLE
from regsolve.inverse.routes._form import SpectralForm

SCALED = "scaled columns"
#: Twice the log-likelihood ratio that is decisive: odds of about 150 to 1.
_DECISIVE = 10.0
#: Up to so many columns, a few weak effects can pass for physics. The plain prior then draws a warning where it
#: alone sets an error bar.
_FEW_COLUMNS = 10
#: An unknown is held back by its units if the scaled columns put it this many standard deviations further out.
_STANDARD_DEVIATIONS = 2.5

_UNITS_DECIDE = (
    "the units of {columns} decide the answer: beside the other columns of A they are so small that the prior holds "
    "their unknowns near its center; scale the columns of A to one size, or list these as unpenalized"
)
_LOST_TO_ROUNDING = (
    "the columns of A differ so much in size that {columns} may have been dropped as rounding error; "
    "scale them, or use lstsq, whose rank does not depend on their units"
)


def with_units_weighed(
    problem: Problem, found: Estimate, scaled: Problem, scaled_form: SpectralForm
) -> tuple[Problem, Estimate]:
    """Switch to the scaled problem if that is called for and the caller left it open. Otherwise warn if need be."""
    prior, method, form = problem.model.prior, problem.method, found.posterior.filtered(0)[0].form
    units = scaled.model.prior.units
    assert units is not None
    if method.lam == 0:
        lost = prior.penalized[(units < np.sqrt(EPS) * units.max()) & (len(form.s) < len(scaled_form.s))]
        return problem, found.doubting(Columns(_LOST_TO_ROUNDING, tuple(lost)), lost.size > 0)

    evidence = float(np.sum(form.best_score(method.p) - scaled_form.best_score(scaled.method.p)))
    is_open = method.lam is None and (prior.is_white or prior.auto)
    # In a regression the data determine every unknown, so that scaling costs no more than wide error bars.
    is_regression = len(scaled_form.s) == len(units) and scaled_form.spectrum.spare_rows > 0
    if evidence < -_DECISIVE and not (is_open and is_regression and len(units) <= _FEW_COLUMNS):
        return problem, found
    rival = linear_estimate(scaled, scaled_form)
    knows_the_noise = (rival.lam > 0) | bool(scaled_form.spectrum.spare_rows)
    held_back = _held_back(problem, found, rival, units) & knows_the_noise
    if is_open and evidence >= -_DECISIVE and (evidence > _DECISIVE or is_regression or held_back.any()):
        selection = found.selection and found.selection.with_candidate(SCALED, evidence, wins=True)
        rival = rival.noting("columns", "scaled to one length, since their sizes look like units")
        return scaled, replace(rival, selection=selection)
    if evidence < -_DECISIVE:
        held_back |= (rival.posterior.std() > COMPARABLE * found.posterior.std())[prior.penalized]
    named = Columns(_UNITS_DECIDE, tuple(prior.penalized[held_back.any(axis=1)]))
    return problem, found.doubting(named, held_back.any(axis=0))


def _held_back(problem: Problem, found: Estimate, rival: Estimate, units: Array) -> Array:
    """Return a mask of the small columns' unknowns that the scaled columns show to be far larger, for each side."""
    model = problem.model
    own, other = (abs(X if model.center is None else X - model.center) for X in (found.X, rival.X))
    is_larger = (other > 2 * own) & (other - own > _STANDARD_DEVIATIONS * rival.posterior.std())
    return is_larger[model.prior.penalized] & (units * COMPARABLE < units.max())[:, None]
