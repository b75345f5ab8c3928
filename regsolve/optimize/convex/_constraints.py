"""The constraints of `minimize`, sorted into linear blocks and convex inequalities."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.optimize._constraints import Limits, LinearConstraints, linear_form, named
from regsolve.optimize.convex._functions import ConvexFunction, Inequality
from regsolve.optimize.convex._smooth import Smooth, derivative

#: An equality's function may differ from its linear model by this much, relative to the model's terms.
_LINEARITY = 1e-10


@dataclass(frozen=True, kw_only=True)
class Limited:
    """A function of the caller's with the limits on its values."""

    function: Smooth
    limits: Limits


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
    def parse(cls, constraints: Any, x: Array, box: tuple[Array, Array]) -> "Constraints":
        found = cls(linear=LinearConstraints(len(x)))
        for name, constraint in named(constraints):
            if (linear := linear_form(name, constraint, len(x))) is not None:
                M, limits = linear
                found.linear.add(M, limits)
            else:
                function, low, high = _as_function(name, constraint, box)
                function = function.started(x)
                limits = Limits.parse(name, low, high, function.size or 1)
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
