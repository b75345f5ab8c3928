"""The caller's statement of a smooth program: how it becomes a `Program`, and how answers go back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._labels import labels_of
from regsolve._types import Array
from regsolve.optimize._constraints import Limits, named, parse_bounds
from regsolve.optimize._result import Certificate
from regsolve.optimize.convex._constraints import Constraints, Limited, require_linear
from regsolve.optimize.convex._functions import ConvexFunction, in_order, labels_of_variables
from regsolve.optimize.convex._program import Point, Program
from regsolve.optimize.convex._smooth import OutsideDomain, Smooth
from regsolve.optimize.convex._user_functions import UserFunctions
from regsolve.optimize.qp._problem import QP

#: A start is moved off a bound by one of these shares of the size of x, or of the room between two bounds: the first
#: that leaves it in the functions' domain.
_INSETS = (1e-2, 1e-5, 1e-8)
#: A constraint is named in a conflict if its weight is over this share of the heaviest.
_IN_CONFLICT = 1e-7
#: At the solution, an equality may differ from its linear model by this share of the model's terms.
_STILL_LINEAR = 1e-8
#: Values that are noisier than this leave differences too rough for the default tolerance.
_NOISY = 1e-9


@dataclass(frozen=True, kw_only=True)
class Statement:
    """A program as the caller gave it, with the point from which the methods start."""

    #: The objective as it was given, with its variables in the order of x0.
    fun: Any
    constraints: Constraints
    functions: UserFunctions
    #: The linear constraints and the bounds, on all variables and without an objective.
    linear: QP
    start: Point
    #: Sorts the program's inequalities back into the caller's order.
    order: Array

    @classmethod
    def parse(
        cls, fun: Any, x0: Any, jac: Any, hess: Any, bounds: Any, constraints: Any, args: Any = ()
    ) -> "Statement":
        labels = labels_of_variables(fun) if labels_of(x0, 0) is None else labels_of(x0, 0)
        fun, x0 = in_order(fun, labels) if isinstance(fun, ConvexFunction) else fun, checks.vector("x0", x0)
        labels = labels if labels is not None and len(labels) == len(x0) else None
        lb, ub = box = parse_bounds(bounds, len(x0), labels=labels)
        constraints = named(constraints, labels)
        objective, free = Smooth.scalar("fun", fun, jac, hess, box, args), lb < ub
        x0 = np.where(lb == ub, lb, x0)
        length = abs(x0).max() or min((ub - lb)[free].max(initial=0) or 1.0, 1.0)
        for x in _starts(x0, lb, ub, length):
            try:
                found = Constraints.parse(constraints, x, box)
                objective.start_at(x)
                break
            except OutsideDomain:
                if x is x0:
                    raise

        G, h, A, b = found.linear.blocks()
        parts = [Limited(function=objective, limits=Limits.parse("fun", None, 0.0, 1)), *found.nonlinear]
        functions = UserFunctions(parts=parts, template=x, free=np.flatnonzero(free))
        fixed = np.where(free, 0.0, x)
        program = Program(
            functions=functions,
            G=G[:, free],
            h=h - G @ fixed,
            A=A[:, free],
            b=b - A @ fixed,
            lb=lb[free],
            ub=ub[free],
            x0=x0[free],
            length=max(length, abs(x).max()),
            box=(np.minimum(lb, x)[free], np.maximum(ub, x)[free]),
        )
        start = program.at(x[free])
        assert start is not None
        nonlinear = np.array(found.is_nonlinear, bool)
        return cls(
            fun=fun,
            constraints=found,
            functions=functions,
            linear=QP.stacked(None, np.zeros(len(x)), G, h, A, b, lb, ub, found.linear.names(labels)),
            start=start if x.any() else _with_length_from_curvature(start),
            order=np.argsort(np.r_[np.flatnonzero(nonlinear), np.flatnonzero(~nonlinear)]),
        )

    @property
    def has_freedom(self) -> bool:
        """Whether the bounds leave any variable room, and none of them cross."""
        return len(self.start.x) > 0 and bool(np.all(self.linear.lb <= self.linear.ub))

    @property
    def warnings(self) -> tuple[str, ...]:
        functions = [part.function for part in self.functions.parts]
        missing = [text for function in functions for text in function.approximated]
        found = [f"approximated by finite differences: {', '.join(missing)}"] if missing else []
        for function in functions:
            if function.relative_noise > _NOISY:
                found.append(
                    f"{function.name} has a relative noise of {function.relative_noise:.0e}, as in single precision, "
                    "so x is only as accurate as its values can tell; compute it in double precision, or give jac"
                )
        return tuple(found)

    def multipliers(self, point: Point, y: Array, z: Array, objective: float = 1.0) -> tuple[Array, Array]:
        """Return z in the caller's order, and z_box for all variables.

        A fixed variable gets the multiplier that cancels the Lagrangian's gradient, where f has the weight `objective`.
        """
        rows, free, k = len(self.order), self.functions.free, point.n_nonlinear
        z_box = np.zeros(len(self.linear.q))
        if len(free) < len(z_box):
            J = np.concatenate(self.functions.whole_jacobian(point.x))
            z_box -= np.r_[objective, z[:k]] @ J + np.r_[y, z[k:rows]] @ self.linear.C
        z_box[free] = point.bound_multipliers(z)
        return z[:rows][self.order], z_box

    def certificate(self, point: Point, y: Array, weights: Array) -> Certificate:
        """Return the proof of infeasibility that these weights on the constraints give, in the caller's terms."""
        z, z_box = self.multipliers(point, y, weights, objective=0.0)
        sizes = np.r_[
            (weights * point.row_sizes)[: len(z)][self.order], abs(y) * abs(point.program.A).sum(axis=1), abs(z_box)
        ]
        names = [*self.constraints.inequality_names, *self.constraints.linear.equality_names]
        names += [self.linear.bound_name(j, weight) for j, weight in enumerate(z_box)]
        conflict = [names[i] for i in np.argsort(-sizes, kind="stable") if sizes[i] > _IN_CONFLICT * sizes.max()]
        return Certificate(
            y=y, z=z, z_lower=np.maximum(-z_box, 0), z_upper=np.maximum(z_box, 0), conflict=tuple(conflict)
        )

    def widened(self, certificate: Certificate) -> Certificate:
        """Extend a certificate for the linear constraints by zero weights on the nonlinear ones."""
        z = np.zeros(len(self.order))
        z[~np.array(self.constraints.is_nonlinear, bool)] = certificate.z
        return replace(certificate, z=z)

    def confirm_linearity(self, x: Array, residual: float) -> None:
        """Raise unless the equalities that were taken to be linear hold at x as well as their models do."""
        for part in self.constraints.linearized:
            row_size = abs(self.linear.C[: self.linear.equalities]).sum(axis=1).max()
            allowed = residual + _STILL_LINEAR * row_size * max(abs(x).max(), self.start.program.length)
            rows, targets = part.limits.equal, part.limits.targets
            require_linear(part.function, x, rows, abs(part.function.values(x)[rows] - targets) - allowed)


def _starts(x0: Array, lb: Array, ub: Array, length: float) -> list[Array]:
    """List the starts to try, x0 last. One inside the bounds is best, since many functions are not smooth on them."""
    outside = ((x0 <= lb) | (x0 >= ub)) & (lb < ub)
    if not outside.any():
        return [x0]
    room = np.minimum(np.maximum(length, abs(np.clip(x0, lb, ub))), ub - lb)
    return [*(np.where(outside, np.clip(x0, lb + share * room, ub - share * room), x0) for share in _INSETS), x0]


def _with_length_from_curvature(start: Point) -> Point:
    """Take the size of x from the curvature of the constraints, since a start at 0 tells nothing of it."""
    slack, program = abs(start.c[: start.n_nonlinear]), start.program
    if not len(start.x) or not slack.any():
        return start
    curvature = abs(program.functions.hessian(start.x, np.r_[0, 1 / np.where(slack, slack, np.inf)])).max()
    return replace(start, program=replace(program, length=min(program.length, curvature**-0.5)))
