"""Which route takes a problem to its spectral form."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.inverse._problem import Model, Problem, Progress, silent
from regsolve.inverse.operators._convolution import Convolution
from regsolve.inverse.operators._kronecker import Kronecker
from regsolve.inverse.operators._products import is_operator
from regsolve.inverse.priors._kernels import Kernel, best_kernel
from regsolve.inverse.routes._dense import DenseFactors, factor
from regsolve.inverse.routes._dense_kernels import DenseKernels
from regsolve.inverse.routes._form import SpectralForm
from regsolve.inverse.routes._gram import GramBasis
from regsolve.inverse.routes._krylov import krylov_form
from regsolve.inverse.routes._matrix import matrix_form
from regsolve.inverse.routes._screened_kernels import MOST_UNSCREENED, screened_form
from regsolve.inverse.routes._structured import KroneckerFactors, convolution_form
from regsolve.inverse.routes._tall import is_tall, triangular_problem

#: A sparse matrix is factored if m·n·min(m, n) is under this, which takes some seconds. Beyond it, iterating is faster.
_DENSE_WORK = 3e10

#: Factors that serve any data. The routes by FFT and by iteration have none.
Factors = DenseFactors | KroneckerFactors


def is_matrix_free(model: Model) -> bool:
    """Tell whether A is used only through its products or its structure."""
    A, (m, n) = model.A, model.A.shape
    if not (is_operator(A) or sp.issparse(A)):
        return False
    fits = m * n <= checks.MAX_DENSE_ENTRIES or is_tall(model, 1)
    if model.exact and not has_known_spectrum(model):
        if not fits:
            raise ValueError(
                f"for svd='full', A must be factored, but with shape {A.shape} it is too large to make dense"
            )
        return False
    if is_operator(A) or not fits:
        return True
    work = float(m) * n * min(m, n)
    if (L := model.prior.L) is None:
        return work > _DENSE_WORK
    return not isinstance(L, np.ndarray) and max(work, float(n) ** 3) > _DENSE_WORK  # The penalty's SVD counts too.


def has_known_spectrum(model: Model) -> bool:
    A, prior = model.A, model.prior
    if model.whitening.uniform is None:
        return False
    if isinstance(A, Kronecker):
        return prior.is_plain
    is_stationary = prior.L is None and prior.S is None and prior.grid.points is None and not prior.unpenalized.size
    return is_stationary and isinstance(A, Convolution) and A._eigenvalues is not None


def reduced(problem: Problem) -> Problem:
    """Return an equivalent problem with few rows if this one is tall, and otherwise this one."""
    is_worthwhile = is_tall(problem.model, problem.sides) and not is_matrix_free(problem.model)
    return triangular_problem(problem) if is_worthwhile else problem


def reusable_factors(model: Model) -> Factors | None:
    if not is_matrix_free(model):
        return _dense_factors(model)
    return KroneckerFactors.of(model.A) if isinstance(model.A, Kronecker) and has_known_spectrum(model) else None


def spectral_form(problem: Problem, factors: Factors | None = None, progress: Progress = silent) -> SpectralForm:
    """Return the form under a Gaussian prior. Without `factors`, no more work is done than these data need."""
    model = problem.model
    # Constraints can draw on the directions that a fast route would drop.
    if factors is None and (problem.region is not None or is_matrix_free(model)):
        factors = reusable_factors(model)
    if isinstance(factors, KroneckerFactors):
        return factors.form(model.whitening.uniform or 1.0, problem.data.B)
    if factors is None and is_matrix_free(model):
        return _stationary_form(problem, progress)
    plain = matrix_form(problem) if factors is None else factors.form(problem.data.B)
    return _under_best_kernel(problem, plain) if model.prior.auto else plain


def _under_best_kernel(problem: Problem, plain: SpectralForm) -> SpectralForm:
    model = problem.model
    if isinstance(plain.basis, GramBasis) or (len(plain.s) > MOST_UNSCREENED and not model.exact):
        return screened_form(problem, plain, spectral_form)
    kernels = DenseKernels(plain=plain, grid=model.prior.grid)
    winner, selection = best_kernel(plain.spectrum, kernels.spectrum, model.prior.grid.extent)
    return replace(plain if winner is None else kernels.form(winner), selection=selection)


def _dense_factors(model: Model) -> DenseFactors:
    smoothing = model.prior.smoothing()
    return factor(model.whitened, smoothing, model.observations, exact=model.exact, reduction=model.reduction)


def _stationary_form(problem: Problem, progress: Progress) -> SpectralForm:
    """Go by a transform or by iteration. Either way, a prior on an even grid is a gain for each frequency."""
    model, B = problem.model, problem.data.B
    prior, grid = model.prior, model.prior.grid
    with_gain: Callable[[Array | None], SpectralForm] = partial(krylov_form, problem, progress=progress)
    if has_known_spectrum(model):
        real = "c" not in (model.A.dtype.kind, B.dtype.kind)
        with_gain = partial(convolution_form, model.A, model.whitening.uniform or 1.0, grid.forward(B), real)
    if prior.auto and grid.points is not None:
        raise ValueError(
            "on an operator, smoothing='auto' needs an even grid; add svd='full' to have its matrix formed"
        )
    plain = with_gain(grid.smoothing(prior.order) if prior.order and grid.points is None else None)
    if not prior.auto:
        return plain

    def form(kernel: Kernel) -> SpectralForm:
        return with_gain(kernel.amplitude(grid.frequency2, len(grid.shape)))

    winner, selection = best_kernel(plain.spectrum, lambda kernel: form(kernel).spectrum, grid.extent)
    return replace(plain if winner is None else form(winner), selection=selection)
