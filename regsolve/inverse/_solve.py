"""`solve` and `factorize`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from regsolve import _checks as checks
from regsolve._errors import emit
from regsolve.inverse import _routes
from regsolve.inverse._estimate import Estimate, checked_estimate
from regsolve.inverse._form import SpectralForm
from regsolve.inverse._model import Data, Model
from regsolve.inverse._solution import Solution, package
from regsolve.linalg._svd import column_norms
from regsolve.spectral import _gml
from regsolve.spectral._choose import Method
from regsolve.spectral._filters import Filter

if TYPE_CHECKING:
    import pandas as pd


def solve(
    A: Any,
    b: Any,
    *,
    lam: float | None = None,
    delta: float | None = None,
    p: float | None = None,
    filter: str | Filter = "tikhonov",
    rule: str = "gml",
    sigma: Any = None,
    penalty: Any = None,
    smoothing: Any = None,
    shape: int | tuple[int, ...] | None = None,
    center: Any = None,
    svd: str = "auto",
) -> Solution:
    """Solve Ax ≈ b for noisy b, with the regularization chosen from the data.

    The component of b along each singular value σ is multiplied by σ^(2p+2) / (σ^(2p+2) + Δ²), Δ = lam^(p+1). With
    p = 0 that minimizes ‖Ax − b‖² + lam²‖L(x − center)‖².

    Parameters
    ----------
    A : (m, n) array_like, DataFrame or sparse matrix
        Real or complex.
    b : (m,) or (m, k) array_like, Series or DataFrame
        Each column gets its own parameters. If A and b both have labels, their rows are matched by label.
    lam, delta : float, optional
        Fix the regularization, in the units of a singular value or as the noise ratio Δ.
    p : float, optional
        The smoothness. It is estimated by default; with `lam`, `delta`, a smoothing matrix, or another rule or filter,
        it is 0 unless given.
    filter : {"tikhonov", "iterated", "tsvd"} or an object from `regsolve.filters`
    rule : {"gml", "gcv", "lcurve", "discrepancy", "quasi-optimality", "upre"}
        How lam is chosen. "discrepancy" and "upre" need `sigma`.
    sigma : float, (m,) or (m, m) array_like, optional
        The standard deviation of b's entries, or their covariance. Only "discrepancy" and "upre" rely on its scale.
    penalty : int or (l, n) matrix, optional
        L, or the order of the differences to penalize on the grid `shape`.
    smoothing : "auto" or (n, q) matrix, optional
        S in x = center + Sw, or "auto" to choose a smoothness prior for unknowns on a grid.
    shape : tuple of int, optional
        The grid of the unknowns, in C order. x comes back in this shape.
    center : float or (n,) array_like, optional
        What x is pulled towards; 0 by default.
    svd : {"auto", "full"}
        "full" rules out the low-rank and iterative approximations.

    Returns
    -------
    Solution

    Warns
    -----
    RegsolveWarning
        For each entry of the solution's `warnings`.

    Examples
    --------
    >>> from regsolve import gallery
    >>> problem = gallery.gravity(100, noise=1e-3)
    >>> solution = solve(problem.A, problem.b)
    >>> bool(np.linalg.norm(solution.x - problem.x) < 0.03 * np.linalg.norm(problem.x))
    True
    """
    method = Method.parse(lam, delta, p, filter, rule, has_sigma=sigma is not None)
    model = Model.parse(A, sigma=sigma, penalty=penalty, smoothing=smoothing, shape=shape, center=center, svd=svd)
    method, data = _suited(method, model), model.data(b)
    return _finish(model, data, _routes.spectral_form(model, data, method), method)


def factorize(
    A: Any,
    *,
    sigma: Any = None,
    penalty: Any = None,
    smoothing: Any = None,
    shape: int | tuple[int, ...] | None = None,
    center: Any = None,
    svd: str = "auto",
) -> "Factorization":
    """Factor A once, to solve for many b or parameters at the cost of a few matrix-vector products each.

    The arguments are those of `solve`. A matrix is copied, so changing it afterwards changes nothing.

    Examples
    --------
    >>> factors = factorize([[1, 0], [0, 0.1], [0, 0]])
    >>> factors.solve([1, 1, 0], lam=0.1).x.round(2)
    array([0.99, 5.  ])
    """
    model = Model.parse(A, sigma=sigma, penalty=penalty, smoothing=smoothing, shape=shape, center=center, svd=svd)
    return Factorization(replace(model, A=model.A.copy()) if isinstance(model.A, np.ndarray) else model)


class Factorization:
    """The factors of a matrix, from `factorize`."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._form = _routes.reusable_factors(model)

    def __repr__(self) -> str:
        return f"Factorization(shape={self._model.A.shape})"

    def solve(
        self,
        b: Any,
        *,
        lam: float | None = None,
        delta: float | None = None,
        p: float | None = None,
        filter: str | Filter = "tikhonov",
        rule: str = "gml",
    ) -> Solution:
        """As `regsolve.solve`, on these factors."""
        model = self._model
        method = _suited(Method.parse(lam, delta, p, filter, rule, has_sigma=model.noise.given), model)
        data = model.data(b)
        return _finish(model, data, self._form(data, method), method)

    def path(
        self, b: Any, lams: ArrayLike | None = None, *, p: float = 0.0, filter: str | Filter = "tikhonov"
    ) -> "pd.DataFrame":
        """A row for each of `lams`, by default 50 across the spectrum, for a single right-hand side.

        The columns are ``lam``, ``delta``, ``residual_norm``, ``solution_norm`` (which is ‖L(x − center)‖),
        ``dof``, the ``gcv`` and ``gml`` scores, and ``x``, which holds each solution.
        """
        import pandas as pd

        model, data = self._model, self._model.data(b)
        if len(data.size) != 1:
            raise ValueError(f"path takes one right-hand side, but b has {len(data.size)}")
        values = None if lams is None else checks.vector("lams", lams)
        if values is not None and values.min() < 0:
            raise ValueError(f"lams[{values.argmin()}] is {values.min():g}; lams must be non-negative")
        method = Method.parse(0.0 if values is None else values.min(), None, p or None, filter, "gml", has_sigma=False)
        form = _smoothed(model, data, self._form(data, method if values is not None else Method()), method)
        if values is None:
            values = np.geomspace(form.s.min(initial=form.unit), form.unit, 50)
        rows = []
        for lam in values:
            at = replace(method, lam=lam)
            estimate = Estimate.filtered(form, at, form.choose(at, data.size))
            solution, freedom = package(model, data, estimate, None), form.rows + form.free - estimate.dof[0]
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                score = _gml.score_table(form.spectrum, np.log(estimate.choice.lam), estimate.choice.p)[0, 0]
                gcv = (form.rows + form.free) * (np.sqrt(estimate.residual2[0]) * data.size[0] / freedom) ** 2
            rows.append(
                {
                    "lam": lam,
                    "delta": np.ravel(solution.delta)[0],
                    "residual_norm": np.ravel(solution.residual_norm)[0],
                    "solution_norm": column_norms(estimate.factors[0] / form.s * form.C[:, 0]) * data.size[0],
                    "dof": estimate.dof[0],
                    "gcv": gcv,
                    "gml": score + 2 * np.log(data.size[0]) if lam else np.nan,
                    "x": solution.x,
                }
            )
        return pd.DataFrame(rows)


def _suited(method: Method, model: Model) -> Method:
    """A smoothing matrix states the prior in full, so no smoothness is estimated on top of it."""
    return replace(method, p=method.p or 0.0) if model.regularizer.S is not None else method


def _smoothed(model: Model, data: Data, form: SpectralForm, method: Method) -> SpectralForm:
    return form


def _finish(model: Model, data: Data, form: SpectralForm, method: Method) -> Solution:
    solution = package(model, data, *checked_estimate(model, data, form, method))
    emit(solution.warnings)
    return solution
