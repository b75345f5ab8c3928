"""`factorize`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from regsolve import _checks as checks
from regsolve.inverse._input import Setup
from regsolve.inverse._problem import Problem
from regsolve.inverse._solution import Solution
from regsolve.inverse._solve import solve_and_report
from regsolve.inverse.core._gaussian import NO_FACTORS, KeptFactors
from regsolve.inverse.core._linear import linear_estimate
from regsolve.inverse.operators._products import is_operator
from regsolve.inverse.routes._dispatch import spectral_form
from regsolve.linalg._svd import column_norms
from regsolve.spectral import _gml
from regsolve.spectral._choose import Method
from regsolve.spectral._filters import Filter

if TYPE_CHECKING:
    import pandas as pd

#: A path has so many points unless the caller gives them.
_PATH_POINTS = 50


def factorize(
    A: Any,
    *,
    sigma: Any = None,
    penalty: Any = None,
    smoothing: Any = None,
    shape: int | tuple[int, ...] | None = None,
    center: Any = None,
    unpenalized: Any = None,
    grid: Any = None,
    real: bool = False,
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
    setup = Setup.parse(
        A,
        sigma=sigma,
        penalty=penalty,
        smoothing=smoothing,
        shape=shape,
        center=center,
        unpenalized=unpenalized,
        grid=grid,
        real=real,
        svd=svd,
    )
    model = setup.model
    if checks.is_dask(model.A):
        raise ValueError(
            "the factors of a Dask array cannot be kept for later data; give solve all right-hand sides at once"
        )
    return Factorization(setup if is_operator(model.A) else replace(setup, model=replace(model, A=model.A.copy())))


class Factorization:
    """The factors of a matrix, from `factorize`."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._factors = KeptFactors.of(setup.model)

    def __repr__(self) -> str:
        return f"Factorization(shape={int(np.prod(self._setup.layout.b_shape)), self._setup.unknowns.size})"

    def _factors_for(self, problem: Problem) -> KeptFactors:
        """The factors do not serve if the problem asks for a real x that `factorize` was not told of."""
        return self._factors if problem.model is self._setup.model else NO_FACTORS

    def solve(
        self,
        b: Any,
        *,
        lam: float | None = None,
        delta: float | None = None,
        p: float | None = None,
        filter: str | Filter = "tikhonov",
        rule: str = "gml",
        noise: str = "white",
        bounds: Any = None,
        constraints: Any = (),
    ) -> Solution:
        """As `regsolve.solve`, on these factors. Gaps, and noise that is not white, need new factors."""
        method = Method.parse(
            lam, delta, p, filter, rule, has_sigma=self._setup.model.whitening.is_stated or noise == "poisson"
        )
        problem, layout = self._setup.noisy_problem(b, method, bounds, constraints, noise)
        return solve_and_report(problem, layout, kept=self._factors_for(problem))

    def path(
        self, b: Any, lams: ArrayLike | None = None, *, p: float = 0.0, filter: str | Filter = "tikhonov"
    ) -> "pd.DataFrame":
        """A row for each of `lams`, by default 50 across the spectrum, for a single right-hand side.

        The columns are ``lam``, ``delta``, ``residual_norm``, ``solution_norm`` (which is ‖L(x − center)‖),
        ``dof``, the ``gcv`` and ``gml`` scores, and ``x``, which holds each solution.
        """
        import pandas as pd

        prior = self._setup.model.prior
        if prior.sparse_order is not None:
            raise ValueError("path follows a filter, which a sparse prior is not; call solve for each lam")
        problem, layout = self._setup.problem(b, Method())
        if problem.sides != 1:
            raise ValueError(f"path takes one right-hand side, but b has {problem.sides}")
        values = None if lams is None else checks.vector("lams", lams)
        if values is not None and values.min() < 0:
            raise ValueError(f"lams[{values.argmin()}] is {values.min():g}; lams must be non-negative")
        method = Method.parse(0.0 if values is None else values.min(), None, p or None, filter, "gml", has_sigma=False)
        # An iteration must go far enough for the least lam.
        least = problem if values is None or prior.auto else replace(problem, method=method)
        form = replace(spectral_form(least, self._factors_for(problem).own), selection=None)
        if values is None:
            values = np.geomspace(form.s.min(initial=form.unit), form.unit, _PATH_POINTS)
        rows, size, m = [], problem.data.size[0], problem.model.observations
        for lam in values:
            estimate = linear_estimate(replace(problem, method=replace(method, lam=lam)), form)
            fit = estimate.posterior.filtered(0)[0]
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                score = _gml.score_table(form.spectrum, np.log(fit.lam), fit.p)[0, 0]
                rows.append(
                    {
                        "lam": lam,
                        "delta": lam ** (fit.p[0] + 1),
                        "residual_norm": estimate.residual_norm[0],
                        "solution_norm": column_norms(fit.factors[0] / form.s * form.C[:, 0]) * size,
                        "dof": estimate.dof[0],
                        "gcv": m * (estimate.residual_norm[0] / (m - estimate.dof[0])) ** 2,
                        "gml": score + 2 * np.log(size) if lam else np.nan,
                        "x": layout.like_x(estimate.X),
                    }
                )
        return pd.DataFrame(rows)
