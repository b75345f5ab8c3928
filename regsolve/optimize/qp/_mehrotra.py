"""Mehrotra's predictor-corrector iteration on a scaled quadratic program.

Each step is a Newton step on the problem with proximal terms ρ‖x − xₖ‖²/2 and δ‖y − yₖ‖²/2 around the current point.
They leave the solution where it is, and keep the system solvable without full rank or a strict interior.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from regsolve._types import EPS, Array
from regsolve.optimize.kkt._solvers import factored
from regsolve.optimize.kkt._system import KKTSolver
from regsolve.optimize.qp import _kernels as kernels
from regsolve.optimize.qp._scaling import Scaled

#: A step stops short of the boundary by this share of what it lacks of a full Newton step, so that the last ones are
#: bold. It goes at least the first of these shares of the way, and at most the second.
_CAUTION = 0.1
_LEAST_TO_BOUNDARY, _MOST_TO_BOUNDARY = 0.99, 0.9995
#: The least, the usual and the largest proximal weight. The starting point needs no accuracy, and gets the last.
_WEAKEST, _USUAL, _STRONGEST, _AT_START = 1e-16, 1e-7, 1e-4, 1e-6
#: A proximal weight falls tenfold if it causes more than the first share of the error, and rises under the second.
_HOLDS_UP, _HARMLESS = 0.05, 1e-3
#: After a failed factorization, the weight that does less harm grows by the first factor, and the other by the second.
_STRENGTHENING = (100, 3)
#: A step is refined until its own residual is this share of the one it is to remove. At the full size it is useless.
_ACCURACY = 1e-3
#: No residual can be made smaller than this share of its terms.
_ROUNDING = 10 * EPS
#: One of Gondzio's correctors is allowed for every so many solves that a factorization costs.
_SOLVES_PER_RECENTRING, _MAX_RECENTRINGS = 6, 4
#: Such a corrector aims at steps longer by the first amount, and is kept if together they gain the second.
_HOPED_GAIN, _LEAST_GAIN = 0.2, 0.01
#: While the error exceeds the second, s'z is not aimed under the first share of the duality gap. The gap also holds
#: the residuals, and once s'z has run far ahead of them, every step that would reduce them is cut short.
_SHARE_OF_GAP, _NEARLY_SOLVED = 0.01, 1e-8
#: Multipliers, or an x, this far beyond their expected size suggest that there is no solution.
_DIVERGED = 1e6


@dataclass(kw_only=True, slots=True)
class State:
    """An iterate v = (x, y, z), s in scaled units, and its measures in the caller's."""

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


@dataclass(kw_only=True, slots=True)
class _Sizes:
    """The magnitudes, in scaled units, against which the residuals of an iterate are judged."""

    x: float
    gradient: float
    objective: float


@dataclass(kw_only=True)
class _Proximal:
    """The weight ρ or δ. A step leaves weight·step in its residual; `harm` is how much, relative to the terms there.

    The larger the weight, the more stable the factorization, and the less the multipliers drift where they are not
    unique. So it is kept as large as it can be without holding up progress.
    """

    weight: float = _USUAL
    harm: float = 1.0

    def adapt(self, harm_per_weight: float, error: float) -> None:
        self.harm, error = self.weight * harm_per_weight, max(error, EPS)
        if self.harm > _HOLDS_UP * error:
            self.weight = max(self.weight / 10, _WEAKEST)
        elif self.harm < _HARMLESS * error and self.weight < _USUAL:
            self.weight = min(self.weight * 10, _USUAL)

    def strengthen(self, factor: float) -> None:
        self.weight, self.harm = min(self.weight * factor, _STRONGEST), self.harm * factor


def starting_system(problem: Scaled) -> tuple[Array, Array, float, float]:
    """Return the s, z, ρ and δ of the system that gives the starting point."""
    return np.ones(len(problem.far)), np.where(problem.far, EPS, 1.0), _AT_START, _AT_START


def first_factors(problem: Scaled, kkt: str) -> KKTSolver | None:
    """Return a solver that holds the factors for the starting point."""
    return factored(kkt, problem.blocks, *starting_system(problem))


def iterates(problem: Scaled, solver: KKTSolver) -> Iterator[State]:
    """From the starting system's factors, yield the starting point and each iterate until no step can be computed."""
    blocks, n, target = problem.blocks, len(problem.q), problem.target
    (v, s), step = _start(problem, solver, target), 0.0
    first, rho, delta = len(v) - len(s), _Proximal(), _Proximal()
    while True:
        products = blocks.products(v)
        r, dual, primal = blocks.residual(target, products, v, s)
        if dual == np.inf:
            return
        state, sizes = _measure(problem, r, products, v, s, dual, step)
        yield state

        good_enough = _ACCURACY * dual + _ROUNDING * sizes.gradient, _ACCURACY * primal + _ROUNDING * sizes.x
        least_aim = _least_aim(problem, state)
        if (found := _accurate_direction(solver, r, s, v[first:], rho, delta, good_enough, least_aim)) is None:
            return
        dv, ds = found
        lengths = _step_lengths(s, v[first:], ds, dv[first:])
        v, s, step = v.copy(), s.copy(), min(lengths)
        complementarity, x_step, x_along, y_step, y_along = kernels.advance(v, s, dv, ds, n, solver.m, *lengths)

        # The proximal terms leave ρ·dx in the dual residual, δ·dy in the primal one, and both in the gap.
        gap = min(1.0, complementarity / sizes.objective)
        rho.adapt(max(x_step / sizes.gradient, x_along / sizes.objective), max(dual / sizes.gradient, gap))
        delta.adapt(max(y_step / sizes.x, y_along / sizes.objective), max(primal / sizes.x, gap))


def _least_aim(problem: Scaled, state: State) -> float:
    """Return the least μ, in scaled units, that the next step may aim at."""
    if state.error <= _NEARLY_SOLVED:
        return 0.0
    return min(_SHARE_OF_GAP * state.gap, state.complementarity) * problem.cost / max(len(state.s), 1)


def _accurate_direction(
    solver: KKTSolver,
    r: Array,
    s: Array,
    z: Array,
    rho: _Proximal,
    delta: _Proximal,
    good_enough: tuple[float, float],
    least_aim: float,
) -> tuple[Array, Array] | None:
    """Factor, solve and refine. While the step is useless, raise the precision and then the proximal weights."""
    while True:
        if solver.factor(s, z, rho.weight, delta.weight):
            dv, ds, error = solver.refined(r, _direction(solver, r, s, z, least_aim), good_enough)
            if error * _ACCURACY < 1:
                if error > 1:
                    solver.raise_precision()
                return dv, ds
        if solver.raise_precision():
            continue
        if rho.weight == delta.weight == _STRONGEST:
            return None
        for proximal, factor in zip(sorted((rho, delta), key=lambda term: term.harm), _STRENGTHENING, strict=True):
            proximal.strengthen(factor)


def _direction(solver: KKTSolver, r: Array, s: Array, z: Array, least_aim: float) -> tuple[Array, Array]:
    """Predict, correct, and where solves are cheap beside the factorization, recentre while that lengthens the step."""
    first = len(r) - len(s)
    dv, ds = solver.solve(r, -s * z)
    r_s, target = kernels.corrector(s, z, ds, dv[first:])
    if target < least_aim:
        r_s, target = r_s + (least_aim - target), least_aim
    dv, ds = solver.solve(r, r_s)
    for _ in range(min(int(solver.solves_per_factor / _SOLVES_PER_RECENTRING), _MAX_RECENTRINGS)):
        primal, dual = _to_boundary(s, z, ds, dv[first:])
        if min(primal, dual) > _LEAST_TO_BOUNDARY:
            break
        hoped = min(primal + _HOPED_GAIN, 1.0), min(dual + _HOPED_GAIN, 1.0)
        kernels.recentre(r_s, s, z, ds, dv[first:], *hoped, target)
        new_dv, new_ds = solver.solve(r, r_s)
        if not sum(_to_boundary(s, z, new_ds, new_dv[first:])) > primal + dual + _LEAST_GAIN:
            break
        dv, ds = new_dv, new_ds
    return dv, ds


def _to_boundary(s: Array, z: Array, ds: Array, dz: Array) -> tuple[float, float]:
    """Return the primal and dual step lengths that reach the boundary, or 1 if that is less."""
    primal, dual = kernels.longest_steps(s, z, ds, dz)
    return min(primal, 1.0), min(dual, 1.0)


def _step_lengths(s: Array, z: Array, ds: Array, dz: Array) -> tuple[float, float]:
    """Return the primal and dual step lengths to take."""
    primal, dual = kernels.longest_steps(s, z, ds, dz)
    share = min(max(1 - _CAUTION * (1 - min(primal, dual)), _LEAST_TO_BOUNDARY), _MOST_TO_BOUNDARY)
    return min(share * primal, 1.0), min(share * dual, 1.0)


def _start(problem: Scaled, solver: KKTSolver, target: Array) -> tuple[Array, Array]:
    """Minimize the objective plus ‖Jx − limits‖²/2 on the equalities, then shift s and z inside as Mehrotra does.

    Far limits would draw x towards them. They are left out, and get the multiplier that puts them on the central path.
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
    quadratic, linear, support, complementarity, x_size, gradient_size, violation, primal, dual = kernels.measures(
        r, products, v, s, problem.q, problem.limits, problem.rows, problem.columns
    )
    sizes = _Sizes(
        x=max(x_size, problem.least_x),
        gradient=max(gradient_size, problem.least_gradient),
        objective=abs(linear) + quadratic / 2 + problem.least_x * problem.least_gradient,
    )
    looks_infeasible = -support > _DIVERGED * (sizes.objective + sizes.x * sizes.gradient)
    looks_unbounded = sizes.x > _DIVERGED and -linear > _DIVERGED**0.5 * (quadratic + abs(support))
    state = State(
        v=v,
        s=s,
        step=step,
        fun=(quadratic / 2 + linear) / problem.cost + problem.constant,
        primal=primal,
        dual=dual / problem.cost,
        gap=abs(quadratic + linear + support) / problem.cost,
        complementarity=complementarity / problem.cost,
        error=max(violation / sizes.x, scaled_dual / sizes.gradient, complementarity / sizes.objective),
        diverging=looks_infeasible or looks_unbounded,
    )
    return state, sizes
