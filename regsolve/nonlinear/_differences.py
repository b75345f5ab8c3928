"""Jacobians by finite differences, with steps that do not depend on the units of x and never leave its bounds.

Far from the answer a few digits are enough, and forward differences give them from one evaluation for each column. Near
it, central differences take over. With the noise ν of the function, a central step h leaves the relative error

    ν/‖first difference‖ + (‖second difference‖/‖first difference‖)²/6,

from rounding and from truncation. ν is measured, since a model may compute in single precision or solve to a tolerance,
and each step is changed until neither term prevails. The errors are returned, because they decide the rank.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from regsolve._types import EPS, TINY, Array
from regsolve.linalg._svd import column_norms

#: A function from n parameters to a vector, which is NaN or infinite outside its domain.
VectorFunction = Callable[[Array], Array]

#: Relative steps that balance the two errors for a function that varies on the scale of x.
_FORWARD_STEP, _CENTRAL_STEP = EPS ** (1 / 2), EPS ** (1 / 3)
#: A step is first chosen to change the function by that share of its size, within this factor either way.
_LATITUDE = 30.0
#: A forward difference is made again if its change misses that share by more than this factor.
_MISSED = 1e4
#: A step is at least the first share of |x|, and at most the second share of the parameter's size.
_SHORTEST, _LONGEST = 16 * EPS, 0.1
#: A parameter that starts at 0 has no known size. Its effect is sought up to this step.
_LONGEST_FROM_ZERO = 1e12
#: A central difference is good enough at this relative error, or if its step is within this factor of the best.
_ACCURATE, _NEAR_BEST = 1e-9, 4.0
#: A central step changes by at most this factor at a time, and any step at most so many times for one Jacobian.
_MOST_CHANGE, _MAX_ROUNDS = 100.0, 8
#: A difference under this multiple of the noise shows no effect.
_NO_EFFECT = 4.0
#: Lengths within this and its reciprocal can be computed from squares.
_SQUARABLE = 1e140
#: Unless this share of the values that vary along the line of the noise do so at every point, rounding hides the noise.
_VARYING = 0.1
#: The line is then made longer by this factor, at most so many times.
_WIDER, _MAX_WIDENINGS = 30.0, 3
#: The weights of a fourth difference, scaled to keep the size of noise.
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / math.sqrt(70)


def norm(v: Array) -> float:
    """Return the length of a real vector, which is infinite if it holds NaN."""
    square = float(v @ v)
    return math.sqrt(square) if square >= 0 else math.inf


def lengths(M: Array) -> Array:
    """Return the length of each column of a real matrix. The quick way serves unless a square may be out of range."""
    found = np.sqrt(np.einsum("ij,ij->j", M, M))
    return found if all(1 / _SQUARABLE < length < _SQUARABLE for length in found.tolist()) else column_norms(M)


@dataclass(frozen=True, kw_only=True)
class Jacobian:
    """A dense Jacobian, the length of each column and of its error, and the length of the function's own noise."""

    J: Array
    norms: Array
    errors: Array
    noise: float

    @classmethod
    def exact(cls, J: Array, x: Array, size: float) -> "Jacobian":
        """Attach the errors of rounding alone. `size` is the length of the function's values."""
        norms = lengths(J)
        return cls(J=J, norms=norms, errors=EPS * max(len(x), 4) * norms, noise=_rounding(size, norms, x))


def _rounding(size: float, norms: Array, x: Array) -> float:
    """Return the noise that comes of rounding the values and x."""
    return EPS * (size + norm(norms * x))


class Differences:
    """Differentiates one function at a sequence of points within lb ≤ x ≤ ub.

    `size` is the length of the data. A change is judged against it even where the function itself is smaller.
    """

    def __init__(self, function: VectorFunction, x0: Array, lb: Array, ub: Array, size: float) -> None:
        self._function, self._lb, self._ub, self._size = function, lb.tolist(), ub.tolist(), size
        self._movable = np.flatnonzero(lb < ub).tolist()
        #: The largest magnitude that each parameter has had, or 0 while that is unknown.
        self._sizes = abs(x0).tolist()
        self._norms = np.zeros(len(x0))
        self._central_steps: dict[int, float] = {}
        self._noise: float | None = None

    def forward(self, x: Array, values: Array) -> Jacobian:
        """Return the Jacobian to about half the digits of the function."""
        size = self._size_at(x, values)
        J, steps = np.zeros((len(x), len(values))), np.full(len(x), np.inf)
        for j in self._movable:
            h, shortest, longest = self._first_step(x, j, _FORWARD_STEP, size)
            for _ in range(_MAX_ROUNDS):
                taken, difference = self._one_sided(x, j, h, values)
                change = norm(difference) / size
                if _FORWARD_STEP / _MISSED < change < _FORWARD_STEP * _MISSED:
                    break
                factor = min(max(_FORWARD_STEP / (change + TINY), _MISSED**-2), _MISSED)
                if h == (h := min(max(h * factor, shortest), longest)):
                    break
            if _NO_EFFECT * EPS < change < math.inf:
                J[j], steps[j] = difference / taken, abs(taken)
                self._sizes[j] = self._sizes[j] or abs(taken) / _FORWARD_STEP
        self._norms = norms = lengths(J.T)
        noise = _rounding(size, norms, x)
        return Jacobian(J=J.T, norms=norms, errors=EPS * size / steps + _FORWARD_STEP * norms, noise=noise)

    def central(self, x: Array, values: Array) -> Jacobian:
        """Return the Jacobian as accurately as the noise of the function allows."""
        size = self._size_at(x, values)
        if self._noise is None:
            if not self._norms.any():
                self.forward(x, values)
            self._noise = self._measured_noise(x, values, size)
        noise = max(self._noise, EPS * size)
        J, errors = np.zeros((len(x), len(values))), np.zeros(len(x))
        for j in self._movable:
            h, shortest, longest = self._first_step(x, j, _CENTRAL_STEP, size)
            h, may_grow = min(max(self._central_steps.get(j, h), shortest), longest), True
            for _ in range(_MAX_ROUNDS):
                rise, bend = self._parabola(x, j, h, values)
                first = norm(rise) + TINY
                rounding = noise / first
                truncation = min(max(bend - _NO_EFFECT * noise, 0) / first, 1) ** 2 / 6 if first < math.inf else 1.0
                if first < math.inf and first > _NO_EFFECT * noise:
                    J[j], errors[j], self._central_steps[j] = rise / h, (rounding + truncation) * first / h, h
                factor = min((rounding / (truncation + TINY)) ** (1 / 3), _MOST_CHANGE)
                if bend > first + _NO_EFFECT**2 * noise:  # The step has leapt over a feature.
                    factor = 0.0
                if rounding + truncation <= _ACCURATE or 1 / _NEAR_BEST < factor < _NEAR_BEST:
                    break
                may_grow = may_grow and factor > 1
                if factor > 1 and not may_grow:
                    break
                if h == (h := min(max(h * max(factor, 1 / _MOST_CHANGE), shortest), longest)):
                    break
        self._norms = norms = lengths(J.T)
        return Jacobian(J=J.T, norms=norms, errors=errors, noise=max(noise, _rounding(size, norms, x)))

    def _size_at(self, x: Array, values: Array) -> float:
        """Where the data are all zero, the function is a residual, and hides the size of its own terms."""
        return max(norm(values), self._size or norm(self._norms * x)) or 1.0

    def _first_step(self, x: Array, j: int, share: float, size: float) -> tuple[float, float, float]:
        """Return the step to try first, and the shortest and the longest one allowed."""
        magnitude, slope = abs(x.item(j)), self._norms.item(j)
        self._sizes[j] = largest = max(self._sizes[j], magnitude)
        h = share * (magnitude or largest or 1.0)
        if slope:
            balanced = share * size / slope
            h = min(max(h, balanced / _LATITUDE), balanced * _LATITUDE)
        longest = min(_LONGEST * largest or _LONGEST_FROM_ZERO, (self._ub[j] - self._lb[j]) / 4)
        shortest = min(_SHORTEST * magnitude + TINY, longest)
        return min(max(h, shortest), longest), shortest, longest

    def _moved(self, x: Array, j: int, h: float, values: Array) -> tuple[float, Array]:
        """Return the step as rounding left it, and the change that it causes, which is NaN beyond a bound."""
        position = x.item(j) + h
        if not self._lb[j] <= position <= self._ub[j] or position == x.item(j):
            return h, values * np.nan
        moved = x.copy()
        moved[j] = position
        return position - x.item(j), self._function(moved) - values

    def _one_sided(self, x: Array, j: int, h: float, values: Array) -> tuple[float, Array]:
        taken, difference = self._moved(x, j, h, values)
        return (taken, difference) if norm(difference) < math.inf else self._moved(x, j, -h, values)

    def _parabola(self, x: Array, j: int, h: float, values: Array) -> tuple[Array, float]:
        """Return the slope times h, and the length of the second difference. At an edge, both points lie inward."""
        near, at_near = self._one_sided(x, j, h, values)
        far, at_far = self._moved(x, j, -near, values)
        if norm(at_far) == math.inf:
            far, at_far = self._moved(x, j, 2 * near, values)
        near, far = near / h, far / h
        to_near = at_near / near
        half_curvature = (at_far / far - to_near) / (far - near)
        return to_near - near * half_curvature, 2 * norm(half_curvature)

    def _measured_noise(self, x: Array, values: Array, size: float) -> float:
        """Return the length of a fourth difference along a short line, in which nothing smooth is left."""
        spacing, longest = np.zeros((2, len(x)))
        for j in self._movable:
            # Irrational proportions keep the roundings from repeating.
            h, _, longest[j] = self._first_step(x, j, _CENTRAL_STEP, size)
            h /= 4 + (j + 1) * math.sqrt(2) % 1
            spacing[j] = h * bool(self._sizes[j]) * (1 if self._ub[j] - x[j] >= x[j] - self._lb[j] else -1)
        for _ in range(1 + _MAX_WIDENINGS):
            if (noise := self._fourth_difference(x, values, spacing)) is not None:
                break
            spacing = np.clip(_WIDER * spacing, -longest / 4, longest / 4)
        if noise is None or noise < _WIDER * EPS * size:
            return noise or 0.0
        # Noise stays as the line is shortened, whereas a feature too narrow for the line vanishes.
        shorter = (self._fourth_difference(x, values, spacing / _MOST_CHANGE**k) for k in range(1, _MAX_WIDENINGS + 1))
        least = min((found for found in shorter if found is not None), default=noise)
        return least if _WIDER * least < noise else noise

    def _fourth_difference(self, x: Array, values: Array, spacing: Array) -> float | None:
        """Return its length, or None if the values along the line repeat."""
        line = np.array([values] + [self._function(np.clip(x + k * spacing, self._lb, self._ub)) for k in range(1, 5)])
        changes = np.count_nonzero(line[1:] != line[:-1], axis=0)
        if np.sum(changes == 4) <= _VARYING * np.count_nonzero(changes):
            return None
        noise = norm(_FOURTH_DIFFERENCE @ (line - values))
        return noise if noise < math.inf else 0.0
