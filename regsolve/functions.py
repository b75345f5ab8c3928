"""Convex functions with exact derivatives, to use as the objective or in the constraints of `minimize`.

Examples
--------
>>> import numpy as np
>>> from regsolve import minimize
>>> ball = Quadratic(2 * np.eye(2)) <= 1
>>> minimize(Linear([3, 4]), [0, 0], constraints=[ball]).x.round(8)
array([-0.6, -0.8])
"""

from regsolve._storage import publish as _publish
from regsolve.optimize.convex._functions import ConvexFunction, Linear, Quadratic
from regsolve.optimize.convex._standard_functions import KLDistance, LeastSquares, LogSumExp, Separable

__all__ = ["ConvexFunction", "KLDistance", "LeastSquares", "Linear", "LogSumExp", "Quadratic", "Separable"]

_publish(globals())
