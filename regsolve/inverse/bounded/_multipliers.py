"""min ‖Gx − t‖ under linear constraints, as a short sequence of problems with bounds alone.

Each row Cx ≤ d becomes Cx = s with a bounded slack s ≤ d, and that equation joins G with a heavy weight. The method of
multipliers then shifts its target by what is left of Cx − s, which removes the error that a finite weight leaves.
"""

import numpy as np

from regsolve._types import EPS, Array
from regsolve.inverse._problem import Region
from regsolve.inverse.bounded._lawson_hanson import bounded_least_squares
from regsolve.inverse.bounded._system import Point

#: The weight starts here, beside columns of unit length. It costs as many digits of G, so it grows only if needed.
_FIRST_WEIGHT, _LAST_WEIGHT, _GROWTH = 1e3, 1e9, 30.0
#: The weight grows after a round that leaves more than this share of the violation.
_SLOW = 0.03
_MAX_ROUNDS = 20
#: A violation under the first share of the size of x is rounding. One that stays over the second cannot be removed.
_ROUNDING, _INFEASIBLE = 8 * EPS, 1e-7


def constrained_least_squares(G: Array, target: Array, region: Region, start: Array) -> tuple[Point, bool]:
    """Return the solution, and whether other x may fit as well. The rows of the region must be an array."""
    if not len(region.d):
        found = bounded_least_squares(G, target[None], region.lb[None], region.ub[None], start[None])
        return Point(found.X[0], found.multipliers[0], np.zeros(0), bool(found.is_optimal[0])), bool(found.is_tied[0])

    units = np.linalg.norm(G, axis=0)
    units[units == 0] = units.max() or 1.0
    lengths = np.linalg.norm(region.C / units, axis=1)
    lengths[lengths == 0] = 1
    C, d, n, q = region.C / lengths[:, None], region.d / lengths, len(units), len(lengths)
    lb = np.r_[region.lb, np.where(np.arange(q) < region.equalities, d, -np.inf)]
    ub = np.r_[region.ub, d]
    z, weight, shift, before = np.r_[start, C @ start], _FIRST_WEIGHT, np.zeros(q), np.inf
    for _ in range(_MAX_ROUNDS):
        stacked = np.block([[weight * C, -weight * np.eye(q)], [G, np.zeros((len(G), q))]])
        found = bounded_least_squares(stacked, np.r_[weight * shift, target][None], lb[None], ub[None], z[None])
        z = found.X[0]
        excess = C @ z[:n] - z[n:]
        violation = abs(excess).max() / (np.linalg.norm(z[:n] * units) + np.linalg.norm(target) or 1.0)
        if violation <= _ROUNDING:
            break
        shift = np.where(z[n:] == d, shift - excess, 0)
        if violation > _SLOW * before and weight < _LAST_WEIGHT:
            weight, shift = weight * _GROWTH, shift / _GROWTH**2
        before = violation
    if violation > _INFEASIBLE:
        raise ValueError(
            "no x was found that satisfies the bounds and constraints; under smoothing, x must be center + S w"
        )
    multipliers = found.multipliers[0]
    return Point(z[:n], multipliers[:n], multipliers[n:] / lengths, bool(found.is_optimal[0])), bool(found.is_tied[0])
