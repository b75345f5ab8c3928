"""The linear problems that stand in for a nonlinear one near a point, and what the loops over them share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from regsolve._types import TINY, Array
from regsolve.inverse._problem import Model, Problem
from regsolve.inverse._solution import Solution
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.noise._outliers import robust_scale, student_weights
from regsolve.inverse.noise._whitening import Whitening
from regsolve.inverse.priors._kernels import POWER
from regsolve.inverse.routes._dense import DenseBasis
from regsolve.linalg._svd import column_norms
from regsolve.nonlinear._error_bars import LinearizedErrors
from regsolve.nonlinear._profile import Profile
from regsolve.optimize._result import Status

#: No first weight falls below this, so that its row can come back.
_LEAST_WEIGHT = 1e-200


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What either kind of `fit` finds, before labels are attached. `FitResult` describes the fields.

    `weighed` is the linear estimate that settled the weights of robust or correlated noise, if one did.
    """

    x: Array
    residual: Array
    residual_norm: float
    noise_std: float
    dof: float
    status: Status
    message: str
    warnings: list[str]
    errors: LinearizedErrors
    freedom: float = np.inf
    weighed: Estimate | None = None
    solution: Solution | None = None
    profile: Profile | None = None


def linearized(problem: Problem, x: Array, values: Array, J: Any) -> Problem:
    """Return the problem b − f(x) + Jx ≈ Ju in the unknown u, under all the options of the nonlinear one."""
    Jx = replace(problem.model, A=J).apply(x[:, None])
    return replace(problem.with_model(A=J), B=problem.B - values[:, None] + Jx)


def with_scaled_columns(problem: Problem) -> Problem:
    """Return an unregularized dense problem with its columns scaled, so that their units do not decide its rank."""
    model = problem.model
    sizes = column_norms(model.whitened)[model.prior.penalized]
    return problem.with_model(prior=replace(model.prior.white(), units=np.where(sizes > 0, sizes, 1.0)))


def with_prior_frozen(problem: Problem, found: Estimate) -> Problem:
    """Return the problem under the Gaussian prior that was chosen for this estimate, if it is at hand as a matrix."""
    prior, form = problem.model.prior, found.posterior.filtered(0)[0].form
    if not (prior.auto or prior.is_white) or not isinstance(form.basis, DenseBasis):
        return problem
    if form.basis.T is None:
        return problem.with_model(prior=prior.white())
    is_power = form.selection is None or form.selection.winner == POWER
    frozen = problem.with_model(prior=replace(prior.white(), S=form.basis.T.toarray()[prior.penalized]))
    return frozen if is_power else replace(frozen, method=replace(problem.method, p=0.0))


def student_whitening(model: Model, residual: Array, dof: float) -> Whitening:
    """Return the whitening that discounts the largest residuals gently, as is safe far from the answer."""
    deviations = model.whitening.deviations(len(residual))
    scale = robust_scale(residual / deviations, np.isfinite(deviations) * 1.0, dof)
    if scale < TINY:
        return model.whitening
    return model.whitening.inflated(1 / np.maximum(student_weights(residual / deviations / scale), _LEAST_WEIGHT))


def whiten(whitening: Whitening, v: Array) -> Array:
    return whitening.whiten(v[:, None])[:, 0]
