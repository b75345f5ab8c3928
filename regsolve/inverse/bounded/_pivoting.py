"""A convex quadratic within bounds, by methods that change many bounds for each factorization.

Block principal pivoting solves on a face, then holds every unknown that left its bounds and releases every one whose
multiplier has the wrong sign. From a nearby face it ends in a few steps, but from afar it may cycle. An interior-point
method, whose steps hardly depend on the conditioning, then finds a nearby face.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from regsolve._types import EPS, TINY, Array

#: Pivoting gives up after so many steps that did not lower the number of unknowns on the wrong side, or so many in all.
_PATIENCE, _MAX_PIVOTS = 4, 30
#: Refinement on a face has settled when it moves x by under this share, and may take so many steps.
_SETTLED, _MAX_REFINEMENTS = 1e-9, 6
#: A multiplier under this share of the terms of the gradient is rounding.
_ROUNDING = 4 * EPS
#: Pivoting is tried each time the interior-point method has lowered its gap by this factor, starting with the second.
_GAP_BETWEEN_TRIALS, _FIRST_TRIAL = 2e-2, 1e-9
#: Such a trial is not pursued with more unknowns on the wrong side than the first number plus this share of all.
_FEW_WRONG, _SHARE_WRONG = 10, 0.005
_MAX_INTERIOR_STEPS = 80
#: An interior step goes this share of the way to the boundary.
_TO_BOUNDARY = 0.99


@dataclass(frozen=True, kw_only=True)
class Quadratic:
    """A quadratic with the Hessian H.

    Attributes
    ----------
    gradient : is computed from the residual, so that refinement recovers what factoring H loses.
    inverse : takes a diagonal D to the product with (H + D)⁻¹. It may raise LinAlgError.
    units : the roots of the diagonal of H.
    size : the length of the least-squares target.
    """

    gradient: Callable[[Array], Array]
    inverse: Callable[[Array], Callable[[Array], Array]]
    units: Array
    size: float


def minimize_in_box(f: Quadratic, lb: Array, ub: Array, start: Array) -> tuple[Array, bool]:
    """Return a feasible x, and whether it is the minimum."""
    x = np.clip(start, lb, ub)
    try:
        if (found := _pivot(f, lb, ub, x, len(x))) is not None:
            return found, True
        for guess in _interior_guesses(f, lb, ub, x):
            x = guess
            if (found := _pivot(f, lb, ub, x, _FEW_WRONG + _SHARE_WRONG * len(x))) is not None:
                return found, True
    except np.linalg.LinAlgError:
        pass
    return x, False


def _pivot(f: Quadratic, lb: Array, ub: Array, x: Array, most_wrong: float) -> Array | None:
    """Return the minimum if block principal pivoting finds it from the face of x, without straying too far."""
    held, fewest, patience = (x == lb) | (x == ub), len(x) + 1, _PATIENCE
    for _ in range(_MAX_PIVOTS):
        solve = f.inverse(np.where(held, np.inf, 0.0))
        for _ in range(_MAX_REFINEMENTS):
            step = solve(f.gradient(x))
            x = x - step
            terms = np.linalg.norm(x * f.units) + f.size
            if np.linalg.norm(step * f.units) <= _SETTLED * terms:
                break
        else:
            raise np.linalg.LinAlgError("the Hessian is too ill-conditioned for refinement")
        gradient = f.gradient(x)
        released = held & (lb < ub) & (np.where(x == lb, -gradient, gradient) > _ROUNDING * terms * f.units)
        outside = (x < lb) | (x > ub)
        wrong = int(np.count_nonzero(released | outside))
        if wrong == 0:
            return x
        fewest, patience = (wrong, _PATIENCE) if wrong < fewest else (fewest, patience - 1)
        if patience == 0 or fewest > most_wrong:
            break
        x, held = np.clip(x, lb, ub), (held & ~released) | outside
    return None


def _interior_guesses(f: Quadratic, lb: Array, ub: Array, x: Array) -> Iterator[Array]:
    """Yield ever better guesses of the solution and its face, by Mehrotra's predictor-corrector method.

    The finite bounds are written as sign·(x[index] − bound) = s ≥ 0, with multipliers z.
    """
    lower, upper = (np.flatnonzero(np.isfinite(end) & (lb < ub)) for end in (lb, ub))
    index, bound = np.r_[lower, upper], np.r_[lb[lower], ub[upper]]
    sign, fixed = np.r_[np.ones(len(lower)), -np.ones(len(upper))], np.where(lb == ub, np.inf, 0.0)
    if not len(index):
        return

    def gathered(values: Array) -> Array:
        return np.bincount(index, values, len(x))

    typical = max(abs(x * f.units).max(), f.size / np.sqrt(len(x)), TINY)
    s = np.maximum(sign * (x[index] - bound), typical / f.units[index])
    z, trial = typical**2 / s, _FIRST_TRIAL * typical**2
    for _ in range(_MAX_INTERIOR_STEPS):
        solve, gap = f.inverse(fixed + gathered(z / s)), np.mean(s * z)
        gradient, infeasibility, aim = f.gradient(x), sign * (x[index] - bound) - s, np.zeros(len(s))
        for _ in ("predictor", "corrector"):
            dx = solve(gathered(sign * (aim - z * infeasibility) / s) - gradient)
            ds = sign * dx[index] + infeasibility
            dz = (aim - z * ds) / s - z
            share = _TO_BOUNDARY / max(_TO_BOUNDARY, (-ds / s).max(), (-dz / z).max())
            aim = np.mean((s + share * ds) * (z + share * dz)) ** 3 / gap**2 - ds * dz
        is_active = ds / s < dz / z  # Of each pair, the one that falls faster is going to zero.
        x, s, z = x + share * dx, s + share * ds, z + share * dz
        if np.mean(s * z) < trial:
            guess, trial = np.clip(x, lb, ub), _GAP_BETWEEN_TRIALS * np.mean(s * z)
            guess[index[is_active]] = bound[is_active]
            yield guess
            if trial < (EPS * typical) ** 2:
                return
