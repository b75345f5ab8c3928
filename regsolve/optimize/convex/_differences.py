"""Finite differences of a vector function within bounds, with a step fitted to each variable.

The parabola through x and two neighbours on an axis gives a slope and a curvature. With step h the slope is off by

    noise/h + h²·|f‴|/6,

so no one step suits variables in different units, a probability near zero, or a function in single precision. Both
terms are therefore measured: the noise from high differences along a line (Moré and Wild), and the truncation from a
second parabola at twice the step. A step is lengthened while the differences are lost in the noise, and shortened while
truncation prevails. It is kept until the curvature or the size of the function has changed, so that most Jacobians cost
2n evaluations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from regsolve._types import EPS, TINY, Array

#: A function from n variables to a vector of values, which are NaN or infinite outside its domain.
VectorFunction = Callable[[Array], Array]

#: The first step to try, relative to x. It balances the two errors for a function that varies on the scale of x.
_FIRST_STEP = EPS ** (1 / 3)
#: A step is at least the first share of |x|, and at most the second share of max(|x|, 1) or of the room between bounds.
_SHORTEST, _LONGEST = 64 * EPS, 0.1
#: A step is long enough if its first or its second difference is at least this many times the noise.
_CLEAR_SLOPE, _CLEAR_CURVATURE = 1e11, 1e5
#: A step is too long if truncation is this many times the rounding, or if doubling it changes the curvature this much.
_TRUNCATION, _CURVATURE_SHARE = 3.0, 0.2
#: A step that is changed at all is changed by a factor between these two, for at most so many rounds.
_LEAST_CHANGE, _MOST_CHANGE, _MAX_ROUNDS = 2.0, 100.0, 12
#: Steps are fitted anew when a curvature has changed by the first factor or the size of the function by the second, or
#: when truncation seems to be the third multiple of the rounding.
_CURVATURE_DRIFT, _SIZE_DRIFT, _TRUNCATION_DRIFT = 4.0, 30.0, 30.0
#: A second difference is off by up to this many times the noise, and a one-sided slope by this many times noise/h.
_AMPLIFIED = 4.0
#: The noise is measured from differences of this order, at points on a line that are unevenly spaced, since even steps
#: can meet the same rounding each time.
_NOISE_ORDER, _NOISE_POINTS = 4, (np.arange(13) + 0.4 * np.sin(np.arange(13) ** 2)) / 13
#: The rounding of one value is up to three standard deviations, and its median size is two thirds of one.
_NOISE_PER_MEDIAN = 3 / (2 / 3)
#: Noise under this many times the rounding of double precision is taken to be that rounding.
_ORDINARY_NOISE = 3.0
#: If the values along the line repeat, its spacing is widened by this factor, at most so many times.
_WIDER, _MAX_WIDENINGS = 30.0, 3


@dataclass(frozen=True, kw_only=True)
class Derivatives:
    """The derivatives of m functions of n variables at x. A variable with equal bounds has zeros."""

    x: Array
    #: The m values, and their rounding errors.
    values: Array
    noise: Array
    #: The first derivatives and the second ones along the axes, m × n, and their errors from rounding.
    jacobian: Array
    jacobian_error: Array
    curvature: Array
    curvature_error: Array
    #: The n steps that were used.
    steps: Array


class FiniteDifferences:
    """Differentiates one function at a sequence of points, and never evaluates it outside lb ≤ x ≤ ub.

    Where a relative `accuracy` is enough, steps that plainly give it are not fitted any better.

    Examples
    --------
    >>> differences = FiniteDifferences(np.zeros(2), np.full(2, np.inf))
    >>> x = np.array([1e-9, 1e3])
    >>> (differences.at(np.log, x).jacobian * x).round(7) + 0
    array([[1., 0.],
           [0., 1.]])
    """

    def __init__(self, lb: Array, ub: Array, accuracy: float = 0.0) -> None:
        self._lb, self._ub, self._accuracy = lb, ub, accuracy
        #: The derivatives at the point where the steps were last fitted, and the noise that was measured there.
        self._fitted: Derivatives | None = None
        self._measured_noise: Array | float = 0.0

    def at(self, function: VectorFunction, x: Array) -> Derivatives:
        """Differentiate at x. An entry is NaN if the function is finite on neither side of x."""
        with np.errstate(all="ignore"):
            return self._differentiate(function, x)

    def truncation(self, function: VectorFunction, found: Derivatives) -> Array:
        """Return a bound on the truncation error of a Jacobian: how much it changes when the steps are doubled."""
        return abs(_Axes(function, found.x, self._lb, self._ub, 2 * found.steps).slope - found.jacobian)

    def _differentiate(self, function: VectorFunction, x: Array) -> Derivatives:
        fitted = self._fitted
        steps = _FIRST_STEP * _typical_sizes(x) if fitted is None else fitted.steps
        axes = _Axes(function, x, self._lb, self._ub, steps)
        found = axes.derivatives(self._measured_noise)
        stale = axes.free if fitted is None else axes.free & _has_drifted(fitted, found)
        if self._accuracy:
            stale = axes.free & ~_is_accurate(found, self._accuracy)
        if stale.any():
            found = self._fitted = self._fit(axes, stale)
        return found

    def _fit(self, axes: "_Axes", pending: Array) -> Derivatives:
        """Change the steps of the `pending` variables until neither error prevails. Once shortened, none grows."""
        may_grow, self._measured_noise = np.ones_like(pending), 0.0
        for _ in range(_MAX_ROUNDS):
            self._measured_noise = np.maximum(self._measured_noise, _measured_noise(axes))
            found = axes.derivatives(self._measured_noise)
            factors = np.where(pending & may_grow, _lengthening(found, axes.longest), 1.0)
            suspects = np.flatnonzero(pending & (factors == 1))
            factors[suspects] = _shortening(found, suspects, *axes.parabolas(suspects, 2 * axes.steps[suspects])[:2])
            pending = (factors > 1) | ((factors < 1) & (axes.steps > axes.shortest))
            if not pending.any():
                return found
            may_grow &= factors >= 1
            axes.use(np.flatnonzero(pending), (factors * axes.steps)[pending])
        return axes.derivatives(self._measured_noise)


class _Axes:
    """The parabolas along all axes at one point."""

    def __init__(self, function: VectorFunction, x: Array, lb: Array, ub: Array, steps: Array) -> None:
        self.function, self.x, self.values, self.free = function, x, function(x), lb < ub
        self.lb, self.ub = np.minimum(lb, x), np.maximum(ub, x)
        self.inward = np.where(self.ub - x >= x - self.lb, 1.0, -1.0)
        self.longest = _longest_steps(x, self.lb, self.ub)
        self.shortest = np.minimum(_SHORTEST * abs(x) + TINY**0.25, self.longest)
        self.steps, self.one_sided = steps.copy(), np.zeros(len(x), bool)
        self.slope, self.curvature = np.zeros((2, len(self.values), len(x)))
        self.use(np.flatnonzero(self.free), steps[self.free])

    def use(self, which: Array, steps: Array) -> None:
        """Difference some variables anew, with these steps."""
        self.steps[which] = steps = np.clip(steps, self.shortest[which], self.longest[which])
        self.slope[:, which], self.curvature[:, which], self.one_sided[which] = self.parabolas(which, steps)

    def parabolas(self, which: Array, steps: Array) -> tuple[Array, Array, Array]:
        """Return slopes, curvatures, and whether a bound or the domain's edge put both neighbours on one side."""
        x, lb, ub, inward = self.x[which], self.lb[which], self.ub[which], self.inward[which] * steps
        near = x + inward
        far = np.where((lb <= x - inward) & (x - inward <= ub), x - inward, x + 2 * inward)
        at_near, at_far = self._moved(which, near), self._moved(which, far)
        for k in np.flatnonzero(np.isfinite(at_near).all(axis=0) != np.isfinite(at_far).all(axis=0)):
            if not np.isfinite(at_near[:, k]).all():
                near[k], at_near[:, k] = far[k], at_far[:, k]
            if lb[k] <= (beyond := 2 * near[k] - x[k]) <= ub[k]:
                far[k], at_far[:, [k]] = beyond, self._moved(which[[k]], np.array([beyond]))
            else:
                at_far[:, k] = np.nan
        to_near, to_far = (at_near - self.values[:, None]) / (near - x), (at_far - self.values[:, None]) / (far - x)
        curvature = 2 * (to_far - to_near) / (far - near)
        return to_near - curvature * (near - x) / 2, curvature, (near > x) == (far > x)

    def _moved(self, which: Array, positions: Array) -> Array:
        found = np.empty((len(self.values), len(which)))
        for k, (j, position) in enumerate(zip(which.tolist(), positions.tolist(), strict=True)):
            moved = self.x.copy()
            moved[j] = position
            found[:, k] = self.function(moved)
        return found

    def derivatives(self, measured_noise: Array | float) -> Derivatives:
        """Attach the errors. Rounding is at least what rounding x and the value would cause, here and a step away."""
        x, h = abs(self.x), np.where(self.free, self.steps, 1.0)
        slope, curvature = (np.where(np.isfinite(part), abs(part), 0.0) for part in (self.slope, self.curvature))
        noise = np.maximum(EPS * (abs(self.values) + slope @ x), measured_noise)
        nearby = (noise[:, None] + EPS * h * (slope + curvature * (x + h))) * self.free
        return Derivatives(
            x=self.x,
            values=self.values,
            noise=noise,
            jacobian=self.slope.copy(),
            jacobian_error=np.where(self.one_sided, _AMPLIFIED, 1.0) * nearby / h,
            curvature=self.curvature.copy(),
            curvature_error=_AMPLIFIED * nearby / h**2,
            steps=self.steps.copy(),
        )


def _typical_sizes(x: Array) -> Array:
    """Guess each variable's scale: its own size, unless that is nearly zero beside the others or beside 1."""
    return np.maximum(abs(x), 0.1 * min(abs(x).max(), 1.0) or 0.1)


def _longest_steps(x: Array, lb: Array, ub: Array) -> Array:
    return _LONGEST * np.minimum(np.maximum(abs(x), 1.0), ub - lb)


def _has_drifted(fitted: Derivatives, found: Derivatives) -> Array:
    """Say for each variable whether the function has changed too much for the old step to be trusted."""
    before, after = fitted.noise, found.noise
    if np.any(np.maximum(before, after) > _SIZE_DRIFT * np.minimum(before, after)):
        return np.ones(len(found.x), bool)
    old, new = abs(fitted.curvature), abs(found.curvature)
    allowed = _CURVATURE_DRIFT * (np.minimum(old, new) + fitted.curvature_error + found.curvature_error)
    # A step that was fitted at a point of symmetry met no third derivative. The change of the curvature shows one.
    change = abs(found.curvature - fitted.curvature) - fitted.curvature_error - found.curvature_error
    truncation = found.steps**2 / 6 * change / np.maximum(abs(found.x - fitted.x), found.steps)
    is_sound = (np.maximum(old, new) <= allowed) & (truncation <= _TRUNCATION_DRIFT * found.jacobian_error)
    return ~is_sound.all(axis=0)


def _is_accurate(found: Derivatives, accuracy: float) -> Array:
    """Say for each variable whether its slopes are clear of the noise, and hardly change over the step."""
    error = found.jacobian_error + TINY**0.5
    slope, change = (abs(found.jacobian) / error).max(axis=0), (abs(found.curvature) / error).max(axis=0) * found.steps
    return (accuracy * slope > 1) & (change <= np.sqrt(accuracy) * slope)


def _lengthening(found: Derivatives, longest: Array) -> Array:
    """Return the factor on each step that would lift the differences of some value clear of the noise, or 1."""
    for_slope = _CLEAR_SLOPE * found.jacobian_error / abs(found.jacobian)
    for_curvature = np.sqrt(_CLEAR_CURVATURE * found.curvature_error / abs(found.curvature))
    needed = np.fmin(np.fmin(for_slope, for_curvature), _MOST_CHANGE).min(axis=0)
    factors = np.minimum(needed, longest / found.steps)
    return np.where((factors >= _LEAST_CHANGE) & np.isfinite(found.jacobian).all(axis=0), factors, 1.0)


def _shortening(found: Derivatives, which: Array, wide_slope: Array, wide_curvature: Array) -> Array:
    """Return the factor on each step that would bring truncation down to the rounding, or 1."""
    curvature = found.curvature[:, which]
    truncation = (abs(wide_slope - found.jacobian[:, which]) / 3 / (found.jacobian_error[:, which] + TINY)).max(axis=0)
    factors = np.where(truncation <= _TRUNCATION, 1.0, np.minimum(truncation ** (-1 / 3), 1 / _LEAST_CHANGE))
    # At a point of symmetry the slope is right with any step, and only the curvature shows that one is too long.
    allowed = _CURVATURE_SHARE * abs(curvature) + _TRUNCATION * found.curvature_error[:, which]
    is_parabola = np.all(abs(wide_curvature - curvature) <= allowed, axis=0)
    return np.fmax(np.where(is_parabola, factors, np.minimum(factors, _MOST_CHANGE**-0.5)), 1 / _MOST_CHANGE)


def _measured_noise(axes: _Axes) -> Array:
    """Return the noise of each value where it exceeds the rounding of double precision, and otherwise zero.

    High differences of noise change sign at random. Those of a smooth function keep theirs, and a kink spoils too few
    of them to move their median.
    """
    # Steps in irrational proportions keep the roundings from repeating.
    shares = 0.5 + (np.sqrt(2) * np.arange(1, len(axes.x) + 1)) % 0.5
    reach = 2 * axes.steps
    for _ in range(1 + _MAX_WIDENINGS):
        span = axes.free * axes.inward * shares * np.minimum(reach, axes.longest)
        line = np.array([axes.values] + [axes.function(axes.x + t * span) for t in _NOISE_POINTS[1:]])
        if 2 * np.count_nonzero(np.diff(line, axis=0).any(axis=1)) > len(line):
            break
        reach = reach * _WIDER
    high = _divided_differences() @ (line - axes.values)
    noise = _NOISE_PER_MEDIAN * np.median(abs(high), axis=0)
    alternates = np.count_nonzero(np.diff(high > 0, axis=0), axis=0) >= 2
    return np.where(alternates & (noise > _ORDINARY_NOISE * EPS * abs(line).max(axis=0)), noise, 0.0)


@cache
def _divided_differences() -> Array:
    """Return the weights of the divided differences on `_NOISE_POINTS`, scaled to keep the size of white noise."""
    weights, t = np.eye(len(_NOISE_POINTS)), _NOISE_POINTS
    for order in range(1, _NOISE_ORDER + 1):
        weights = np.diff(weights, axis=0) / (t[order:] - t[:-order])[:, None]
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


def second_differences(function: Callable[[Array], float], x: Array, steps: Array, lb: Array, ub: Array) -> Array:
    """Return the Hessian of a scalar function to second order, from about n² values. A zero step gives a zero row.

    Beside a bound it is the Hessian a step further in.
    """
    free = np.flatnonzero(steps).tolist()
    centre = np.where(steps > 0, np.clip(x, lb + steps, ub - steps), x)
    ahead, behind = np.minimum(centre + steps, ub), np.maximum(centre - steps, lb)

    def value(side: Array, i: int, j: int) -> float:
        moved = centre.copy()
        moved[i], moved[j] = side[i], side[j]
        return function(moved)

    # Along the direction d, the second difference is d'Hd. Here d is a step in one variable, or in two at once.
    along, twice_centre = np.zeros((len(x), len(x))), 2 * function(centre)
    for k, i in enumerate(free):
        for j in free[: k + 1]:
            along[i, j] = along[j, i] = value(ahead, i, j) + value(behind, i, j) - twice_centre
    single, h = along.diagonal(), np.where(steps > 0, steps, np.inf)
    mixed = (along - single - single[:, None]) / 2
    np.fill_diagonal(mixed, single)
    return mixed / np.outer(h, h)


def hessian_steps(found: Derivatives, lb: Array, ub: Array) -> Array:
    """Return steps for `second_differences`. At relative noise δ those are δ^(1/4), where first ones are δ^(1/3)."""
    return np.where(lb < ub, np.minimum(found.steps * EPS ** (-1 / 12), _longest_steps(found.x, lb, ub)), 0.0)
