"""From an interior point to the exact solution on its active set.

Treating the active inequalities as equalities and dropping the others leaves a linear system. It is the Newton system
with s/z zero or infinite, so the same solver factors it. Proximal steps from the interior point solve it, and where
the solution or its multipliers are not unique they stay near that point, which keeps their signs right.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from regsolve._jit import kernel
from regsolve._types import EPS, Array
from regsolve.optimize.kkt import _kernels as kernels
from regsolve.optimize.kkt._system import KKTSolver
from regsolve.optimize.qp._mehrotra import State
from regsolve.optimize.qp._scaling import Scaled

#: Stands for zero in s and z, which are divided by.
_NIL = 1e-40
_REGULARIZATION = 1e-9
_MAX_STEPS = 8
#: A slack or a multiplier this small beside the largest is zero.
_ROUNDING = 100 * EPS
#: From this error on, a polish is tried once as soon as the active set has settled: it can save the last iterations.
_EARLY_ERROR = 1e-2
#: The active set has settled if at most one inequality in this many has changed sides.
_ROWS_PER_CHANGE = 200
#: Up to this many rows and variables, a failed polish is worth another iteration, up to this many tries.
_SMALL, _TRIES_IF_SMALL = 500, 3


@dataclass(kw_only=True)
class Schedule:
    """When to polish: once when the active set settles, and `tries` more times at iterates that have converged."""

    tries: int
    last_active: Array | None = None
    settled: bool = False

    @classmethod
    def of(cls, problem: Scaled) -> "Schedule":
        return cls(tries=_TRIES_IF_SMALL if sum(problem.qp.C.shape) <= _SMALL else 1)

    def is_due(self, state: State, previous: State | None, converged: bool) -> bool:
        if converged:
            self.tries -= 1
            return self.tries >= 0
        if self.settled or state.error > _EARLY_ERROR:
            return False
        last, self.last_active = self.last_active, active_set(state, previous)
        if last is not None:
            self.settled = int(np.count_nonzero(last != self.last_active)) <= len(last) // _ROWS_PER_CHANGE
        return self.settled


def active_set(state: State, previous: State | None) -> Array:
    """The inequalities whose slack is vanishing faster than their multiplier, a test that is free of units (Tapia)."""
    first = len(state.v) - len(state.s)
    if previous is None:
        return state.s < state.v[first:]
    return state.s / previous.s < state.v[first:] / previous.v[first:]


def polished(problem: Scaled, solver: KKTSolver, state: State, active: Array, rounds: int) -> Iterator[Array]:
    """Points (x, y, z) with no slack where `active` and no multiplier elsewhere; each round mends the last set."""
    blocks, target, nothing = problem.blocks, np.concatenate([-problem.q, problem.limits]), np.zeros(len(active))
    active = active.copy()
    solver.raise_precision()
    for _ in range(rounds):
        if not solver.factor(
            np.where(active, _NIL, 1.0), np.where(active, 1.0, _NIL), _REGULARIZATION, _REGULARIZATION
        ):
            return
        v, solved = _hold(state.v, active, target, blocks.index, blocks.sign)
        best, error, floor = None, np.inf, 4 * EPS * _largest(v)
        for _ in range(_MAX_STEPS):
            r = kernels.subtract_system(target, blocks.products(v), v, nothing, blocks.index, blocks.sign, 0.0, 0.0)[0]
            left = r * solved
            last, error = error, _largest(left)
            if error < last:
                best = v, r
            if not floor < error < last / 2:
                break
            v = v + np.where(solved, solver.solve(left, nothing)[0], 0.0)
        if best is None:
            return
        mistakes = _settle(*best, active, target, blocks.index, blocks.sign, len(problem.q))
        yield best[0]
        if not mistakes:
            return


@kernel
def _largest(values: Array) -> float:
    """The largest magnitude, or NaN if there is one."""
    largest = 0.0
    for value in values:
        if abs(value) > largest or value != value:
            largest = abs(value)
    return largest


@kernel
def _hold(start: Array, active: Array, target: Array, index: Array, sign: Array) -> tuple[Array, Array]:
    """The point to start from, and what is solved for: free variables, equalities and active rows."""
    first, bounds = start.size - active.size, start.size - index.size
    v, solved = np.zeros(start.size), np.zeros(start.size, np.bool_)
    for i in range(bounds):
        if i < first or active[i - first]:
            v[i], solved[i] = start[i], True
    for k in range(index.size):
        if active[bounds - first + k]:
            v[index[k]], solved[index[k]] = sign[k] * target[bounds + k], False
    return v, solved


@kernel
def _settle(v: Array, r: Array, active: Array, target: Array, index: Array, sign: Array, n: int) -> int:
    """Give the active bounds their multipliers, flip the entries of `active` whose sign is wrong, and count those."""
    first, bounds = v.size - active.size, v.size - index.size
    no_slack = _ROUNDING * _largest(v[:n])
    for k in range(index.size):
        if active[bounds - first + k]:
            v[bounds + k] = sign[k] * r[index[k]]
        if r[bounds + k] < no_slack:  # Also a bound that is met without a multiplier.
            v[index[k]] = sign[k] * target[bounds + k]
    no_multiplier, mistakes = _ROUNDING * _largest(v[n:]), 0
    for i in range(first, v.size):
        if v[i] < -no_multiplier if active[i - first] else r[i] < -no_slack:
            active[i - first], mistakes = not active[i - first], mistakes + 1
        v[i] = max(v[i], 0.0)
    return mistakes


def snapped(problem: Scaled, state: State, active: Array) -> Array:
    """The interior point with its active bounds hit exactly."""
    blocks, v = problem.blocks, state.v.copy()
    at_bound = active[len(active) - len(blocks.index) :]
    v[blocks.index[at_bound]] = (blocks.sign * problem.limits[blocks.C.shape[0] :])[at_bound]
    return v
