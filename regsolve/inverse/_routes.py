"""Which route takes a model to its spectral form."""

from collections.abc import Callable
from functools import partial

import numpy as np

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.inverse import _dense
from regsolve.inverse._form import SpectralForm
from regsolve.inverse._model import Data, Model
from regsolve.linalg._tall import streamed_qr
from regsolve.spectral._choose import Method

#: [A B] is streamed when it is this many times taller than wide, and has at least so many entries.
_TALL_RATIO, _TALL_ENTRIES = 4, 500_000

Factors = Callable[[Data, Method], SpectralForm]


def spectral_form(model: Model, data: Data, method: Method, *, exact: bool = False) -> SpectralForm:
    """The form for these data alone, which allows doing no more work than they need."""
    (m, n), B = model.A.shape, data.B
    if is_tall(model, B.shape[1]):
        scale = None if model.noise.scale is None else np.broadcast_to(model.noise.scale, m)
        A, B = np.hsplit(streamed_qr(model.A, B, scale), [n])
    else:
        A = _whitened(model)
    enough = None if exact else partial(_dense.tail_is_harmless, B=B, size=data.size, method=method)
    return _dense.factor(A, model.regularizer.prior(), m, exact=model.exact, enough=enough).form(B)


def reusable_factors(model: Model) -> Factors:
    """Factors that serve any data."""
    found = _dense.factor(_whitened(model), model.regularizer.prior(), model.A.shape[0], exact=model.exact)
    return partial(_form_from, found)


def _form_from(found: _dense.DenseFactors, data: Data, method: Method) -> SpectralForm:
    return found.form(data.B)


def is_tall(model: Model, sides: int) -> bool:
    m, n = model.A.shape
    fits = (n + sides) ** 2 <= checks.MAX_DENSE_ENTRIES
    return (
        fits and sides <= n and m >= _TALL_RATIO * (n + sides) and m * n >= _TALL_ENTRIES and model.noise.root is None
    )


def _whitened(model: Model) -> Array:
    return model.noise.whiten(checks.floating(checks.densify("A", model.A)))
