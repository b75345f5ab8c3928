"""From an interior point to the exact solution on its active set.

Treating the active inequalities as equalities and dropping the others leaves a linear system. It is the Newton system
with s/z zero or infinite, so the same solver factors it. Proximal steps from the interior point solve it, and where
the solution or its multipliers are not unique they stay near that point, which keeps their signs right.
"""

from collections.abc import Iterator

import numpy as np

from regsolve._types import EPS, Array
from regsolve.optimize import _qp_kernels as kernels
from regsolve.optimize._kkt_solvers import KKTSolver
from regsolve.optimize._mehrotra import State
from regsolve.optimize._qp_scaling import Scaled

#: Stands for zero in s and z, which are divided by.
_NIL = 1e-40
_REGULARIZATION = 1e-9
_MAX_STEPS = 8
#: A slack or a multiplier this small beside the largest is zero.
_ROUNDING = 100 * EPS


def active_set(state: State, previous: State | None) -> Array:
    """The inequalities whose slack is vanishing faster than their multiplier, a test that is free of units (Tapia)."""
    first = len(state.v) - len(state.s)
    if previous is None:
        return state.s < state.v[first:]
    return state.s / previous.s < state.v[first:] / previous.v[first:]


def polished(problem: Scaled, solver: KKTSolver, state: State, active: Array, rounds: int) -> Iterator[Array]:
    """Points (x, y, z) with no slack where `active` and no multiplier elsewhere; each round mends the last set."""
    blocks, n = problem.blocks, len(problem.q)
    first, bounds = len(state.v) - len(active), len(state.v) - len(blocks.index)
    target = np.concatenate([-problem.q, problem.limits])
    nothing = np.zeros(len(active))
    solver.may_be_rough = False
    for _ in range(rounds):
        if not solver.factor(
            np.where(active, _NIL, 1.0), np.where(active, 1.0, _NIL), _REGULARIZATION, _REGULARIZATION
        ):
            return
        at_bound = active[bounds - first :]
        held, value = blocks.index[at_bound], (blocks.sign * target[bounds:])[at_bound]
        # What is solved for: free variables, equalities and active rows. Active bounds get their multipliers last.
        solved = np.concatenate([np.ones(first, bool), active[: bounds - first], np.zeros(len(at_bound), bool)])
        solved[held] = False
        v = state.v * solved
        v[held] = value
        best, error, floor = None, np.inf, 4 * EPS * abs(v).max()
        for _ in range(_MAX_STEPS):
            r = kernels.subtract_system(target, blocks.products(v), v, nothing, blocks.index, blocks.sign, 0.0, 0.0)[0]
            left = r * solved
            last, error = error, abs(left).max()
            if error < last:
                best = v, r
            if not floor < error < last / 2:
                break
            v = v + np.where(solved, solver.solve(left, nothing)[0], 0.0)
        if best is None:
            return
        v, r = best
        v[bounds:][at_bound] = blocks.sign[at_bound] * r[held]
        z, slack = v[first:], r[first:]
        rounding = _ROUNDING * abs(v[:n]).max()
        wrong = np.where(active, z < -_ROUNDING * abs(v[n:]).max(initial=0), slack < -rounding)
        touching = r[bounds:] < rounding  # Bounds that are met without a multiplier.
        v[blocks.index[touching]] = (blocks.sign * target[bounds:])[touching]
        z[z < 0] = 0
        yield v
        if not wrong.any():
            return
        active = active ^ wrong


def snapped(problem: Scaled, state: State, active: Array) -> Array:
    """The interior point with its active bounds hit exactly."""
    blocks, v = problem.blocks, state.v.copy()
    at_bound = active[len(active) - len(blocks.index) :]
    v[blocks.index[at_bound]] = (blocks.sign * problem.limits[blocks.C.shape[0] :])[at_bound]
    return v
