"""The caller's objective and inequalities as the `Functions` of a program."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from regsolve._types import Array, Matrix
from regsolve.optimize.convex._constraints import Limited
from regsolve.optimize.convex._convexity import has_kink
from regsolve.optimize.convex._functions import add
from regsolve.optimize.convex._hessians import Hessian, hessian_of
from regsolve.optimize.convex._program import Noise
from regsolve.optimize.convex._smooth import require_finite

#: Truncation and the scatter of the estimate itself leave a differenced gradient within this many times its rounding.
_GRADIENT_MARGIN = 4.0


@dataclass(frozen=True, kw_only=True)
class UserFunctions:
    """The caller's functions, of the variables `free`; the others keep their values in `template`."""

    parts: list[Limited]
    template: Array
    free: Array

    @cached_property
    def _hessians(self) -> list[Hessian]:
        return [hessian_of(part.function) for part in self.parts]

    def lift(self, x: Array) -> Array:
        """Return all variables, given the free ones."""
        whole = self.template.copy()
        whole[self.free] = x
        return whole

    def values(self, x: Array) -> Array:
        whole = self.lift(x)
        return np.concatenate([part.inequalities(whole) for part in self.parts])

    def whole_jacobian(self, x: Array) -> list[Array]:
        """Return the gradients of each part with respect to all variables."""
        whole = self.lift(x)
        return [part.gradients(whole) for part in self.parts]

    def is_smooth(self, x: Array) -> bool:
        return all(np.isfinite(J[:, self.free]).all() for J in self.whole_jacobian(x))

    def jacobian(self, x: Array) -> Array:
        blocks = [J[:, self.free] for J in self.whole_jacobian(x)]
        for part, J in zip(self.parts, blocks, strict=True):
            require_finite(f"the gradient of {part.function.name}", J)
        return np.concatenate(blocks)

    def hessian(self, x: Array, weights: Array) -> Matrix:
        terms = [hessian.at(self.lift(x), w) for hessian, w in self._weighted(weights)]
        return add(*terms) if terms else np.zeros((len(x), len(x)))

    def renew_hessian(self) -> bool:
        renewed = [hessian.renew() for hessian in self._hessians]
        return any(renewed)

    def noise(self, x: Array, weights: Array) -> Noise:
        value, gradient = 0.0, np.zeros(len(x))
        for hessian, w in self._weighted(weights):
            if hessian.function.jac is None:
                found = hessian.function.differenced(self.lift(x))
                value += float(abs(w) @ found.noise)
                gradient += _GRADIENT_MARGIN * abs(w) @ found.jacobian_error[:, self.free]
        return Noise(value=value, gradient=gradient)

    def kinked(self, x: Array, weights: Array, length: float) -> list[str]:
        """Return the names of the functions that have a weight, a Hessian by differences and a kink at x."""
        functions = ((hessian.function, w) for hessian, w in self._weighted(weights))
        return [f.name for f, w in functions if f.hess is None and has_kink(f, self.lift(x), w, length)]

    def _weighted(self, weights: Array) -> Iterator[tuple[Hessian, Array]]:
        """Turn weights on the inequalities into weights on the values of each function, and skip those with none."""
        start = 0
        for part, hessian in zip(self.parts, self._hessians, strict=True):
            rows = part.limits.rows
            w = np.bincount(rows, part.limits.sign * weights[start : start + len(rows)], part.function.size or 1)
            start += len(rows)
            if w.any():
                yield hessian, w
