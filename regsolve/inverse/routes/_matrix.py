"""The order in which the routes for a matrix are tried: low rank, then the Gram matrix, then the full SVD.

Each fast route checks its own accuracy. What is decided here is only how long to stay with a low rank.
"""

import numpy as np

from regsolve.inverse._problem import Problem
from regsolve.inverse.routes._dense import DenseFactors, StandardMatrix, tail_excess
from regsolve.inverse.routes._form import SpectralForm
from regsolve.inverse.routes._gram import gram_form, least_lam, suits_gram

#: The decay of the singular values can be judged from this rank on.
_TELLING_RANK = 64
#: Up to this share of the full rank, a low-rank SVD takes under a sixth of the Gram route's time.
_CHEAP_RANK_SHARE = 0.07
#: Doubling the rank divides the effect of the tail by up to this factor, where the decay follows a power.
_GAIN_OF_DOUBLING = 12.0


def matrix_form(problem: Problem) -> SpectralForm:
    """Return the form of a problem without constraints, with no more work than its data need."""
    model, data, method = problem.model, problem.data, problem.method
    matrix = StandardMatrix.of(model.whitened, model.prior.smoothing(), model.observations, model.reduction)
    if model.exact or not matrix.is_large:
        return matrix.full_factors().form(data.B)
    size = min(matrix.standard.matrix.shape)
    is_gram_open = suits_gram(size, problem.sides, method)
    for found in matrix.low_rank_factors():
        excess = tail_excess(found, data, method) if found.basis.dropped else 0.0
        if excess <= 1:
            return found.form(data.B)
        if is_gram_open and not _is_promising(found, excess, size):
            if (form := gram_form(matrix, data, method)) is not None:
                return form
            is_gram_open = False
    form = gram_form(matrix, data, method) if is_gram_open else None
    return form or matrix.full_factors().form(data.B)


def _is_promising(found: DenseFactors, excess: float, size: int) -> bool:
    """Tell whether doubling the rank is a better next step than the Gram matrix."""
    s, rank = found.s, len(found.s)
    if rank < _TELLING_RANK or excess <= _GAIN_OF_DOUBLING or s[-1] < least_lam(size) * s[0]:
        return True
    # The last quarter of the values found is too low to use.
    falls_like_reciprocal = 2 * s[3 * rank // 4] <= s[3 * rank // 8]
    return 2 * rank <= _CHEAP_RANK_SHARE * size and (falls_like_reciprocal or bool(np.isfinite(excess)))
