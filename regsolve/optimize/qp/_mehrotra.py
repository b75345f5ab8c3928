"""Mehrotra's predictor-corrector iteration on a scaled quadratic program.

Each step is a Newton step on the problem with proximal terms ρ‖x − xₖ‖²/2 and δ‖y − yₖ‖²/2 around the current point.
They leave the solution where it is, and keep the system solvable without full rank or a strict interior.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from regsolve._types import EPS, Array
from regsolve.optimize.kkt._solvers import KKTSolver, factored
from regsolve.optimize.qp import _kernels as kernels
from regsolve.optimize.qp._scaling import Scaled

#: The share of the way to the boundary that a step takes.
_TO_BOUNDARY = 0.99
#: The least, the usual and the largest proximal weight.
_WEAKEST, _USUAL, _STRONGEST = 1e-16, 1e-7, 1e-4
#: A step is refined until its own residual is this share of the one it is to remove. At the full size it is useless.
_ACCURACY = 1e-3
#: One of Gondzio's correctors is allowed for every so many solves that a factorization costs.
_SOLVES_PER_RECENTRING, _MAX_RECENTRINGS = 6, 4
#: Multipliers, or an x, this far beyond their expected size suggest that there is no solution.
_DIVERGED = 1e6


class State(NamedTuple):
    """An iterate v = (x, y, z), s, and its measures, in the caller's units up to `error`."""

    v: Array
    s: Array
    step: float
    fun: float
    primal: float
    dual: float
    gap: float
    complementarity: float
    #: The largest of the residuals and the complementarity, each relative to the size of its terms.
    error: float
    diverging: bool


class _Sizes(NamedTuple):
    """Of x, of the terms of the gradient, and of the objective, in scaled units."""

    length: float
    slope: float
    objective: float


@dataclass
class _Proximal:
    """The weight ρ or δ. A step leaves weight·step in its residual; `drag` is how much, relative to the terms there.

    The larger the weight, the more stable the factorization, and the less the multipliers drift where they are not
    unique. So it is kept as large as it can be without holding up progress.
    """

    weight: float = _USUAL
    drag: float = 1.0

    def adapt(self, drag: float, error: float) -> None:
        self.drag, error = self.weight * drag, max(error, EPS)
        if self.drag > 0.05 * error:
            self.weight = max(self.weight / 10, _WEAKEST)
        elif self.drag < 1e-3 * error and self.weight < _USUAL:
            self.weight = min(self.weight * 10, _USUAL)

    def stiffen(self, factor: float) -> None:
        self.weight, self.drag = min(self.weight * factor, _STRONGEST), self.drag * factor


def first_factors(problem: Scaled, kkt: str) -> KKTSolver | None:
    """A solver that holds the factors for the starting point."""
    weights = np.where(problem.far, EPS, 1.0)
    return factored(kkt, problem.blocks, np.ones(len(weights)), weights, 10 * _USUAL, 10 * _USUAL)


def iterates(problem: Scaled, solver: KKTSolver) -> Iterator[State]:
    """From `first_factors`, the starting point and each iterate, until no further step can be computed."""
    blocks, n = problem.blocks, len(problem.q)
    target = np.concatenate([-problem.q, problem.limits])
    (v, s), step = _start(problem, solver, target), 0.0
    first, rho, delta = len(v) - len(s), _Proximal(), _Proximal()
    while True:
        products = blocks.products(v)
        r, dual, primal = kernels.subtract_system(target, products, v, s, blocks.index, blocks.sign, 0.0, 0.0)
        if dual == np.inf:
            return
        state, sizes = _measure(problem, r, products, v, s, dual, step)
        yield state

        z = v[first:]
        good_enough = _ACCURACY * dual + 10 * EPS * sizes.slope, _ACCURACY * primal + 10 * EPS * sizes.length
        while True:
            if solver.factor(s, z, rho.weight, delta.weight):
                dv, ds, error = solver.refined(r, _direction(solver, r, s, z), good_enough)
                if error * _ACCURACY < 1:
                    solver.may_be_rough &= error <= 1
                    break
            if solver.may_be_rough:
                solver.may_be_rough = False
                continue
            if rho.weight == delta.weight == _STRONGEST:
                return
            for proximal, factor in zip(sorted((rho, delta), key=lambda term: term.drag), (100, 3), strict=True):
                proximal.stiffen(factor)

        v, s, step, complementarity = kernels.advance(v, s, dv, ds, n, _TO_BOUNDARY)
        gap = min(1.0, complementarity / sizes.objective)
        x_drag, y_drag = kernels.drags(v, dv, n, solver.m, *sizes)
        rho.adapt(x_drag, max(dual / sizes.slope, gap))
        delta.adapt(y_drag, max(primal / sizes.length, gap))


def _direction(solver: KKTSolver, r: Array, s: Array, z: Array) -> tuple[Array, Array]:
    """Predict, correct, and where solves are cheap beside the factorization, recentre while that lengthens the step."""
    first = len(r) - len(s)
    dv, ds = solver.solve(r, -s * z)
    r_s, target = kernels.corrector(s, z, ds, dv[first:])
    dv, ds = solver.solve(r, r_s)
    for _ in range(min(int(solver.solves_per_factor / _SOLVES_PER_RECENTRING), _MAX_RECENTRINGS)):
        steps = np.minimum(kernels.longest_steps(s, z, ds, dv[first:]), 1)
        if steps.min() > _TO_BOUNDARY:
            break
        primal, dual = np.minimum(steps + 0.2, 1)
        r_s = kernels.recentred(r_s, s, z, ds, dv[first:], primal, dual, target)
        trial = solver.solve(r, r_s)
        if not np.minimum(kernels.longest_steps(s, z, trial[1], trial[0][first:]), 1).sum() > steps.sum() + 0.01:
            break
        dv, ds = trial
    return dv, ds


def _start(problem: Scaled, solver: KKTSolver, target: Array) -> tuple[Array, Array]:
    """Minimize the objective plus ‖Jx − limits‖²/2 on the equalities, then shift s and z inside as Mehrotra does.

    Far limits would pull x towards them. They are left out, and get the multiplier that puts them on the central path.
    """
    far, first = problem.far, len(target) - len(problem.far)
    r = target.copy()
    r[first:][far] = 0
    v, s = solver.solve(r, np.zeros(len(far)))
    kernels.move_inside(s, v[first:], far, target[first:])
    return v, s


def _measure(
    problem: Scaled, r: Array, products: Array, v: Array, s: Array, scaled_dual: float, step: float
) -> tuple[State, _Sizes]:
    quadratic, linear, support, complementarity, length, slope, violation, primal, dual = kernels.measures(
        r, products, v, s, problem.q, problem.limits, problem.rows, problem.columns
    )
    least_length, least_slope = problem.least
    length, slope, cost = max(length, least_length), max(slope, least_slope), problem.cost
    objective = abs(linear) + quadratic / 2 + least_length * least_slope
    error = max(violation / length, scaled_dual / slope, complementarity / objective)
    infeasible = -support > _DIVERGED * (objective + length * slope)
    unbounded = length > _DIVERGED and -linear > _DIVERGED**0.5 * (quadratic + abs(support))
    fun, gap = (quadratic / 2 + linear) / cost + problem.constant, abs(quadratic + linear + support) / cost
    state = State(v, s, step, fun, primal, dual / cost, gap, complementarity / cost, error, infeasible or unbounded)
    return state, _Sizes(length, slope, objective)
