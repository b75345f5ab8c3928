"""The caller's functions behind one checked interface, with finite differences for the derivatives they lack."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from regsolve import _checks as checks
from regsolve._types import EPS, Array, Matrix
from regsolve.optimize.convex._functions import ConvexFunction

#: Relative steps that balance truncation against rounding, for a first derivative and for one of a difference.
FIRST_STEP, _SECOND_STEP = EPS ** (1 / 3), EPS ** (1 / 4.5)
#: Each try shortens a step that left the domain by this factor.
_SHORTER, _MAX_TRIES = 30.0, 8
#: Halving a step may change a slope by this share; a well-scaled function gives a thousand times less.
_TRUNCATION, _MAX_CALIBRATIONS = 1e-5, 12


class OutsideDomain(ValueError):
    """A function is not finite at the start."""


@dataclass(frozen=True)
class Smooth:
    """A function from n variables to `size` values. `hess(x, w)` is the Hessian of w'fun(x).

    `box` keeps finite differences within the bounds, where the function is sure to be defined.
    """

    name: str
    fun: Callable[[Array], Any]
    jac: Callable[[Array], Any] | None
    hess: Callable[[Array, Array], Any] | None
    box: tuple[Array, Array]
    size: int | None = 1
    #: The start, and how far from it each variable can move before differences there lose their accuracy.
    reach: tuple[Array, Array] | None = None

    @classmethod
    def scalar(cls, name: str, fun: Any, jac: Any, hess: Any, box: tuple[Array, Array]) -> "Smooth":
        """From a `ConvexFunction`, or from callables as scipy's `minimize` takes them."""
        if isinstance(fun, ConvexFunction):
            if jac is not None or hess is not None:
                raise ValueError(f"{name} has its own derivatives; do not give jac or hess with it")
            if fun.size not in (None, len(box[0])):
                raise ValueError(f"{name} takes {fun.size} variables, but x0 has {len(box[0])}")
            jac, hess = fun.gradient, fun.hessian
        if not callable(fun):
            raise TypeError(f"{name} must be a function of x, not {fun!r:.40}")
        if jac is True:
            both = fun
            fun, jac = (lambda x: both(x)[0]), (lambda x: both(x)[1])
        jac, hess = derivative("jac", jac), derivative("hess", hess)
        return cls(name, fun, jac, None if hess is None else lambda x, w: w[0] * _as_matrix(hess(x)), box)

    def started(self, x: Array) -> "Smooth":
        """With its size known, after checking that x is in its domain."""
        values = self.values(x)
        if not np.isfinite(values).all():
            found = values[~np.isfinite(values)][0]
            raise OutsideDomain(f"{self.name} returns {found} at the start: x0 must be inside its domain")
        sized = replace(self, size=len(values))
        return sized.calibrated(x) if self.approximated else sized

    def calibrated(self, x: Array) -> "Smooth":
        """Shorten the scale of each variable on which the function bends much faster than the size of x suggests."""
        sizes, centre = typical_sizes(x), self.values(x)[:, None]
        for _ in range(_MAX_CALIBRATIONS):
            h = _SECOND_STEP * sizes
            long, short = (differences(self.values, x, self.box, steps, second=True) for steps in (h, h / 2))
            allowed = _TRUNCATION * (abs(short[0]) + abs(short[1]) * sizes / 100) + 1e3 * EPS * abs(centre) / h
            if not (rough := ~np.all(abs(long[0] - short[0]) <= allowed, axis=0)).any():
                break
            sizes = np.where(rough, sizes / 10, sizes)
        return replace(self, reach=(x, np.where(sizes < typical_sizes(x), sizes, np.inf)))

    def scales(self, x: Array) -> Array:
        """The length on which each variable is differenced."""
        return (
            typical_sizes(x)
            if self.reach is None
            else np.minimum(typical_sizes(x), self.reach[1] + abs(x - self.reach[0]))
        )

    @property
    def approximated(self) -> list[str]:
        missing = [what for what, given in (("gradient", self.jac), ("Hessian", self.hess)) if given is None]
        return [f"the {what} of {self.name}" for what in missing]

    def values(self, x: Array) -> Array:
        """They are NaN or infinite outside the domain."""
        values = self._numbers("", self.fun(x.copy()))
        if self.size not in (None, values.size) or (values.size not in values.shape and values.ndim):
            wanted = "one number" if self.size == 1 else f"{self.size or 'a vector of'} numbers"
            raise ValueError(f"{self.name} must return {wanted}, but returned the shape {values.shape}")
        return values.ravel()

    def jacobian(self, x: Array, *, step: float = FIRST_STEP) -> Array:
        if self.jac is None:
            return differences(self.values, x, self.box, step * self.scales(x))
        J, shape = self._numbers("the gradient of ", self.jac(x.copy())), (self.size or 1, len(x))
        if J.shape != shape and not (1 in shape and J.size == max(shape) and (J.ndim == 0 or J.size in J.shape)):
            wanted = shape[1:] if shape[0] == 1 else shape
            raise ValueError(f"the gradient of {self.name} must have the shape {wanted}, but has {J.shape}")
        return J.reshape(shape)

    def hessian(self, x: Array, weights: Array, *, symmetrize: bool = True) -> Matrix:
        n = len(x)
        if self.hess is None:
            step = FIRST_STEP if self.jac is not None else _SECOND_STEP
            H = differences(lambda u: weights @ self._jacobian_in_domain(u, step), x, self.box, step * self.scales(x))
        else:
            H = _as_matrix(self.hess(x.copy(), weights))
            H = sp.csr_array(H, dtype=float) if sp.issparse(H) else np.atleast_2d(self._numbers("the Hessian of ", H))
            if H.shape != (n, n):
                raise ValueError(f"the Hessian of {self.name} must have the shape {(n, n)}, but has {H.shape}")
        return (H + H.T) / 2 if symmetrize else H

    def _jacobian_in_domain(self, x: Array, step: float) -> Array:
        inside = np.isfinite(self.values(x)).all()
        return self.jacobian(x, step=step) if inside else np.full((self.size or 1, len(x)), np.nan)

    def _numbers(self, part: str, returned: Any) -> Array:
        values = checks.numeric(f"what {part}{self.name} returns", returned)
        checks.require_real(f"what {part}{self.name} returns", values)
        return values.astype(float)


def derivative(name: str, given: Any) -> Any:
    """A callable, or None for anything by which scipy asks for an approximation."""
    if given is None or given is False or checks.instance_of(given, "scipy.optimize", "HessianUpdateStrategy"):
        return None
    if isinstance(given, str) and given in ("2-point", "3-point", "cs"):
        return None
    if not callable(given):
        raise TypeError(f"{name} must be a function of x or None, not {given!r:.40}")
    return given


def _as_matrix(H: Any) -> Any:
    if isinstance(H, LinearOperator):
        return H @ np.eye(H.shape[1])
    return H if sp.issparse(H) else checks.numeric("a Hessian", H)


def typical_sizes(x: Array) -> Array:
    """Each entry's own size, unless it is nearly zero beside the others or beside 1."""
    return np.maximum(abs(x), 0.1 * min(abs(x).max(), 1.0) or 0.1)


def differences(
    function: Callable[[Array], Array], x: Array, box: tuple[Array, Array], steps: Array, *, second: bool = False
) -> Array:
    """The Jacobian to second order: by central differences, or one-sided ones beside a bound or the domain's edge.

    With `second`, it is stacked on the second derivatives along the axes.
    """
    centre = function(x)

    def at(j: int, h: float) -> Array:
        moved = x.copy()
        moved[j] += h
        allowed = min(box[0][j], x[j]) <= moved[j] <= max(box[1][j], x[j])
        return function(moved) if allowed else np.full_like(centre, np.nan)

    def column(j: int, h: float) -> Array:
        found = np.zeros((2, len(centre)))
        for _ in range(_MAX_TRIES * (box[0][j] != box[1][j])):
            h = (x[j] + h) - x[j]
            ahead, behind = at(j, h), at(j, -h)
            found = np.array([(ahead - behind) / (2 * h), (ahead - 2 * centre + behind) / h**2])
            for near, side in ((ahead, h), (behind, -h)):
                if not np.isfinite(found).all() and np.isfinite(near).all():
                    far = at(j, 2 * side)
                    found = np.array([(4 * near - 3 * centre - far) / (2 * side), (far - 2 * near + centre) / h**2])
            if np.isfinite(found).all():
                break
            h /= _SHORTER
        return found

    both = np.stack([column(j, h) for j, h in enumerate(steps)], axis=-1)
    return both if second else both[0]
