"""A smooth convex program as the methods see it: min f(x) with c(x) ≤ 0 and Ax = b.

The inequalities c are the curved ones, then the linear rows, then the bounds. Variables with equal bounds are gone.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from regsolve import _checks as checks
from regsolve._types import EPS, TINY, Array, Matrix
from regsolve.optimize._constraints import Sides, stack
from regsolve.optimize._monitor import Monitor
from regsolve.optimize._quadratic_form import is_semidefinite
from regsolve.optimize.convex._functions import add
from regsolve.optimize.convex._smooth import FIRST_STEP, Smooth, typical_sizes

#: Where a residual's own terms vanish, it is measured against this share of the largest terms of its kind.
_SHARE_OF_LARGEST = 1e-4
#: Beyond this many times the size that the start suggests, x counts only with this share, which is its rounding.
_NEAR, _SHARE_IF_FAR = 100.0, 1e-6
#: A Hessian's negative eigenvalue is rounding up to this share of the Hessian, or of the gradient over the size of x.
_CURVATURE_NOISE = 1e-6
#: Up to this share of the diagonal, it is not even looked into.
_ROUNDING = 1e3 * EPS


class Functions(Protocol):
    """The nonlinear part of a program: the objective, then the curved inequalities."""

    def values(self, x: Array) -> Array: ...
    def jacobian(self, x: Array) -> Array: ...
    def hessian(self, x: Array, weights: Array) -> Matrix: ...
    def gradient_noise(self, x: Array, weights: Array, curvature: Array) -> Array: ...
    def is_smooth(self, x: Array) -> bool: ...


@dataclass(frozen=True)
class UserFunctions:
    """The caller's functions, of the variables `free`; the others keep their values in `template`."""

    parts: list[Sides]
    template: Array
    free: Array

    def lift(self, x: Array) -> Array:
        whole = self.template.copy()
        whole[self.free] = x
        return whole

    def values(self, x: Array) -> Array:
        whole = self.lift(x)
        return np.concatenate([sign * f.values(whole)[rows] - limits for f, rows, sign, limits in self.parts])

    def whole_jacobian(self, x: Array) -> list[Array]:
        whole = self.lift(x)
        return [sign[:, None] * f.jacobian(whole)[rows] for f, rows, sign, _ in self.parts]

    def is_smooth(self, x: Array) -> bool:
        """Whether the gradients are finite, which on the edge of the domain they need not be."""
        return all(np.isfinite(J[:, self.free]).all() for J in self.whole_jacobian(x))

    def jacobian(self, x: Array) -> Array:
        blocks = [J[:, self.free] for J in self.whole_jacobian(x)]
        for part, J in zip(self.parts, blocks, strict=True):
            _require_finite(f"the gradient of {part.function.name}", J)
        return np.concatenate(blocks)

    def _weighted(self, weights: Array) -> list[tuple[Smooth, Array]]:
        pieces = np.split(weights, np.cumsum([len(part.rows) for part in self.parts])[:-1])
        pairs = zip(self.parts, pieces, strict=True)
        return [(f, np.bincount(rows, sign * w, f.size or 1)) for (f, rows, sign, _), w in pairs if w.any()]

    def hessian(self, x: Array, weights: Array) -> Matrix:
        terms = [self._convex_hessian(function, x, w) for function, w in self._weighted(weights)]
        return add(*terms) if terms else np.zeros((len(x), len(x)))

    def _convex_hessian(self, function: Smooth, x: Array, w: Array) -> Matrix:
        """Raise if the function is not convex at x; remove negative curvature that is only rounding."""
        whole = self.lift(x)
        H = function.hessian(whole, w)
        H = H if len(x) == len(whole) else H[self.free][:, self.free]
        _require_finite(f"the Hessian of {function.name}", H.data if sp.issparse(H) else H)
        if is_semidefinite(H, _ROUNDING, beside_numpy=True):
            return H
        curvatures, directions = np.linalg.eigh(checks.densify("a Hessian", H))
        length = typical_sizes(x).max()
        noise = _CURVATURE_NOISE * (abs(curvatures).max() + abs(w @ function.jacobian(whole)).max() / length)
        if curvatures[0] < -noise:
            step = 1e-3 * length * directions[:, 0]
            behind, here, ahead = (function.values(self.lift(x + k * step)) for k in (-1, 0, 1))
            if w @ (behind + ahead - 2 * here) < -100 * EPS * abs(w) @ (abs(behind) + abs(ahead) + 1e-4):
                side = "convex" if w.max() > 0 else "concave, as a function with a lower limit must be"
                raise ValueError(f"{function.name} is not {side}: it has negative curvature at x = {_brief(whole)}")
            if function.hess is not None:
                raise ValueError(
                    f"the Hessian of {function.name} shows negative curvature at x = {_brief(whole)}, so that function "
                    "is not convex or its Hessian is wrong; try check_derivatives"
                )
        return (directions * np.maximum(curvatures, 0)) @ directions.T

    def gradient_noise(self, x: Array, weights: Array, curvature: Array) -> Array:
        """The error of those gradients that are finite differences: rounding, and a hundredth of a step in x."""
        whole, noise = self.lift(x), np.zeros(len(x))
        for function, w in self._weighted(weights):
            if function.jac is None:
                h = FIRST_STEP * function.scales(whole)[self.free]
                noise += 10 * EPS * (abs(w) @ abs(function.values(whole))) / h + 0.01 * h * curvature
        return noise


def _require_finite(name: str, values: Array) -> None:
    if not np.isfinite(values).all():
        found = values[~np.isfinite(values)][0]
        raise ValueError(f"{name} holds {found} at a point where the function is finite; start inside its open domain")


def _brief(x: Array) -> str:
    return np.array2string(x, precision=4, threshold=6, max_line_width=200)


@dataclass(frozen=True)
class Program:
    """`length` is the size of x that the caller's start and limits suggest."""

    functions: Functions
    G: Matrix
    h: Array
    A: Matrix
    b: Array
    lb: Array
    ub: Array
    length: float

    @cached_property
    def bounds(self) -> tuple[Array, Array, Array]:
        """Each finite bound as sign·x[index] ≤ limit."""
        lower, upper = np.flatnonzero(self.lb > -np.inf), np.flatnonzero(self.ub < np.inf)
        return (
            np.r_[lower, upper],
            np.repeat([-1.0, 1.0], [len(lower), len(upper)]),
            np.r_[-self.lb[lower], self.ub[upper]],
        )

    def at(self, x: Array) -> "Site | None":
        """None outside the functions' domain."""
        values, (index, sign, limits) = self.functions.values(x), self.bounds
        if not np.isfinite(values).all():
            return None
        c = np.concatenate([values[1:], self.G @ x - self.h, sign * x[index] - limits])
        return Site(self, x, float(values[0]), c, self.A @ x - self.b, len(values) - 1)


@dataclass(frozen=True)
class Site:
    """A point with the values there, and derivatives when they are asked for. `miss` is Ax − b."""

    program: Program
    x: Array
    f: float
    c: Array
    miss: Array
    curved: int

    @cached_property
    def _jacobian(self) -> Array:
        return self.program.functions.jacobian(self.x)

    @property
    def gradient(self) -> Array:
        return self._jacobian[0]

    @cached_property
    def J(self) -> Matrix:
        """The gradients of the inequalities that are not bounds."""
        return stack([self._jacobian[1:], self.program.G], len(self.x)) if self.curved else self.program.G

    @cached_property
    def row_sizes(self) -> Array:
        """The 1-norm of the gradient of each inequality."""
        return np.r_[abs(self.J).sum(axis=1), abs(self.program.bounds[1])]

    @property
    def length(self) -> float:
        return max(float(abs(self.x).max()), self.program.length)

    def along(self, dx: Array) -> Array:
        """The change of all inequalities to first order."""
        index, sign, _ = self.program.bounds
        return np.concatenate([self.J @ dx, sign * dx[index]])

    def box(self, z: Array) -> Array:
        """The multipliers of the bounds as one signed vector."""
        index, sign, _ = self.program.bounds
        return np.bincount(index, sign * z[self.J.shape[0] :], len(self.x))

    def force(self, z: Array) -> Array:
        """∇(z'c)."""
        return z[: self.J.shape[0]] @ self.J + self.box(z)

    def hessian(self, z: Array) -> Matrix:
        """Of the Lagrangian."""
        return self.program.functions.hessian(self.x, np.r_[1.0, z[: self.curved]])

    def relative_violation(self) -> float:
        """The largest violation of a constraint, beside the sizes of its terms."""
        A, x = abs(self.program.A), abs(self.x) + _SHARE_OF_LARGEST * self.length
        sizes = np.r_[abs(self.J) @ x, x[self.program.bounds[0]], A @ x]
        return float((np.r_[np.maximum(self.c, 0), abs(self.miss)] / (sizes + TINY)).max(initial=0))


class Candidate(NamedTuple):
    """A point, its multipliers and its residuals. `error` is at most 1 if they meet the tolerances."""

    site: Site
    y: Array
    z: Array
    primal: float
    dual: float
    gap: float
    error: float
    allowed_gap: float

    @classmethod
    def judged(
        cls, site: Site, y: Array, z: Array, H: Matrix, monitor: Monitor, gap: float | None = None
    ) -> "Candidate":
        """Check the optimality conditions on the caller's own functions, each beside the sizes of its own terms.

        The objective's size is the smaller of |f| and |x|'|∇f|, as the first says nothing if a constant is added to f,
        and the second nothing if one is added to x.
        """
        program, x, g, length = site.program, abs(site.x), site.gradient, site.length
        residual = abs(g + y @ program.A + site.force(z))
        terms = abs(g) + abs(y) @ abs(program.A) + z[: site.J.shape[0]] @ abs(site.J)
        # A gradient that a relative change of x by rtol explains is small, unless x has run off along a flat valley.
        near = np.minimum(x + _SHARE_OF_LARGEST * length, _NEAR * program.length)
        bending = abs(H) @ (near + _SHARE_IF_FAR * x)
        allowed = monitor.rtol * (terms + bending + _SHARE_OF_LARGEST * terms.max())
        allowed += program.functions.gradient_noise(site.x, np.r_[1.0, z[: site.curved]], H.diagonal())

        gap = float(z @ abs(site.c)) if gap is None else gap
        curved = length * bending.max()
        floor = _SHARE_OF_LARGEST * (length * terms.max() + min(curved, abs(site.f)) + _SHARE_OF_LARGEST * curved)
        atol = monitor.atol or np.inf
        allowed_gap = min(monitor.rtol * (min(abs(site.f), x @ abs(g)) + floor), atol) + TINY
        primal, dual = float(np.r_[site.c, abs(site.miss), 0].max()), float(residual.max())
        errors = site.relative_violation() / monitor.rtol, (residual / (allowed + TINY)).max(), gap / allowed_gap
        return cls(site, y, z, primal, dual, gap, float(np.max([*errors, max(primal, dual) / atol])), allowed_gap)

    def log(self, monitor: Monitor, **columns: object) -> None:
        monitor.record(
            lambda: self.site.x,
            fun=self.site.f,
            primal_residual=self.primal,
            dual_residual=self.dual,
            gap=self.gap,
            **columns,
        )
