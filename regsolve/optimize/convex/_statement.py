"""The caller's statement of a smooth program: how it becomes a `Program`, and how answers go back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.optimize._constraints import Constraints, Sides, not_linear, parse_bounds
from regsolve.optimize._result import Certificate, Names
from regsolve.optimize.convex._program import Program, Site, UserFunctions
from regsolve.optimize.convex._smooth import OutsideDomain, Smooth
from regsolve.optimize.qp._problem import QP

#: A start is moved off a bound by this share of the size of x, or of the room between two bounds.
_INSET = 1e-2


@dataclass(frozen=True)
class Statement:
    """`linear` holds the linear constraints and the bounds on all variables; `order` sorts the inequalities back."""

    constraints: Constraints
    functions: UserFunctions
    linear: QP
    start: Site
    order: Array

    @classmethod
    def parse(cls, fun: Any, x0: Any, jac: Any, hess: Any, bounds: Any, constraints: Any) -> "Statement":
        x0 = checks.vector("x0", x0)
        lb, ub = box = parse_bounds(bounds, len(x0))
        objective, free = Smooth.scalar("fun", fun, jac, hess, box), lb < ub
        x0 = np.where(lb == ub, lb, x0)
        length = abs(x0).max() or min((ub - lb)[free].max(initial=0) or 1.0, 1.0)

        # Inside the bounds if the functions allow it, since many are not differentiable on them.
        inset = np.where(free, _INSET * np.minimum(np.maximum(length, abs(np.clip(x0, lb, ub))), ub - lb), 0)
        outside = (x0 <= lb) | (x0 >= ub)
        starts = [
            np.where(outside, np.clip(x0, lb + share * inset, ub - share * inset), x0) for share in (1, 1e-3, 1e-6)
        ]
        for x in [*starts * bool((outside & free).any()), x0]:
            try:
                found = Constraints.parse(constraints, x, box)
                objective = objective.started(x)
                break
            except OutsideDomain:
                if x is x0:
                    raise

        G, h, A, b = found.linear()
        curved = np.array(found.is_curved, bool)
        names = Names(
            [f"x[{j}]" for j in range(len(x))], np.array(found.inequality_names)[~curved].tolist(), found.equality_names
        )
        functions = UserFunctions(
            [Sides(objective, np.zeros(1, int), np.ones(1), np.zeros(1)), *found.curved], x, np.flatnonzero(free)
        )
        held = np.where(free, 0.0, x)
        length = max(length, abs(x).max())
        program = Program(functions, G[:, free], h - G @ held, A[:, free], b - A @ held, lb[free], ub[free], length)
        start = program.at(x[free])
        assert start is not None
        if not x.any() and len(start.x) and np.any(slack := abs(start.c[: start.curved])):
            # A start at 0 tells no size, but the curvature of the constraints around it does.
            bending = abs(functions.hessian(start.x, np.r_[0, 1 / np.where(slack, slack, np.inf)])).max()
            start = replace(start, program=replace(program, length=min(length, bending**-0.5)))
        order = np.argsort(np.r_[np.flatnonzero(curved), np.flatnonzero(~curved)])
        return cls(found, functions, QP.stacked(None, np.zeros(len(x)), G, h, A, b, lb, ub, names), start, order)

    @property
    def approximations(self) -> tuple[str, ...]:
        missing = [text for part in self.functions.parts for text in part.function.approximated]
        return (f"approximated by finite differences: {', '.join(missing)}",) if missing else ()

    def multipliers(self, site: Site, y: Array, z: Array, objective: float = 1.0) -> tuple[Array, Array]:
        """z in the caller's order, and z_box for all variables; a fixed one takes whatever force is on it."""
        rows, free = len(self.order), self.functions.free
        z_box = np.zeros(len(self.linear.q))
        if len(free) < len(z_box):
            J = np.concatenate(self.functions.whole_jacobian(site.x))
            z_box -= np.r_[objective, z[: site.curved]] @ J + np.r_[y, z[site.curved : rows]] @ self.linear.C
        z_box[free] = site.box(z)
        return z[:rows][self.order], z_box

    def certificate(self, site: Site, y: Array, weights: Array) -> Certificate:
        z, z_box = self.multipliers(site, y, weights, objective=0.0)
        heaviness = np.r_[
            (weights * site.row_sizes)[: len(z)][self.order], abs(y) * abs(site.program.A).sum(axis=1), abs(z_box)
        ]
        names = [*self.constraints.inequality_names, *self.constraints.equality_names]
        names += [self.linear.bound_name(j, weight) for j, weight in enumerate(z_box)]
        conflict = [names[i] for i in np.argsort(-heaviness, kind="stable") if heaviness[i] > 1e-7 * heaviness.max()]
        return Certificate(y, z, np.maximum(-z_box, 0), np.maximum(z_box, 0), tuple(conflict))

    def widened(self, certificate: Certificate) -> Certificate:
        """A certificate for the linear constraints, with zero weights on the curved ones."""
        z = np.zeros(len(self.order))
        z[~np.array(self.constraints.is_curved, bool)] = certificate.z
        return replace(certificate, z=z)

    def confirm_linearity(self, x: Array, residual: float) -> None:
        """Equalities that were taken to be linear must hold at the solution as well as their models do."""
        for function, rows, limits in self.constraints.flattened:
            size = abs(self.linear.C[: self.linear.equalities]).sum(axis=1).max() * max(abs(x).max(), self.start.length)
            if not np.all(abs(function.values(x)[rows] - limits) <= residual + 1e-8 * size):
                raise not_linear(function)
