"""`solve` and `factorize`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from regsolve import _checks as checks
from regsolve._errors import emit
from regsolve._labels import align, labels_of
from regsolve._types import EPS, Array
from regsolve.inverse import _routes
from regsolve.inverse._constrained import constrained, parse_region
from regsolve.inverse._distributed import with_data
from regsolve.inverse._estimate import Estimate, checked_estimate, examined_residual
from regsolve.inverse._form import SpectralForm
from regsolve.inverse._model import Data, Model
from regsolve.inverse._smoothness import POWER
from regsolve.inverse._solution import Solution, package
from regsolve.linalg._svd import column_norms
from regsolve.optimize.qp._problem import QP
from regsolve.spectral import _gml
from regsolve.spectral._choose import Method
from regsolve.spectral._filters import Filter

if TYPE_CHECKING:
    import pandas as pd

_POORLY_SCALED = (
    "the columns of A differ so much in size that a direction may have been dropped as rounding error; "
    "scale them, or use lstsq, whose rank does not depend on their units"
)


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
    bounds: Any = None,
    constraints: Any = (),
    svd: str = "auto",
    progress: bool = False,
) -> Solution:
    """Solve Ax ≈ b for noisy b, with the regularization chosen from the data.

    The component of b along each singular value σ is multiplied by σ^(2p+2) / (σ^(2p+2) + Δ²), Δ = lam^(p+1). With
    p = 0 that minimizes ‖Ax − b‖² + lam²‖L(x − center)‖².

    Parameters
    ----------
    A : (m, n) array_like, DataFrame, sparse matrix, linear operator or Dask array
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
        L, or the order of the differences to penalize on the grid `shape`. On an operator the differences wrap around
        or reflect at the edges, so that only a constant goes unpenalized.
    smoothing : "auto" or (n, q) matrix, optional
        S in x = center + Sw, or "auto" to choose a smoothness prior for unknowns on a grid.
    shape : tuple of int, optional
        The grid of the unknowns, in C order. x comes back in this shape.
    center : float or (n,) array_like, optional
        What x is pulled towards; 0 by default.
    bounds : (lb, ub), a (low, high) pair for each unknown, or scipy Bounds, optional
    constraints : one or a list of scipy LinearConstraint, optional
        lam is then chosen with the active bounds and constraints taken into account. ``lam=0`` is constrained
        least squares.
    svd : {"auto", "full"}
        "full" rules out the low-rank and iterative approximations.
    progress : bool
        Print the steps of the iterative route to standard error.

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
    if not checks.is_pandas(A):
        sigma = align("sigma", align("sigma", sigma, labels_of(b, 0), "b"), labels_of(b, 0), "b", axis=1)
    model = Model.parse(A, sigma=sigma, penalty=penalty, smoothing=smoothing, shape=shape, center=center, svd=svd)
    method, region = _suited(method, model), parse_region(bounds, constraints, model, method)
    model, data = with_data(replace(model, constrained=region is not None, progress=bool(progress)), b)
    return _finish(model, data, _routes.spectral_form(model, data, method), method, region)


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
    if checks.is_dask(model.A):
        raise ValueError(
            "the factors of a Dask array cannot be kept for later data; give solve all right-hand sides at once"
        )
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
        bounds: Any = None,
        constraints: Any = (),
    ) -> Solution:
        """As `regsolve.solve`, on these factors."""
        model = self._model
        method = _suited(Method.parse(lam, delta, p, filter, rule, has_sigma=model.noise.given), model)
        data, region = model.data(b), parse_region(bounds, constraints, model, method)
        if region is not None and _routes.is_matrix_free(model):
            raise ValueError("these factors cannot honour bounds or constraints; factorize the matrix with svd='full'")
        return _finish(model, data, self._form(data, method), method, region)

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
        form = self._form(data, Method() if values is None or model.regularizer.auto else method)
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


def solve_counted(A: Array, B: Array, observations: float, method: Method) -> Solution:
    """For rows in no particular order that stand for another number of observations, as centred or weighted ones do."""
    model = replace(Model.parse(A), observations=observations)
    data = replace(model.data(B), is_reduced=True)
    return _finish(model, data, _routes.spectral_form(model, data, method), method, None)


def _suited(method: Method, model: Model) -> Method:
    """A smoothing matrix states the prior in full, so no smoothness is estimated on top of it."""
    if model.regularizer.auto and (method.lam is not None or method.p):
        raise ValueError(
            "smoothing='auto' chooses the prior, on which the meaning of lam, delta and p depends; drop those"
        )
    return replace(method, p=method.p or 0.0) if model.regularizer.S is not None else method


def _scaling_hides_a_direction(model: Model, form: SpectralForm) -> bool:
    if not isinstance(model.A, np.ndarray) or not model.regularizer.is_plain or len(form.s) == min(model.A.shape):
        return False
    sizes = np.maximum(abs(model.A.max(axis=0)), abs(model.A.min(axis=0))).astype(float)
    return bool(np.any((sizes > 0) & (sizes < np.sqrt(EPS) * sizes.max())))


def _finish(model: Model, data: Data, form: SpectralForm, method: Method, region: QP | None) -> Solution:
    if form.smoothing not in (None, POWER):
        method = replace(method, p=0.0)
    estimate, residual = checked_estimate(model, data, form, method)
    if region is not None:
        estimate = constrained(model, data, estimate, region)
        residual = examined_residual(model, data, estimate)
    elif method.lam == 0 and _scaling_hides_a_direction(model, form):
        estimate.choice.doubts[_POORLY_SCALED] = np.ones(len(data.size), bool)
    solution = package(model, data, estimate, residual)
    emit(solution.warnings)
    return solution
