"""From an interior point to the exact solution on its active set.

Treating the active inequalities as equalities and dropping the others leaves a linear system. It is the Newton system
with s/z zero or infinite, so the same solver factors it. Proximal steps from the interior point solve it, and where
the solution or its multipliers are not unique they stay near that point, which keeps their signs right.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from regsolve._types import EPS, Array
from regsolve.optimize.kkt import _kernels as kernels
from regsolve.optimize.kkt._system import KKTSolver
from regsolve.optimize.qp._mehrotra import State
from regsolve.optimize.qp._scaling import Scaled

#: Stands for zero in s and z, which are divided by.
_NIL = 1e-40
_REGULARIZATION = 1e-9
_MAX_STEPS = 8
#: A residual this small beside the largest entry of the point cannot be improved.
_EXACT = 4 * EPS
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
    """Mark the inequalities whose slack vanishes faster than their multiplier, which is free of units (Tapia)."""
    first = len(state.v) - len(state.s)
    if previous is None:
        return state.s < state.v[first:]
    return state.s / previous.s < state.v[first:] / previous.v[first:]


def polished(problem: Scaled, solver: KKTSolver, start: Array, active: Array, rounds: int) -> Iterator[Array]:
    """Yield points (x, y, z) with no slack where `active` and no multiplier elsewhere, mending the set each round."""
    solver.raise_precision()
    for _ in range(rounds):
        if (solved := solve_on(problem, solver, start, active)) is None:
            return
        v, wrong = solved
        yield v
        if not np.count_nonzero(wrong):
            return
        active = active ^ wrong


def solve_on(problem: Scaled, solver: KKTSolver, start: Array, active: Array) -> tuple[Array, Array] | None:
    """Solve on one active set. Return the point and the inequalities that are on the wrong side, or None on failure."""
    system = np.where(active, _NIL, 1.0), np.where(active, 1.0, _NIL), _REGULARIZATION, _REGULARIZATION
    if not (solver.holds_factors(*system) or solver.factor(*system)):
        return None
    index, sign, target = problem.blocks.index, problem.blocks.sign, problem.target
    n, first, first_bound = len(problem.q), len(start) - len(active), len(start) - len(index)
    at_bound, bound_values = active[first_bound - first :], sign * target[first_bound:]

    # The unknowns are the free variables, and the multipliers of the equalities and of the active rows.
    unknown, held = np.ones(len(start), bool), index[at_bound]
    unknown[first:] = active
    unknown[first_bound:] = unknown[held] = False
    v = np.where(unknown, start, 0.0)
    v[held] = bound_values[at_bound]
    if (found := _proximal_steps(solver, target, v, unknown)) is None:
        return None
    v, r = found

    v[first_bound:] = sign * r[index] * at_bound
    no_slack = _ROUNDING * abs(v[:n]).max()
    touching = r[first_bound:] < no_slack  # Also a bound that is met without a multiplier.
    v[index[touching]] = bound_values[touching]
    wrong = np.where(active, v[first:] < -_ROUNDING * abs(v[n:]).max(initial=0), r[first:] < -no_slack)
    np.maximum(v[first:], 0.0, out=v[first:])
    return v, wrong


def _proximal_steps(solver: KKTSolver, target: Array, v: Array, unknown: Array) -> tuple[Array, Array] | None:
    """Correct the unknown entries of v while that halves their residual. Return the best v and its residual."""
    blocks, no_slacks = solver.blocks, np.zeros(len(solver.s))
    best, error, floor = None, np.inf, _EXACT * abs(v).max()
    for _ in range(_MAX_STEPS):
        r = kernels.subtract_system(target, blocks.products(v), v, no_slacks, blocks.index, blocks.sign, 0.0, 0.0)[0]
        remaining = r * unknown
        last, error = error, abs(remaining).max()
        if error < last:
            best = v, r
        if not floor < error < last / 2:
            break
        v = v + np.where(unknown, solver.solve(remaining, no_slacks)[0], 0.0)
    return best


def snapped(problem: Scaled, state: State, active: Array) -> Array:
    """Return the interior point with its active bounds hit exactly."""
    blocks, v = problem.blocks, state.v.copy()
    at_bound = active[len(active) - len(blocks.index) :]
    v[blocks.index[at_bound]] = (blocks.sign * problem.limits[blocks.C.shape[0] :])[at_bound]
    return v
