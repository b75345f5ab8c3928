"""Which route takes a model to its spectral form."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.inverse import _dense, _krylov
from regsolve.inverse._form import SpectralForm
from regsolve.inverse._model import Data, Model
from regsolve.inverse._operators import Convolution, Kronecker, is_operator
from regsolve.inverse._smoothness import DenseFamily, Family, Kernel, best_prior
from regsolve.inverse._structured import KroneckerFactors, convolution_form
from regsolve.linalg._tall import streamed_qr
from regsolve.spectral._choose import Method

#: [A B] is streamed when it is this many times taller than wide, and has at least so many entries.
_TALL_RATIO, _TALL_ENTRIES = 4, 500_000
#: A sparse matrix is factored if m·n·min(m, n) is under this, which takes some seconds. Beyond it, iterating is faster.
_DENSE_WORK = 3e10

Factors = Callable[[Data, Method], SpectralForm]


def is_matrix_free(model: Model) -> bool:
    """Whether A is used only through its products or its structure. Raises if an option needs more than those."""
    A, (m, n) = model.A, model.A.shape
    if isinstance(A, np.ndarray):
        return False
    options = {
        "svd='full'": model.exact and not has_known_spectrum(model),
        "a penalty matrix": model.regularizer.L is not None,
        "bounds or constraints": model.constrained,
    }
    needing = [name for name, given in options.items() if given]
    fits = m * n <= checks.MAX_DENSE_ENTRIES or (sp.issparse(A) and is_tall(model, 1))
    if not needing:
        return is_operator(A) or not fits or float(m) * n * min(m, n) > _DENSE_WORK
    if not fits:
        raise ValueError(
            f"for {needing[0]}, A must be factored, but with shape {A.shape} it is too large to make dense"
        )
    if is_operator(A) and not model.exact:
        raise ValueError(f"an operator cannot honour {needing[0]}; add svd='full' to have its matrix formed")
    return False


def has_known_spectrum(model: Model) -> bool:
    A, regularizer = model.A, model.regularizer
    if model.noise.uniform is None or regularizer.S is not None:
        return False
    return (
        regularizer.is_plain if isinstance(A, Kronecker) else isinstance(A, Convolution) and A._eigenvalues is not None
    )


def is_tall(model: Model, sides: int) -> bool:
    (m, n), streams = model.A.shape, model.noise.root is None and not is_operator(model.A)
    fits = (n + sides) ** 2 <= checks.MAX_DENSE_ENTRIES
    return streams and fits and sides <= n and m >= _TALL_RATIO * (n + sides) and m * n >= _TALL_ENTRIES


def spectral_form(model: Model, data: Data, method: Method) -> SpectralForm:
    """The form for these data alone, which allows doing no more work than they need."""
    if is_matrix_free(model):
        return reusable_factors(model)(data, method)
    (m, n), B = model.A.shape, data.B
    if is_tall(model, B.shape[1]):
        scale = None if model.noise.scale is None else np.broadcast_to(model.noise.scale, m)
        A, B = np.hsplit(streamed_qr(model.A, B, scale), [n])
    else:
        A = model.noise.whiten(model.dense())
    # Constraints can draw on the directions that a low-rank factorization would drop.
    enough = None if model.constrained else partial(_dense.tail_is_harmless, B=B, size=data.size, method=method)
    found = _dense.factor(A, model.regularizer.prior(), model.observations, exact=model.exact, enough=enough)
    form = _dense_form(model, found, replace(data, B=B), method)
    return replace(form, route=form.route.replace("tall", "dask")) if data.is_reduced else form


def reusable_factors(model: Model) -> Factors:
    """Factors that serve any data."""
    if not is_matrix_free(model):
        found = _dense.factor(
            model.noise.whiten(model.dense()), model.regularizer.prior(), model.observations, exact=model.exact
        )
        return partial(_dense_form, model, found)
    if isinstance(model.A, Kronecker) and has_known_spectrum(model):
        return partial(_kronecker_form, model, KroneckerFactors.of(model.A))
    return partial(_stationary_form, model)


def _dense_form(model: Model, found: _dense.DenseFactors, data: Data, method: Method) -> SpectralForm:
    form, shape = found.form(data.B), model.regularizer.shape
    if not model.regularizer.auto:
        return form
    family = DenseFamily(form, shape)
    return best_prior(form, Family(family.spectrum, family.form), shape)


def _kronecker_form(model: Model, factors: KroneckerFactors, data: Data, method: Method) -> SpectralForm:
    return factors.form(model.noise.uniform or 1.0, data.B)


def _stationary_form(model: Model, data: Data, method: Method) -> SpectralForm:
    """By a transform or by iteration. Either way, a prior on the grid is a gain for each frequency."""
    A, regularizer, grid = model.A, model.regularizer, _krylov.grid_of(model)
    with_gain: Callable[[Array | None], SpectralForm] = partial(_krylov.krylov_form, model, data.B, data.size, method)
    if has_known_spectrum(model):
        real = "c" not in (A.dtype.kind, data.B.dtype.kind)
        with_gain = partial(convolution_form, A, model.noise.uniform or 1.0, grid.forward(data.B), real)
    plain = with_gain(grid.smoothing(regularizer.order) if regularizer.order else None)
    if not regularizer.auto:
        return plain

    def form(kernel: Kernel) -> SpectralForm:
        return with_gain(kernel.amplitude(grid.frequency2, len(grid.shape)))

    return best_prior(plain, Family(lambda kernel: form(kernel).spectrum, form), grid.shape)
