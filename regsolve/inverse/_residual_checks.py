"""What the residual says against the model. These checks see the rows, which the spectrum does not."""

import numpy as np

from regsolve._types import EPS, Array
from regsolve.inverse._problem import Problem
from regsolve.inverse.core._estimate import Estimate
from regsolve.inverse.noise._whiteness import NOT_WHITE, is_correlated

#: A residual under this share of the data is rounding, and has no pattern worth a warning.
_ROUNDING = 1e3 * EPS


def examined(problem: Problem, estimate: Estimate, residual: Array) -> Estimate:
    """Return the estimate with the doubts that its residual b − Ax raises."""
    if problem.method.lam is not None:
        return estimate
    size = problem.data.size
    matters = (estimate.residual_norm / size > _ROUNDING * np.sqrt(len(residual))) & (estimate.lam > 0)
    white = problem.model.whitening.whiten(residual) / size
    return estimate.doubting(NOT_WHITE, matters & is_correlated(white))
