"""`fit` under a prior: Gauss–Newton in which each linearization is solved, lam included, by the inner solve.

The inner solve gives the point u that minimizes ‖b − f(x) − J(u − x)‖² + penalty(u), and the step is s = u − x.
Whatever the prior and the constraints, that sum is convex, so a share t of the step lowers it by at least
(2t − t²)‖Js‖². The true sum differs only in its misfit, which can be measured. A step is therefore halved until the
curvature of the model takes back no more than a part of that gain, and the penalty itself is never needed.

lam follows x, and the two can push each other back and forth. Successive steps show that, and are shortened by Aitken's
rule. If the choice of the prior keeps changing, it is frozen.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from regsolve._types import EPS, TINY, Array
from regsolve.inverse._layout import Layout
from regsolve.inverse._problem import Problem, Region
from regsolve.inverse._residual_checks import examined
from regsolve.inverse._solution import package
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.core._noise_models import solve_with_noise
from regsolve.inverse.core._reweighting import HARMLESS
from regsolve.inverse.noise import _counts
from regsolve.inverse.priors._kernels import Selection
from regsolve.linalg._svd import column_norms
from regsolve.nonlinear import _doubts
from regsolve.nonlinear._deviance import Deviance
from regsolve.nonlinear._differences import Differences, norm
from regsolve.nonlinear._error_bars import LinearizedErrors
from regsolve.nonlinear._forward import Forward
from regsolve.nonlinear._linearization import Outcome, linearized, whiten, with_prior_frozen
from regsolve.optimize._monitor import Monitor
from regsolve.optimize._result import Status

#: Curvature may take back this part of a step's sure gain, and so many variances of the noise, which mean nothing.
_TAKEN_BACK, _INSIGNIFICANT = 0.5, 0.5
#: A step is given up at this share of its length.
_SHORTEST = 1e-8
#: Where lam is chosen, x has settled once a step is this multiple of √rtol error bars: a thousandth by default.
_SETTLED = 10.0
#: The iteration gains no more if so many steps have not halved the least change.
_PATIENCE = 5
#: A residual under this share of the data is rounding.
_ROUNDING = 1e3 * EPS


@dataclass(frozen=True, kw_only=True)
class _Step:
    """The solved linearization at a point. `tangent` is Js and `r` the residual, whitened and over the noise."""

    linear: Problem
    estimate: Estimate
    s: Array
    tangent: Array
    r: Array
    noise: float

    @property
    def change(self) -> float:
        """The move of the fit, squared and in units of the noise, for each degree of freedom."""
        return norm(self.tangent) ** 2 / max(self.estimate.dof[0], 1)


def fit_regularized(
    forward: Forward, problem: Problem, layout: Layout, region: Region, x0: Array, monitor: Monitor
) -> Outcome:
    """Fit under the problem's prior. Its matrix is not used."""
    search = _Search(forward, problem, region, x0, monitor)
    step, status, message = search.run()
    x, residual = search.x, problem.B - search.values[:, None]
    residual_norm = float(column_norms(step.estimate.whitenings[0].whiten(residual))[0])
    estimate = replace(step.estimate, selection=step.estimate.selection or search.selection)
    estimate = examined(replace(step.linear, noise=problem.noise), layout, estimate, residual)
    solution = package(step.linear, layout, estimate, step.linear.B - step.linear.model.apply(estimate.X))
    return Outcome(
        x=x,
        residual=residual[:, 0],
        residual_norm=residual_norm,
        noise_std=float(estimate.noise_std[0]),
        dof=float(estimate.dof[0]),
        status=status,
        message=message,
        warnings=[
            *([] if status is Status.optimal else [_doubts.unfinished(status, message, "x0")]),
            *solution.warnings,
        ],
        errors=LinearizedErrors(root=np.zeros((len(x), 0)), undetermined=np.zeros(len(x), bool)),
        weighed=estimate,
        solution=solution,
    )


class _Search:
    def __init__(self, forward: Forward, problem: Problem, region: Region, x0: Array, monitor: Monitor) -> None:
        self.forward, self.problem, self.region, self.monitor = forward, problem, region, monitor
        self.b, self.x, self.values = problem.B[:, 0], x0, forward(x0)
        self.differences = Differences(forward, x0, region.lb, region.ub, norm(self.b))
        #: The choice of the prior, once it has been frozen.
        self.selection: Selection | None = None
        self.deviance = None
        if problem.noise == "poisson":
            weights = 1 / problem.model.whitening.deviations(len(self.b))
            floor = _counts.floor_range(self.b, weights > 0)[0]
            self.deviance = Deviance(counts=self.b * (weights > 0), floor=floor, weights=weights)

    def run(self) -> tuple[_Step, Status, str]:
        before, share, changes, turns = None, 1.0, list[float](), list[bool]()
        while True:
            step = self._solve(before)
            self._record(step, share)
            changes.append(step.change)
            is_stuck = 2 * min(changes[-_PATIENCE:]) > min(changes[:-_PATIENCE], default=math.inf)
            is_harmless = is_stuck and step.change <= HARMLESS
            if (self._has_settled(step) or is_harmless) and self._land(step):
                return step, Status.optimal, "x and lam have settled"
            if limit := self.monitor.limit():
                return step, *limit

            ratio = 0.0 if before is None else float(step.s @ before.s) / (float(before.s @ before.s) + TINY)
            turns.append(ratio < 0)
            if is_stuck and sum(turns[-_PATIENCE:]) > 1:
                self.problem, changes = with_prior_frozen(self.problem, step.estimate), []
                self.selection = self.selection or step.estimate.selection
            share = self._move(step, min(1.0, 2 * share if ratio >= 0 else share / (1 - max(ratio, -1))))
            if not share:
                return step, Status.inaccurate, "no share of the step that the linearization asks for improves the fit"
            before = step
            self.monitor.nit += 1

    def _solve(self, before: _Step | None) -> _Step:
        linear = linearized(self._weighted(), self.x, self.values, self._jacobian())
        estimate = solve_with_noise(linear, start=None if before is None else before.estimate)
        s, whitening = estimate.X[:, 0] - self.x, estimate.whitenings[0]
        rounding = _ROUNDING * float(column_norms(whitening.whiten(linear.B))[0])
        noise = max(float(estimate.noise_std[0]), rounding / self.monitor.rtol**0.5, TINY)
        tangent = whiten(whitening, linear.model.apply(s[:, None])[:, 0]) / noise
        r = whiten(whitening, self.b - self.values) / noise
        return _Step(linear=linear, estimate=estimate, s=s, tangent=tangent, r=r, noise=noise)

    def _jacobian(self) -> Any:
        if self.forward.has_jacobian:
            return self.forward.jacobian(self.x)
        return self.differences.central(self.x, self.values).J

    def _weighted(self) -> Problem:
        """Return the problem, for counts with the variances that the model predicts here (Fisher's scoring)."""
        if self.deviance is None:
            return self.problem
        is_possible = (self.deviance.counts > 0) & (self.values > 0)
        variances = np.where(is_possible, self.values, np.maximum(self.values, self.deviance.floor))
        whitening = replace(self.problem.model.whitening.inflated(variances), is_stated=True)
        return replace(self.problem.with_model(whitening=whitening), noise="white")

    def _has_settled(self, step: _Step) -> bool:
        rtol = self.monitor.rtol
        if self.problem.method.lam is not None:
            return bool(abs(step.s).max() <= rtol * abs(self.x).max())
        return step.change <= _SETTLED**2 * rtol

    def _land(self, step: _Step) -> bool:
        """Take the whole of a last step, if the model is as good as linear along it."""
        x = step.estimate.X[:, 0]
        values = self.forward(x)
        departure = whiten(step.estimate.whitenings[0], values - self.values) / step.noise - step.tangent
        if is_linear := norm(departure) ** 2 <= max(step.change, _SETTLED**2 * self.monitor.rtol):
            self.x, self.values = x, values
        return is_linear

    def _move(self, step: _Step, share: float) -> float:
        """Take as much of the step as curvature allows, and return that share, or 0."""
        length2 = norm(step.tangent) ** 2
        while share >= _SHORTEST:
            x = np.clip(step.estimate.X[:, 0] - (1 - share) * step.s, self.region.lb, self.region.ub)
            values = self.forward(x)
            promised = share * float(step.tangent @ (2 * step.r - share * step.tangent))
            if promised - self._gain(step, values) <= _TAKEN_BACK * share * (2 - share) * length2 + _INSIGNIFICANT:
                self.x, self.values = x, values
                return share
            share /= 2
        return 0.0

    def _gain(self, step: _Step, values: Array) -> float:
        """Return how much the misfit falls from here to these values, in variances of the noise."""
        if self.deviance is not None and math.isfinite(here := norm(self.deviance.residuals(self.values))):
            return (here**2 - norm(self.deviance.residuals(values)) ** 2) / step.noise**2
        change = whiten(step.estimate.whitenings[0], values - self.values) / step.noise
        return float(change @ (2 * step.r - change))

    def _record(self, step: _Step, share: float) -> None:
        misfit, offset = norm(step.r) * step.noise, norm(step.tangent) * step.noise
        self.monitor.record(
            lambda: self.x,
            fun=misfit * misfit / 2,
            primal_residual=0.0,
            dual_residual=offset / (misfit or 1.0),
            gap=offset * offset / 2,
            mu=float(step.estimate.lam[0]),
            step=share if self.monitor.nit else 0.0,
        )
