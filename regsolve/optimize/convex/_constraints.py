"""The constraints of `minimize`, sorted into linear blocks and convex inequalities."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.optimize._constraints import Limits, LinearConstraints, linear_form
from regsolve.optimize.convex._functions import ConvexFunction, Inequality
from regsolve.optimize.convex._smooth import Smooth, derivative, with_arguments

DICT_KEYS = ("type", "fun", "jac", "args")
#: An equality's function may differ from its linear model by this much, relative to the model's terms.
_LINEARITY = 1e-10
#: The model is tested at so many random points.
_LINEARITY_TESTS = 3
#: A coefficient is measured again, with a longer step, if its step changed the terms by under this share.
_FAINT = 1e-3
#: The noise of all the differences that make a linear model adds up to at most this many times that of one value.
_NOISE_MARGIN = 100.0


@dataclass(frozen=True, kw_only=True)
class Limited:
    """A function of the caller's with the limits on its values."""

    function: Smooth
    limits: Limits

    def inequalities(self, x: Array) -> Array:
        """Return the values of the inequalities in the form c(x) ≤ 0."""
        return self.limits.sign * self.function.values(x)[self.limits.rows] - self.limits.limits

    def gradients(self, x: Array) -> Array:
        return self.limits.sign[:, None] * self.function.jacobian(x)[self.limits.rows]


@dataclass(kw_only=True)
class Constraints:
    """All constraints but the bounds. The last two fields have an entry for each inequality, in the caller's order."""

    linear: LinearConstraints
    #: The functions that have inequalities.
    nonlinear: list[Limited] = field(default_factory=list)
    #: The functions that have equalities, for which `linear` holds a linear model.
    linearized: list[Limited] = field(default_factory=list)
    inequality_names: list[str] = field(default_factory=list)
    is_nonlinear: list[bool] = field(default_factory=list)

    @classmethod
    def parse(cls, constraints: list[tuple[str, Any]], x: Array, box: tuple[Array, Array]) -> "Constraints":
        """Read constraints with their names. Functions are evaluated at x, which must be in their domain."""
        found = cls(linear=LinearConstraints(len(x)))
        for name, constraint in constraints:
            if (linear := linear_form(name, constraint, len(x))) is not None:
                M, limits = linear
                found.linear.add(M, limits)
            else:
                function, low, high = _as_function(name, constraint, box)
                limits = Limits.parse(name, low, high, function.start_at(x))
                found._add_function(Limited(function=function, limits=limits), x)
            found.inequality_names += limits.inequality_names
            found.is_nonlinear += [linear is None] * len(limits.rows)
        return found

    def _add_function(self, limited: Limited, x: Array) -> None:
        limits = limited.limits
        if len(limits.equal):
            M, offset = _linear_model(limited.function, limits.equal, x)
            self.linear.add_equalities(M, limits.targets - offset, limits.equality_names)
            self.linearized.append(limited)
        if len(limits.rows):
            self.nonlinear.append(limited)


def _as_function(name: str, constraint: Any, box: tuple[Array, Array]) -> tuple[Smooth, Any, Any]:
    """Return the function of a constraint, and its lower and upper limits."""
    if isinstance(constraint, Inequality):
        return Smooth.scalar(name, constraint.function, None, None, box), None, constraint.limit
    if checks.instance_of(constraint, "scipy.optimize", "NonlinearConstraint"):
        if isinstance(constraint.fun, ConvexFunction):
            return Smooth.scalar(name, constraint.fun, None, None, box), constraint.lb, constraint.ub
        jac, hess = derivative(f"{name}.jac", constraint.jac), derivative(f"{name}.hess", constraint.hess)
        return Smooth(name, constraint.fun, jac=jac, hess=hess, box=box), constraint.lb, constraint.ub
    if not isinstance(constraint, dict):
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint, a dict or `function <= limit`, "
            f"not {constraint!r:.40}"
        )
    for key in constraint:
        checks.choice(f"key in {name}:", key, DICT_KEYS)
    kind = checks.choice(f"type of {name}:", str(constraint.get("type")).lower(), ("eq", "ineq"))
    fun, args = constraint.get("fun"), constraint.get("args", ())
    if not callable(fun):
        raise TypeError(f"{name}['fun'] must be a function of x, not {fun!r:.40}")
    args = args if np.iterable(args) else (args,)
    jac = with_arguments(derivative(f"{name}['jac']", constraint.get("jac")), args)
    return Smooth(name, with_arguments(fun, args), jac=jac, hess=None, box=box), 0, 0 if kind == "eq" else None


def _linear_model(function: Smooth, rows: Array, x: Array) -> tuple[Array, Array]:
    """Return M and c with function(x)[rows] = Mx + c. Long steps make differences exact if that is true."""
    lb, ub = np.minimum(function.box[0], x), np.maximum(function.box[1], x)
    lengths, value = np.full(len(x), max(abs(x).max(), 1.0)), function.values(x)[rows]

    def secants(lengths: Array) -> Array:
        ends = np.where(ub - x >= x - lb, np.minimum(x + lengths, ub), np.maximum(x - lengths, lb))
        M = np.zeros((len(rows), len(x)))
        for j in np.flatnonzero(ends != x):
            moved = x.copy()
            moved[j] = ends[j]
            M[:, j] = (function.values(moved)[rows] - value) / (ends[j] - x[j])
        return M

    M = secants(lengths) if function.jac is None else function.jacobian(x)[rows]
    terms = abs(M) @ abs(x) + abs(value)
    # The step in each variable that changes some row by as much as that row's terms.
    telling = np.where(M != 0, terms[:, None] / abs(M), np.inf).min(axis=0)
    if function.jac is None and np.any(faint := (_FAINT * telling > lengths) & (telling < np.inf)):
        lengths = np.where(faint, telling, lengths)
        M = secants(lengths)

    low, high = np.maximum(x - lengths, lb), np.minimum(x + lengths, ub)
    for point in low + (high - low) * np.random.default_rng(0).random((_LINEARITY_TESTS, len(x))):
        error = abs(function.values(point)[rows] - value - M @ (point - x))
        require_linear(function, point, rows, error - _LINEARITY * (terms + abs(M) @ abs(point - x)))
    return M, value - M @ x


def require_linear(function: Smooth, x: Array, rows: Array, excess: Array) -> None:
    """Raise if some rows are off their linear model at x, by an `excess` that the function's noise does not explain."""
    if np.all(excess <= 0) or np.all(excess <= _NOISE_MARGIN * function.differenced(x).noise[rows]):
        return
    raise ValueError(
        f"{function.name} is an equality but is not linear{'' if function.jac is None else ', or its jac is wrong'}; "
        "only linear equalities keep a problem convex"
    )
