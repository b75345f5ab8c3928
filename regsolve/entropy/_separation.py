"""What a direction in which the dual runs off proves.

For weights d on the centred constraints, non-negative on the inequalities, every feasible x has Σ xⱼvⱼ ≤ 0 with
vⱼ = d'cⱼ. If even the most favourable distribution within the bounds gives more, there is no feasible x. If it gives
exactly 0, the targets are on the boundary of the possible, and the outcomes it leaves out must have probability zero.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from regsolve._types import Array
from regsolve.entropy._outcomes import Chunk, Outcomes

#: Beside the size of v, a least value over the first is a conflict, and one under the second is zero.
_CONFLICT, _ZERO = 1e-10, 1e-13
#: On a boundary, outcomes with v over this share of its size are off it.
_OFF_BOUNDARY = 1e-7
#: The threshold of the most favourable distribution is narrowed this many times, to one of so many bins.
_ROUNDS, _BINS = 4, 1024
#: From a certificate, weights under this share of the heaviest are dropped together, and so many others one by one.
_NEGLIGIBLE, _DROPPED_SINGLY = 1e-6, 30


@dataclass(frozen=True, kw_only=True)
class Separation:
    """Σ xv is at least `least`, where x fills the outcomes with v under `threshold`. `size` is that of v."""

    direction: Array
    least: float
    threshold: float
    size: float

    @property
    def proves_conflict(self) -> bool:
        return self.least > _CONFLICT * self.size

    @property
    def is_boundary(self) -> bool:
        return self.size > 0 and abs(self.least) <= _ZERO * self.size

    def excludes(self, chunk: Chunk, entropy: bool) -> Array:
        lb, ub = chunk.limits(entropy)
        return (chunk.prices(self.direction) > self.threshold + _OFF_BOUNDARY * self.size) & (lb == 0) & (ub > 0)


def separation(outcomes: Outcomes, weights: Array, least_size: float, entropy: bool, bounded: bool) -> Separation:
    """Find the least Σ xv for these weights. `least_size` is the size of the terms of v, which may cancel."""
    direction = np.r_[weights, 0.0]
    ranges = np.array(outcomes.map(_range, direction, entropy))
    low, high = ranges[:, 0].min(), ranges[:, 1].max()
    size = max(abs(low), abs(high), least_size)
    if not bounded or not low < high:
        return Separation(direction=direction, least=low, threshold=low, size=size)
    for _ in range(_ROUNDS):
        filled = np.sum(outcomes.map(_capacity, direction, entropy, low, high), axis=0).cumsum()
        first = min(int(np.searchsorted(filled[1:], 1 - _ZERO)), _BINS - 1)
        low, high = low + (high - low) * np.array([first, first + 1]) / _BINS
    least = low + sum(outcomes.map(_lagrangian, direction, entropy, low))
    return Separation(direction=direction, least=least, threshold=low, size=size)


def _range(chunk: Chunk, direction: Array, entropy: bool) -> tuple[float, float]:
    v = chunk.prices(direction)[chunk.limits(entropy)[1] > 0]
    return v.min(initial=np.inf), v.max(initial=-np.inf)


def _capacity(chunk: Chunk, direction: Array, entropy: bool, low: float, high: float) -> Array:
    """Return the probability placed before any bin is opened, then what each bin of v can take."""
    v, (lb, ub) = chunk.prices(direction), chunk.limits(entropy)
    bins = np.floor(np.nan_to_num((v - low) / (high - low)).clip(-1, 2) * _BINS).astype(int).clip(-1, _BINS) + 1
    capacity = np.bincount(bins, ub - lb, _BINS + 2)[:-1]
    capacity[0] += lb.sum()
    return capacity


def _lagrangian(chunk: Chunk, direction: Array, entropy: bool, threshold: float) -> float:
    excess, (lb, ub) = chunk.prices(direction) - threshold, chunk.limits(entropy)
    return float(np.minimum(lb * excess, ub * excess).sum())


def fewest(test: Callable[[Array], Separation], weights: Array, scale: Array) -> Array:
    """Drop from a certificate the constraints that it can do without: all but the heaviest, or else the lightest."""
    order = np.argsort(abs(weights) * scale)
    order = order[weights[order] != 0]
    for dropped in [
        order[:-1],
        order[abs(weights * scale)[order] < _NEGLIGIBLE * abs(weights * scale).max()],
        *order[:_DROPPED_SINGLY, None],
    ]:
        trial = weights.copy()
        trial[dropped] = 0
        if trial.any() and np.any(trial != weights) and test(trial).proves_conflict:
            weights = trial
    return weights / abs(weights * scale).max()
