"""Choosing a kernel when A has too many singular values to factor it again for each candidate.

A smooth prior lets the data show little of A. So the candidates are scored on QQ'A, where Q spans what the roughest of
them shows best, and the rest of b counts as noise. Only the best kernel is then factored in full. If its true score
differs from the screened one, Q was too small: it is doubled, and in the end every candidate is factored.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from regsolve._types import Array
from regsolve.inverse._problem import Problem
from regsolve.inverse.priors._kernels import POWER, Kernel, Selection, kernel_score, kernel_scores, ranked
from regsolve.inverse.priors._standard_form import StandardForm
from regsolve.inverse.routes._dense import factor
from regsolve.inverse.routes._dense_kernels import DenseKernels, covariance_root
from regsolve.inverse.routes._form import SpectralForm
from regsolve.linalg._svd import abs2, adjoint

#: With up to so many singular values, scoring every kernel on all of them is quick.
MOST_UNSCREENED = 300
#: Q starts with so many columns, and grows up to this share of the singular values.
_FIRST_RANK, _MAX_RANK_SHARE = 128, 0.3
#: Two products with MKM' separate its leading eigenvectors well enough for the score.
_POWER_STEPS = 2
#: The screened score is trusted within this much of the true one: a likelihood ratio of e², which decides little.
_AGREEMENT = 4.0


def screened_form(problem: Problem, plain: SpectralForm, form_of: Callable[[Problem], SpectralForm]) -> SpectralForm:
    """Return the form under the best prior. `plain` is that under the white prior, and `form_of` factors any other."""
    model, grid = problem.model, problem.model.prior.grid
    if not plain.spectrum.energy.any():
        return replace(plain, selection=Selection(winner=POWER))
    distances, standard = grid.distances(), StandardForm.of(model.whitened, model.prior.smoothing())
    roughest = Kernel.roughest(grid.extent).covariance(distances)

    @lru_cache(maxsize=1)
    def form_under(kernel: Kernel) -> SpectralForm:
        prior = replace(model.prior.white(), S=covariance_root(kernel.covariance(distances)))
        return form_of(replace(problem.with_model(prior=prior), method=method))

    def true_score(kernel: Kernel) -> float:
        return kernel_score(plain.spectrum, form_under(kernel).spectrum)

    def screened_scores(rank: int) -> dict[Kernel, float]:
        M, B = standard.matrix, standard.split(problem.data.B)[0]
        Q = _leading_range(M / plain.unit, roughest, rank)
        inside = factor(adjoint(Q) @ M, None, plain.rows, exact=True).form(adjoint(Q) @ B)
        outside = abs2(B - Q @ (adjoint(Q) @ B)).sum(axis=0)
        kernels = DenseKernels(plain=replace(inside, rest=inside.rest + outside), grid=grid)
        return kernel_scores(lambda kernel: kernel_score(plain.spectrum, kernels.spectrum(kernel)), grid.extent)

    method, rank = replace(problem.method, p=0.0), _FIRST_RANK
    while True:
        scores = screened_scores(rank)
        best = min(scores, key=scores.__getitem__)
        if abs(true_score(best) - scores[best]) <= _AGREEMENT * problem.sides:
            break
        rank *= 2
        if rank > _MAX_RANK_SHARE * len(plain.s):
            scores = kernel_scores(true_score, grid.extent)
            break
    winner, selection = ranked(plain.spectrum, scores)
    return replace(plain if winner is None else form_under(winner), selection=selection)


def _leading_range(M: Array, K: Array, rank: int) -> Array:
    """Return an orthonormal basis near the leading eigenvectors of MKM', by seeded subspace iteration."""
    Q = np.random.default_rng(0).standard_normal((len(M), rank))
    for _ in range(_POWER_STEPS):
        Q = np.linalg.qr(M @ (K @ adjoint(adjoint(Q) @ M)))[0]
    return Q
