"""A scikit-learn regressor that tunes itself. It needs the extra "sklearn"."""

from dataclasses import replace
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._errors import emit, import_extra
from regsolve._storage import restore, state_of
from regsolve._types import Array
from regsolve.inverse._input import Setup
from regsolve.inverse._solution import warnings_of
from regsolve.inverse.core._inner import inner_solve
from regsolve.spectral._choose import Method

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["RegularizedRegressor"]


class RegularizedRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear regression with the regularization chosen from the data, as `regsolve.solve` does it.

    Parameters
    ----------
    lam : float, optional
        Fix the regularization; with p = 0, ``lam**2`` is Ridge's `alpha`.
    p : float or None
        0 is ridge regression. None estimates it, which suits features that are samples of a curve.
    rule : {"gml", "gcv", "lcurve", "quasi-optimality"}
    fit_intercept : bool
        The intercept is not penalized.

    Attributes
    ----------
    coef_, intercept_
        As in Ridge.
    lam_, p_, noise_std_, dof_
        For each target.

    Examples
    --------
    >>> RegularizedRegressor(lam=0).fit([[0], [1], [2]], [1, 3, 5]).predict([[3]]).round(12)
    array([7.])
    """

    def __init__(
        self, lam: float | None = None, p: float | None = 0.0, rule: str = "gml", fit_intercept: bool = True
    ) -> None:
        self.lam, self.p, self.rule, self.fit_intercept = lam, p, rule, fit_intercept

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | state_of(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore(self, state)
        super().__setstate__(dict(vars(self)))  # scikit-learn checks its own version.
        self.__dict__.pop("_sklearn_version", None)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "RegularizedRegressor":
        """A sample weight counts as that many repetitions of its row. Weights with a mean under 1 are only relative."""
        checks.choice("rule", self.rule, ("gml", "gcv", "lcurve", "quasi-optimality"))
        checks.flag("fit_intercept", self.fit_intercept)
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=float, multi_output=True, y_numeric=True)
        weights = np.ones(len(y)) if sample_weight is None else _weights(sample_weight, len(y))
        worth = min(weights[weights > 0].mean(), 1.0)  # The weight of one observation.
        weights, lam = weights / worth, None if self.lam is None else checks.scalar("lam", self.lam) / worth**0.5
        X, Y = checks.densify("X", X), checks.densify("y", y).reshape(len(y), -1).astype(float)
        self._mean = weights @ X / weights.sum() * self.fit_intercept
        level, root = weights @ Y / weights.sum() * self.fit_intercept, np.sqrt(weights)[:, None]
        self._observations = float(weights.sum())
        method = Method.parse(lam, None, self.p, "tikhonov", self.rule, has_sigma=False)
        problem, layout = Setup.parse(root * (X - self._mean)).problem(root * (Y - level), method)
        found = inner_solve(problem.with_model(observations=self._observations - self.fit_intercept))
        emit(warnings_of(found, replace(layout, unknowns=getattr(self, "feature_names_in_", None))))
        self._posterior, self._noise_std = found.posterior, found.noise_std
        pick = 0 if y.ndim == 1 else slice(None)
        self.coef_, self.intercept_ = found.X.T[pick], (level - self._mean @ found.X)[pick]
        self.lam_, self.p_, self.noise_std_ = found.lam[pick] * worth**0.5, found.p[pick], found.noise_std[pick]
        self.dof_ = found.dof[pick] + self.fit_intercept
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictions, and with `return_std` the standard deviation of a new observation, noise included."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=float, reset=False)
        mean = X @ self.coef_.T + self.intercept_
        if not return_std:
            return mean
        spread = self._posterior.std_of(checks.densify("X", X) - self._mean)
        std = np.hypot(spread, self._noise_std * np.sqrt(1 + self.fit_intercept / self._observations))
        return mean, std.reshape(mean.shape)


def _weights(sample_weight: Any, n: int) -> Array:
    weights = checks.vector("sample_weight", sample_weight, n, broadcast=np.isscalar(sample_weight))
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must be non-negative, and the weights cannot all be zero")
    return weights
