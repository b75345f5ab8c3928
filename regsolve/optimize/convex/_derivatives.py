"""`check_derivatives`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._types import EPS, TINY, Array
from regsolve.optimize.convex._smooth import FIRST_STEP, Smooth, differences

#: A derivative is wrong if it is off by this share of its largest entry, beyond the differences' own error.
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class DerivativeCheck:
    """The result of `check_derivatives`, true if they are right. The errors are relative; None if not checked."""

    ok: bool
    gradient_error: float
    hessian_error: float | None
    message: str

    def __bool__(self) -> bool:
        return self.ok


def check_derivatives(fun: Any, x0: Any, *, jac: Any = None, hess: Any = None) -> DerivativeCheck:
    """Compare a gradient, and a Hessian if there is one, with finite differences at `x0`.

    The arguments are those of `minimize`. A generic point is best: at 0, or at a minimum, many errors vanish.

    Examples
    --------
    >>> check_derivatives(lambda x: x @ x, [1.0, 2.0], jac=lambda x: [2 * x[0], x[1]]).message
    'the gradient is wrong: its entry [1] is 2, but finite differences give 4'
    """
    x = checks.vector("x0", x0)
    with np.errstate(all="ignore"):
        function = (
            Smooth.scalar("fun", fun, jac, hess, (np.full(len(x), -np.inf), np.full(len(x), np.inf)))
            .started(x)
            .calibrated(x)
        )
        if function.jac is None:
            raise ValueError("give jac: there is no gradient to check, and a Hessian is checked against the gradient")
        gradient_error, fault = _compare("gradient", function.jacobian(x), function.values, x, function)
        hessian_error = None
        if function.hess is not None and fault is None:
            H = checks.densify("the Hessian", function.hessian(x, np.ones(1), symmetrize=False))
            hessian_error, fault = _compare("Hessian", H, lambda u: function.jacobian(u)[0], x, function)
    return DerivativeCheck(
        fault is None, gradient_error, hessian_error, fault or "the derivatives agree with finite differences"
    )


def _compare(name: str, given: Array, primitive: Any, x: Array, function: Smooth) -> tuple[float, str | None]:
    fine, coarse = (
        differences(primitive, x, function.box, step * function.scales(x)) for step in (FIRST_STEP, 4 * FIRST_STEP)
    )
    rounding = 10 * EPS * np.outer(abs(primitive(x)), 1 / (FIRST_STEP * function.scales(x)))
    error, size = np.nan_to_num(abs(given - fine), nan=np.inf), max(abs(fine).max(), TINY)
    excess = error - abs(fine - coarse) - rounding - _TOLERANCE * (abs(fine) + 1e-3 * size)
    i, j = np.unravel_index(excess.argmax(), excess.shape)
    where = f"[{j}]" if name == "gradient" else f"[{i}, {j}]"
    fault = f"the {name} is wrong: its entry {where} is {given[i, j]:.6g}, but finite differences give {fine[i, j]:.6g}"
    return float(error.max() / size), fault if excess[i, j] > 0 else None
