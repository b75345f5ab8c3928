"""From a spectral form to the filtered solution, which is linear in b once lam and p are chosen."""

from dataclasses import replace

import numpy as np

from regsolve.inverse._problem import Problem
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.posterior._sampled import linear_posterior
from regsolve.inverse.routes._filtered import Filtered
from regsolve.inverse.routes._form import SpectralForm
from regsolve.linalg._svd import representable
from regsolve.spectral._choose import MILD_CONDITION, Choice

#: A smoothness cannot be estimated from fewer singular values than this, unless they fall steeply.
_FEW_VALUES = 20


def linear_estimate(problem: Problem, form: SpectralForm, choice: Choice | None = None) -> Estimate:
    """Filter the form, at the parameters that the problem's method chooses unless a `choice` is given."""
    model, size = problem.model, problem.data.size
    method = problem.method
    if form.has_kernel or (method.p is None and _is_small_regression(form)):
        method = replace(method, p=0.0)
    choice = choice or form.choose(method, size)
    fit = Filtered.at(form, method, size, choice.lam, choice.p, is_stated=model.whitening.is_stated)
    with np.errstate(over="ignore"):
        X = representable(form.solution(fit.factors) * size)
    X = X if model.center is None else X + model.center
    posterior, notes = linear_posterior(X, fit)
    return Estimate(
        X=X,
        lam=fit.lam * form.unit if method.lam is None else np.full(problem.sides, method.lam),
        p=fit.p,
        residual_norm=np.sqrt(fit.residual2) * size,
        noise_std=np.sqrt(fit.noise2) * size,
        dof=fit.dof,
        rule=method.rule if method.lam is None else "given",
        route=form.route,
        posterior=posterior,
        notes=notes,
        doubts=dict([*((doubt, np.ones(problem.sides, bool)) for doubt in form.doubts), *choice.doubts.items()]),
        selection=form.selection,
    )


def _is_small_regression(form: SpectralForm) -> bool:
    """Tell whether the singular values are few and alike. A large p would then be chance, and shrink the error bars."""
    return 0 < len(form.s) < _FEW_VALUES and form.counts is None and form.unit < MILD_CONDITION * form.s.min()
