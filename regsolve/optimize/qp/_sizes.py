"""How large the solution of an equilibrated program is likely to be, judged from its limits and its objective."""

import math
from dataclasses import dataclass

import numpy as np

from regsolve._types import Array

#: A limit this many times further away than all nearer ones, and this large as the caller wrote it, probably stands for
#: "no limit". Such a limit is called far. It is kept, but does not set the scale.
_FAR, _LARGE = 1e3, 1e7
#: A limit this small beside the largest is probably a rounded zero, and does not set the scale either.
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
    slopes = abs(q[q != 0])
    steepest, flattest = (float(slopes.max()), float(slopes.min())) if len(slopes) else (0.0, math.inf)
    unconstrained = steepest / curvature if curvature else 0.0

    far, reach = _far_limits(limits, suspect, unconstrained)
    distances = abs(limits[~far])
    distances = distances[distances > _ROUNDED_ZERO * reach]
    x, least_x = unconstrained or 1.0, unconstrained or math.inf
    if len(distances):
        x = reach * math.sqrt(np.square(distances / reach).sum() / len(distances))
        least_x = min(least_x, float(distances.min()))

    x = _nearest_power_of_two(x)
    gradient, least_x = _nearest_power_of_two(max(steepest, curvature * x) or 1.0), min(least_x, x)
    least_gradient = min(flattest, curvature * least_x or gradient)
    return Sizes(x=x, gradient=gradient, least_x=least_x, least_gradient=least_gradient, far=far)


def _far_limits(limits: Array, suspect: Array, unconstrained: float) -> tuple[Array, float]:
    """Take in the limits that are surely meant, then those within reach of them, and so on.

    Return the others, and the largest distance taken in. `unconstrained` is the size of x without constraints, or 0.
    """
    far, reach = suspect, float(abs(limits[~suspect]).max(initial=0))
    if not np.count_nonzero(far):
        return far, reach
    nearest = float(limits[far].min())
    if not reach and nearest < math.inf and nearest <= (_FAR * unconstrained or nearest):
        reach = nearest
    while reach and (within := far & (limits <= _FAR * reach) & (limits < math.inf)).any():
        far, reach = far & ~within, max(reach, float(abs(limits[within]).max()))
    return far, reach


def _nearest_power_of_two(value: float) -> float:
    fraction, exponent = math.frexp(value)
    return math.ldexp(0.5, exponent) * (2 if fraction > math.sqrt(0.5) else 1) if 0 < value < math.inf else value
