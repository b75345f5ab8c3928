"""The caller's objective and inequalities as the `Functions` of a program."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from regsolve import _checks as checks
from regsolve._types import EPS, Array, Matrix
from regsolve.linalg._cholesky import NumpyCholesky
from regsolve.optimize._quadratic_form import is_semidefinite
from regsolve.optimize.convex._constraints import Limited
from regsolve.optimize.convex._functions import add
from regsolve.optimize.convex._smooth import FIRST_STEP, Smooth, typical_sizes

#: A Hessian's negative eigenvalue is rounding up to this share of the Hessian, or of the gradient over the size of x.
_CURVATURE_NOISE = 1e-6
#: Up to this share of the diagonal, it is not even looked into.
_ROUNDING = 1e3 * EPS


@dataclass(frozen=True, kw_only=True)
class UserFunctions:
    """The caller's functions, of the variables `free`; the others keep their values in `template`."""

    parts: list[Limited]
    template: Array
    free: Array

    def lift(self, x: Array) -> Array:
        whole = self.template.copy()
        whole[self.free] = x
        return whole

    def values(self, x: Array) -> Array:
        whole = self.lift(x)
        return np.concatenate(
            [p.limits.sign * p.function.values(whole)[p.limits.rows] - p.limits.limits for p in self.parts]
        )

    def whole_jacobian(self, x: Array) -> list[Array]:
        whole = self.lift(x)
        return [p.limits.sign[:, None] * p.function.jacobian(whole)[p.limits.rows] for p in self.parts]

    def is_smooth(self, x: Array) -> bool:
        """Whether the gradients are finite, which on the edge of the domain they need not be."""
        return all(np.isfinite(J[:, self.free]).all() for J in self.whole_jacobian(x))

    def jacobian(self, x: Array) -> Array:
        blocks = [J[:, self.free] for J in self.whole_jacobian(x)]
        for part, J in zip(self.parts, blocks, strict=True):
            _require_finite(f"the gradient of {part.function.name}", J)
        return np.concatenate(blocks)

    def _weighted(self, weights: Array) -> list[tuple[Smooth, Array]]:
        pieces = np.split(weights, np.cumsum([len(part.limits.rows) for part in self.parts])[:-1])
        pairs = zip(self.parts, pieces, strict=True)
        return [
            (p.function, np.bincount(p.limits.rows, p.limits.sign * w, p.function.size or 1))
            for p, w in pairs
            if w.any()
        ]

    def hessian(self, x: Array, weights: Array) -> Matrix:
        terms = [self._convex_hessian(function, x, w) for function, w in self._weighted(weights)]
        return add(*terms) if terms else np.zeros((len(x), len(x)))

    def _convex_hessian(self, function: Smooth, x: Array, w: Array) -> Matrix:
        """Raise if the function is not convex at x; remove negative curvature that is only rounding."""
        whole = self.lift(x)
        H = function.hessian(whole, w)
        H = H if len(x) == len(whole) else H[self.free][:, self.free]
        _require_finite(f"the Hessian of {function.name}", H.data if sp.issparse(H) else H)
        if is_semidefinite(H, _ROUNDING, NumpyCholesky):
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
