"""How large the solution of an equilibrated program is likely to be, judged from its limits and its objective."""

import math
from dataclasses import dataclass

import numpy as np

from regsolve._jit import borrowing_kernel
from regsolve._types import Array

#: A limit this many times further away than all nearer ones, and this large as the caller wrote it, probably stands for
#: "no limit". Such a limit is called far. It is kept, but does not set the scale.
_FAR, _LARGE = 1e3, 1e7
#: A limit or a cost this small beside the largest is probably a rounded zero, and does not set the scale either.
_ROUNDED_ZERO = 1e-13


@dataclass(kw_only=True, slots=True)
class Sizes:
    """The likely sizes of x and of the gradient, as powers of two, and the least sizes that the data speak of."""

    x: float
    gradient: float
    least_x: float
    least_gradient: float
    #: Which of the limits are far.
    far: Array


def suspect_limits(written: Array, equalities: int) -> Array:
    """Mark the limits of inequalities that are large enough, as the caller wrote them, to stand for "no limit"."""
    suspect = written >= _LARGE
    suspect[:equalities] = False
    return suspect


def likely_sizes(limits: Array, suspect: Array, q: Array, curvature: float) -> Sizes:
    """Estimate the sizes from the equilibrated limits, q and the largest diagonal entry of P."""
    steepest = _magnitudes(q, 0.0, 1.0)[1]
    flattest = _magnitudes(q, _ROUNDED_ZERO * steepest, 1.0)[0]
    unconstrained = steepest / curvature if curvature else 0.0

    far, reach = _far_limits(limits, suspect, unconstrained)
    least_limit, _, mean_square = _magnitudes(limits[~far], _ROUNDED_ZERO * reach, reach)
    x, least_x = reach * math.sqrt(mean_square) or unconstrained or 1.0, min(unconstrained or math.inf, least_limit)

    x = _nearest_power_of_two(x)
    gradient, least_x = _nearest_power_of_two(max(steepest, curvature * x) or 1.0), min(least_x, x)
    least_gradient = min(flattest, curvature * least_x or gradient)
    return Sizes(x=x, gradient=gradient, least_x=least_x, least_gradient=least_gradient, far=far)


def _far_limits(limits: Array, suspect: Array, unconstrained: float) -> tuple[Array, float]:
    """Take in the limits that are surely meant, then those within reach of them, and so on.

    Return the others, and the largest distance taken in. `unconstrained` is the size of x without constraints, or 0.
    """
    far, reach = suspect, _magnitudes(limits[~suspect], 0.0, 1.0)[1]
    if not np.count_nonzero(far):
        return far, reach
    nearest = float(limits[far].min())
    if not reach and nearest < math.inf and nearest <= (_FAR * unconstrained or nearest):
        reach = nearest
    while reach and (within := far & (limits <= _FAR * reach) & (limits < math.inf)).any():
        far, reach = far & ~within, max(reach, float(abs(limits[within]).max()))
    return far, reach


@borrowing_kernel
def _magnitudes(values: Array, threshold: float, unit: float) -> tuple[float, float, float]:
    """Return the least, the largest and, in that unit, the mean square of the magnitudes above the threshold."""
    least, largest, squares, count = math.inf, 0.0, 0.0, 0.0
    for i in range(values.size):
        size = abs(values[i])
        if size > threshold:
            least, largest, ratio = min(least, size), max(largest, size), size / unit
            squares, count = squares + ratio * ratio, count + 1
    return least, largest, squares / max(count, 1.0)


def _nearest_power_of_two(value: float) -> float:
    fraction, exponent = math.frexp(value)
    return math.ldexp(0.5, exponent) * (2 if fraction > math.sqrt(0.5) else 1) if 0 < value < math.inf else value
