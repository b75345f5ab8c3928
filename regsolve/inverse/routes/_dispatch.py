"""Which route takes a problem to its spectral form."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import scipy.sparse as sp

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.inverse._problem import Model, Problem, Progress, silent
from regsolve.inverse.operators._convolution import Convolution
from regsolve.inverse.operators._kronecker import Kronecker
from regsolve.inverse.operators._products import is_operator
from regsolve.inverse.priors._kernels import Kernel, best_kernel
from regsolve.inverse.routes._dense import DenseFactors, factor, tail_is_harmless
from regsolve.inverse.routes._dense_kernels import DenseKernels
from regsolve.inverse.routes._form import SpectralForm
from regsolve.inverse.routes._krylov import krylov_form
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
    return is_operator(A) or not fits or (model.prior.L is None and float(m) * n * min(m, n) > _DENSE_WORK)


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
    model, data = problem.model, problem.data
    if factors is None and problem.region is None and not is_matrix_free(model):
        factors = _dense_factors(model, partial(tail_is_harmless, data=data, method=problem.method))
    elif factors is None:  # Constraints can draw on the directions that a low-rank factorization would drop.
        factors = reusable_factors(model)

    if factors is None:
        return _stationary_form(problem, progress)
    if isinstance(factors, KroneckerFactors):
        return factors.form(model.whitening.uniform or 1.0, data.B)
    plain = factors.form(data.B)
    if not model.prior.auto:
        return plain
    kernels = DenseKernels(plain=plain, grid=model.prior.grid)
    winner, selection = best_kernel(plain.spectrum, kernels.spectrum, model.prior.grid.extent)
    return replace(plain if winner is None else kernels.form(winner), selection=selection)


def _dense_factors(model: Model, enough: Callable[[DenseFactors], bool] | None = None) -> DenseFactors:
    smoothing = model.prior.smoothing()
    return factor(
        model.whitened, smoothing, model.observations, exact=model.exact, reduction=model.reduction, enough=enough
    )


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
