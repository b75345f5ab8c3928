"""`fit` without a prior: the trust region under each model of the noise, and the error bars at its minimum."""

import math
from dataclasses import dataclass, replace

import numpy as np

from regsolve._types import Array
from regsolve.inverse._layout import Layout
from regsolve.inverse._problem import Problem, Region
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.core._noise_models import solve_with_noise
from regsolve.inverse.core._reweighting import Convergence
from regsolve.inverse.noise import _counts
from regsolve.inverse.noise._whitening import Whitening
from regsolve.linalg._svd import power_of_two
from regsolve.nonlinear import _doubts
from regsolve.nonlinear._deviance import Deviance
from regsolve.nonlinear._differences import Differences, Jacobian, norm
from regsolve.nonlinear._error_bars import linearized_errors
from regsolve.nonlinear._forward import Forward
from regsolve.nonlinear._linearization import Outcome, linearized, student_whitening, whiten, with_scaled_columns
from regsolve.nonlinear._objective import Minimum
from regsolve.nonlinear._profile import Profile
from regsolve.nonlinear._restarts import minimize_with_restarts
from regsolve.nonlinear._trust_region import Squares
from regsolve.optimize._monitor import Monitor
from regsolve.optimize._result import Status

#: A residual under this multiple of the model's own noise has no pattern worth a warning.
_ROUNDING = 1e6
#: Counts are said to scatter too much from this factor in variance, if that is also so many standard errors.
_OVERDISPERSED, _STANDARD_ERRORS = 2.0, 5.0
#: Student's weights are renewed at most so many times before the inner solve takes over.
_STUDENT_ROUNDS = 4


@dataclass(frozen=True, kw_only=True)
class _Fitted:
    """A minimum, with its objective and the weights. The objective's values are whitened, and divided by `unit`."""

    minimum: Minimum
    objective: Squares
    whitening: Whitening
    unit: float
    observations: float
    weighed: Estimate | None = None
    #: The standard deviation of the whitened noise, if it is not to be estimated from the cost.
    noise: float | None = None
    warnings: tuple[str, ...] = ()


def fit_unregularized(
    forward: Forward, problem: Problem, layout: Layout, region: Region, x0: Array, monitor: Monitor
) -> Outcome:
    """Fit under the problem's noise. Its matrix is not used."""
    fitter = _Fitter(forward, problem, region, monitor)
    if problem.noise == "white":
        fitted = fitter.weighted(problem.model.whitening, x0)
    else:
        fitted = fitter.counts(x0) if problem.noise == "poisson" else fitter.reweighted(x0)

    errors, _ = linearized_errors(fitted.minimum.jacobian, region)
    scatter = math.sqrt(fitted.minimum.cost / fitted.observations)
    found, warnings = _doubts.judged(fitted.minimum, errors, scatter, forward.parameters, region)
    residual = problem.B[:, 0] - forward(found.x)
    white = whiten(fitted.whitening, residual) / fitted.unit
    freedom, noise = fitted.observations - errors.rank, fitted.noise
    if noise is None and freedom < 1 and problem.model.whitening.is_stated:
        noise = 1.0
    if noise is not None:
        freedom, noise = math.inf, noise / fitted.unit
    elif freedom < 1:
        errors, noise = replace(errors, undetermined=region.lb < region.ub), 0.0
        warnings.append(f"{_doubts.NO_SPARE_DATA}; give sigma")
    else:
        noise = norm(white) / math.sqrt(freedom)
    warnings += fitted.warnings
    if found.status is Status.optimal and norm(white) > _ROUNDING * found.jacobian.noise:
        warnings += _doubts.residual_warnings(problem, layout, white, errors.rank)
    return Outcome(
        x=found.x,
        residual=residual,
        residual_norm=norm(white) * fitted.unit,
        noise_std=noise * fitted.unit,
        dof=float(errors.rank),
        status=found.status,
        message=found.message,
        warnings=warnings,
        errors=errors.scaled(noise),
        freedom=freedom,
        weighed=fitted.weighed,
        profile=Profile(
            objective=fitted.objective, x=found.x, cost=found.cost, noise=noise if freedom >= 1 else np.inf
        ),
    )


class _Fitter:
    def __init__(self, forward: Forward, problem: Problem, region: Region, monitor: Monitor) -> None:
        self.forward, self.problem, self.region, self.monitor = forward, problem, region, monitor
        self.b = problem.B[:, 0]

    def weighted(self, whitening: Whitening, x0: Array, *, is_near: bool = False) -> _Fitted:
        """Fit under given weights. From a start that `is_near` the answer, no other starts are tried."""
        objective, unit = self._squares(whitening, x0)
        monitor = self.monitor
        found = objective.minimize(x0, monitor) if is_near else minimize_with_restarts(objective, x0, monitor)
        observations = self.problem.model.observations
        return _Fitted(minimum=found, objective=objective, whitening=whitening, unit=unit, observations=observations)

    def reweighted(self, x0: Array) -> _Fitted:
        """Alternate between fitting, and having the inner solve weigh the rows of the linearization."""
        model, convergence = self.problem.model, Convergence(self.problem, exact=False)
        fitted = (
            self._under_student_weights(x0) if self.problem.noise == "robust" else self.weighted(model.whitening, x0)
        )
        while True:
            x = fitted.minimum.x
            before = self.forward(x)
            weighed = solve_with_noise(with_scaled_columns(linearized(self.problem, x, before, self._jacobian(x))))
            fitted = self.weighted(weighed.whitenings[0], x, is_near=True)
            moved = norm(whiten(fitted.whitening, self.forward(fitted.minimum.x) - before)) / fitted.unit
            noise = max(weighed.noise_std[0] / fitted.unit, _ROUNDING * fitted.minimum.jacobian.noise)
            if convergence.ends_with((moved / noise) ** 2 / len(x)) or self.monitor.limit():
                break
        doubts = convergence.judged(replace(weighed, doubts={}), self.problem.noise).doubts
        fitted = replace(
            fitted, weighed=weighed, warnings=tuple(str(text) for text, sides in doubts.items() if sides[0])
        )
        if weighed.robust_weights is None:
            return fitted
        observed = np.isfinite(model.whitening.deviations(len(self.b)))
        return replace(fitted, observations=float(observed @ weighed.robust_weights[:, 0]))

    def _under_student_weights(self, x: Array) -> _Fitted:
        """Discount outliers from the start, since a plain fit may follow them to where no reweighting returns from."""
        for _ in range(_STUDENT_ROUNDS):
            fitted = self.weighted(student_whitening(self.problem.model, self.b - self.forward(x), len(x)), x)
            x = fitted.minimum.x
        return fitted

    def counts(self, x0: Array) -> _Fitted:
        """Come near with weights from the counts, and then maximize Poisson's likelihood."""
        forward, b, stated = self.forward, self.b, self.problem.model.whitening
        weights = 1 / stated.deviations(len(b))
        first_floor, floor = _counts.floor_range(b, weights > 0)
        deviance = Deviance(counts=b * (weights > 0), floor=floor, weights=weights)
        target = 2 * np.sqrt(deviance.counts) * weights  # It cancels, but tells how large the rounding is.

        def jacobian(x: Array) -> Array:
            return deviance.slopes(forward(x))[:, None] * forward.dense_jacobian(x)

        objective = Squares(
            values=lambda x: target + deviance.residuals(forward(x)),
            target=target,
            jacobian=jacobian if forward.has_jacobian else None,
            region=self.region,
            observations=self.problem.model.observations,
            shown=lambda cost: cost / 2,
        )
        near = self.weighted(stated.inflated(np.maximum(_counts.first_mean(b, weights > 0), floor)), x0).minimum.x
        if not math.isfinite(objective.cost(start := min((near, x0), key=objective.cost))):
            row = int(np.argmax((deviance.counts > 0) & (forward(near) <= 0)))
            raise ValueError(
                f"the model predicts a count of {forward(near)[row]:.3g} in row {row}, where {b[row]:g} was counted; "
                "start where it is positive, keep it so with bounds, or add a background"
            )
        found = objective.minimize(start, self.monitor)

        mean = forward(found.x)
        fisher = stated.inflated(np.maximum(mean, floor))
        noise, warnings = _dispersion(b, mean, weights, first_floor, len(x0))
        return _Fitted(
            minimum=replace(found, jacobian=self._whitened_jacobian(fisher, found.x)),
            objective=objective,
            whitening=stated.inflated(np.maximum(mean, first_floor)),
            unit=1.0,
            observations=self.problem.model.observations,
            noise=noise,
            warnings=warnings,
        )

    def _squares(self, whitening: Whitening, x0: Array) -> tuple[Squares, float]:
        """Return the whitened problem, divided by a unit in which no square overflows."""
        forward, target = self.forward, whiten(whitening, self.b)
        unit = float(power_of_two(abs(target).max() or abs(whiten(whitening, forward(x0))).max()))
        weights = 1 / unit if whitening.scale is None else 1 / (unit * whitening.scale)

        def values(x: Array) -> Array:
            return whiten(whitening, forward(x)) / unit if whitening.couples_rows else forward(x) * weights

        def jacobian(x: Array) -> Array:
            return whitening.whiten(forward.dense_jacobian(x)) / unit

        objective = Squares(
            values=values,
            target=target / unit,
            jacobian=jacobian if forward.has_jacobian else None,
            region=self.region,
            observations=self.problem.model.observations,
            shown=lambda cost: cost * unit * unit / 2,
        )
        return objective, unit

    def _jacobian(self, x: Array) -> Array:
        return self._whitened_jacobian(Whitening(), x).J

    def _whitened_jacobian(self, whitening: Whitening, x: Array) -> Jacobian:
        forward, region, size = self.forward, self.region, norm(whiten(whitening, self.b))
        if forward.has_jacobian:
            return Jacobian.exact(whitening.whiten(forward.dense_jacobian(x)), x, size)
        differences = Differences(lambda u: whiten(whitening, forward(u)), x, region.lb, region.ub, size)
        return differences.central(x, whiten(whitening, forward(x)))


def _dispersion(b: Array, mean: Array, weights: Array, floor: float, dof: int) -> tuple[float, tuple[str, ...]]:
    """Return 1, or the factor by which the counts clearly scatter more than they should, with a warning."""
    variances, expected = np.maximum(mean, floor), np.maximum(mean, 0) * (weights > 0)
    freedom = np.sum(expected / variances) - dof
    if freedom < 1:
        return 1.0, ()
    factor = float(np.sum((weights * (b - mean)) ** 2 / variances) / freedom)
    standard_error = np.sqrt(np.sum(expected * (2 * variances + 1) / variances**2)) / freedom
    if factor <= max(_OVERDISPERSED, 1 + _STANDARD_ERRORS * standard_error):
        return 1.0, ()
    return math.sqrt(factor), (
        f"the counts scatter more than Poisson's law allows, by a factor of {factor:.3g} in variance, and the error "
        "bars were widened to match; check that b is in counts and not scaled by a gain, and check the model",
    )
