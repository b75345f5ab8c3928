"""scipy's forms of bounds and constraints, and our own, sorted into linear blocks and convex inequalities."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from regsolve import _checks as checks
from regsolve._types import Array, Matrix
from regsolve.optimize.convex._functions import ConvexFunction, Inequality, Quadratic
from regsolve.optimize.convex._smooth import Smooth, derivative

#: An equality's function may differ from its linear model by this much, relative to the model's terms.
_LINEARITY = 1e-10


class Sides(NamedTuple):
    """The inequalities sign·value[rows] ≤ limits that come from one smooth function."""

    function: Smooth
    rows: Array
    sign: Array
    limits: Array


@dataclass
class Constraints:
    """Ax = b, Gx ≤ h and `curved`. Each inequality has a name and a position in the caller's order."""

    n: int
    equalities: list[tuple[Matrix, Array]] = field(default_factory=list)
    inequalities: list[tuple[Matrix, Array]] = field(default_factory=list)
    curved: list[Sides] = field(default_factory=list)
    #: The functions that were taken to be linear, with the rows and values that they must keep.
    flattened: list[tuple[Smooth, Array, Array]] = field(default_factory=list)
    equality_names: list[str] = field(default_factory=list)
    inequality_names: list[str] = field(default_factory=list)
    is_curved: list[bool] = field(default_factory=list)

    @classmethod
    def parse(cls, constraints: Any, x: Array, box: tuple[Array, Array], *, linear_only: bool = False) -> "Constraints":
        found = cls(len(x))
        for k, constraint in enumerate(listed(constraints)):
            name = f"constraints[{k}]"
            if checks.instance_of(constraint, "scipy.optimize", "LinearConstraint"):
                M = checks.real_matrix(f"{name}.A", constraint.A, len(x))
                found._add_linear(name, M, *_limits(name, constraint.lb, constraint.ub, M.shape[0]))
            elif isinstance(constraint, Inequality) and isinstance(f := constraint.function, Quadratic) and f.P is None:
                M = checks.real_matrix(name, f.a, len(x))
                limit = np.array([constraint.limit - f.r])
                found._add_linear(name, M, limit if constraint.is_equality else limit - np.inf, limit)
            elif linear_only:
                raise TypeError(f"{name} must be a scipy LinearConstraint, not {constraint!r:.40}")
            else:
                function, low, high = _as_function(name, constraint, box)
                function = function.started(x)
                found._add_smooth(function, *_limits(name, low, high, function.size or 1), x)
        return found

    def _add_linear(self, name: str, M: Matrix, low: Array, high: Array) -> None:
        equal = np.flatnonzero(low == high)
        rows, sign, limits = self._sides(name, low, high, curved=False)
        self.equalities.append((M[equal], high[equal]))
        self.equality_names += _names(name, equal, len(low))
        self.inequalities.append(
            (M[rows].multiply(sign[:, None]) if sp.issparse(M) else M[rows] * sign[:, None], limits)
        )

    def _add_smooth(self, function: Smooth, low: Array, high: Array, x: Array) -> None:
        if len(equal := np.flatnonzero(low == high)):
            M, offset = _linear_model(function, equal, x)
            self.equalities.append((M, high[equal] - offset))
            self.equality_names += _names(function.name, equal, len(low))
            self.flattened.append((function, equal, high[equal]))
        sides = Sides(function, *self._sides(function.name, low, high, curved=True))
        if len(sides.rows):
            self.curved.append(sides)

    def _sides(self, name: str, low: Array, high: Array, *, curved: bool) -> tuple[Array, Array, Array]:
        upper, lower = (np.flatnonzero(np.isfinite(side) & (low != high)) for side in (high, low))
        for rows, other, word in ((upper, low, " (upper)"), (lower, high, " (lower)")):
            names = _names(name, rows, len(low))
            self.inequality_names += [
                text + word * math.isfinite(other[i]) for text, i in zip(names, rows, strict=True)
            ]
        self.is_curved += [curved] * (len(upper) + len(lower))
        return np.r_[upper, lower], np.repeat([1.0, -1.0], [len(upper), len(lower)]), np.r_[high[upper], -low[lower]]

    def linear(self) -> tuple[Matrix, Array, Matrix, Array]:
        """G, h, A and b, each as one block."""
        G, h, A, b = (
            stack([part[i] for part in parts], self.n)
            if i == 0
            else np.concatenate([np.zeros(0), *(v for _, v in parts)])
            for parts in (self.inequalities, self.equalities)
            for i in (0, 1)
        )
        return G, h, A, b


def listed(constraints: Any) -> list[Any]:
    return [] if constraints is None else list(constraints) if isinstance(constraints, list | tuple) else [constraints]


def stack(blocks: list[Matrix], columns: int) -> Matrix:
    if any(map(sp.issparse, blocks)):
        return sp.csr_array(sp.vstack([sp.csr_array(block) for block in blocks]))
    return np.concatenate([np.zeros((0, columns)), *blocks])


def parse_bounds(bounds: Any, n: int, *, pairs_first: bool = True) -> tuple[Array, Array]:
    """From scipy's `Bounds`, a (low, high) pair for each variable, or one (lb, ub) for all."""
    if bounds is None:
        lb = ub = None
    elif checks.instance_of(bounds, "scipy.optimize", "Bounds"):
        lb, ub = bounds.lb, bounds.ub
    elif not isinstance(bounds, list | tuple | np.ndarray):
        raise TypeError(f"bounds must be (lb, ub), a pair for each variable, or a scipy Bounds, not {bounds!r:.40}")
    elif _are_pairs(bounds, n, pairs_first):
        lb, ub = zip(*bounds, strict=True)
    elif len(bounds) == 2:
        lb, ub = bounds
    else:
        raise ValueError(f"bounds has {len(bounds)} entries; give (lb, ub), or a pair for each of the {n} variables")
    return checks.bound("the lower bound", lb, n, -np.inf), checks.bound("the upper bound", ub, n, np.inf)


def _are_pairs(bounds: Any, n: int, pairs_first: bool) -> bool:
    """For two variables the forms look alike. A list of tuples is pairs, and a tuple of anything else is (lb, ub).

    Otherwise the reading that leaves each variable room wins, and `pairs_first` says if a tie is allowed.
    """
    could_be = len(bounds) == n and all(np.ndim(pair) == 1 and len(pair) == 2 for pair in bounds)
    if n != 2 or not could_be:
        return could_be
    (a, b), (c, d) = bounds
    outer, inner = isinstance(bounds, tuple), isinstance(bounds[0], tuple)
    if outer != inner and (inner or not pairs_first):
        return inner

    def roomy(*intervals: tuple[Any, Any]) -> bool:
        return all(low is None or high is None or low < high for low, high in intervals)

    as_pairs, as_sides = roomy((a, b), (c, d)), roomy((a, c), (b, d))
    if as_pairs and as_sides and b != c and not pairs_first:
        raise ValueError(
            "bounds for two variables can be read as (lb, ub) or as two pairs; give scipy's Bounds(lb, ub)"
        )
    return as_pairs or not as_sides or (pairs_first and outer == inner)


def _limits(name: str, low: Any, high: Any, size: int) -> tuple[Array, Array]:
    return checks.bound(f"{name}.lb", low, size, -np.inf), checks.bound(f"{name}.ub", high, size, np.inf)


def _names(name: str, rows: Array, size: int) -> list[str]:
    return [name if size == 1 else f"{name}[{i}]" for i in rows]


def _as_function(name: str, constraint: Any, box: tuple[Array, Array]) -> tuple[Smooth, Any, Any]:
    """The function of a constraint, and its lower and upper limits."""
    if isinstance(constraint, Inequality):
        return Smooth.scalar(name, constraint.function, None, None, box), None, constraint.limit
    if checks.instance_of(constraint, "scipy.optimize", "NonlinearConstraint"):
        if isinstance(constraint.fun, ConvexFunction):
            return Smooth.scalar(name, constraint.fun, None, None, box), constraint.lb, constraint.ub
        jac, hess = derivative(f"{name}.jac", constraint.jac), derivative(f"{name}.hess", constraint.hess)
        return Smooth(name, constraint.fun, jac, hess, box, None), constraint.lb, constraint.ub
    if not isinstance(constraint, dict):
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint, a dict or `function <= limit`, "
            f"not {constraint!r:.40}"
        )
    for key in constraint:
        checks.choice(f"key in {name}:", key, ("type", "fun", "jac", "args"))
    kind = checks.choice(f"type of {name}:", str(constraint.get("type")).lower(), ("eq", "ineq"))
    fun, jac, args = (
        constraint.get("fun"),
        derivative(f"{name}['jac']", constraint.get("jac")),
        constraint.get("args", ()),
    )
    if not callable(fun):
        raise TypeError(f"{name}['fun'] must be a function of x, not {fun!r:.40}")
    function = Smooth(name, lambda x: fun(x, *args), None if jac is None else lambda x: jac(x, *args), None, box, None)
    return function, 0, 0 if kind == "eq" else None


def _linear_model(function: Smooth, rows: Array, x: Array) -> tuple[Array, Array]:
    """M and c with function(x)[rows] = Mx + c. Long steps make differences exact for a function that is linear."""
    length, value = max(abs(x).max(), 1.0), function.values(x)[rows]
    if function.jac is None:
        M = np.column_stack([function.values(x + step)[rows] - value for step in length * np.eye(len(x))]) / length
    else:
        M = function.jacobian(x)[rows]
    for step in length * np.random.default_rng(0).standard_normal((3, len(x))):
        miss = abs(function.values(x + step)[rows] - value - M @ step)
        if not np.all(miss <= _LINEARITY * (abs(M) @ (abs(x) + abs(step)) + abs(value))):
            raise not_linear(function)
    return M, value - M @ x


def not_linear(function: Smooth) -> ValueError:
    return ValueError(
        f"{function.name} is an equality but is not linear{'' if function.jac is None else ', or its jac is wrong'}; "
        "only linear equalities keep a problem convex"
    )
