import numpy as np
import pytest
from numpy.testing import assert_allclose

pytest.importorskip("sklearn")
from sklearn.datasets import load_diabetes
from sklearn.linear_model import BayesianRidge, Ridge, RidgeCV
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from regsolve.estimators import RegularizedRegressor

X, y = load_diabetes(return_X_y=True)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_own_checks():
    assert {check["status"] for check in check_estimator(RegularizedRegressor())} <= {"passed", "skipped"}


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("scale", [0.01, 3])
def test_a_given_lam_is_ridge(rng, fit_intercept, scale):
    weights, Y = scale * rng.random(len(y)), np.c_[y, np.log(y)]
    ours = RegularizedRegressor(0.3, fit_intercept=fit_intercept).fit(X + 1, Y, weights)
    ridge = Ridge(0.09, fit_intercept=fit_intercept).fit(X + 1, Y, weights)
    assert_allclose(ours.coef_, ridge.coef_, rtol=1e-6)
    assert_allclose(ours.predict(X), ridge.predict(X), rtol=1e-6)


def test_it_is_bayesian_ridge_without_hyperpriors():
    ours = RegularizedRegressor().fit(X, y)
    peer = BayesianRidge(tol=1e-9, alpha_1=0, alpha_2=0, lambda_1=0, lambda_2=0).fit(X, y)
    assert_allclose(ours.predict(X, return_std=True), peer.predict(X, return_std=True), rtol=5e-3)


def test_in_a_pipeline_it_predicts_as_well_as_ridge_cv():
    ours, peer = (
        cross_val_score(make_pipeline(StandardScaler(), model), X, y).mean()
        for model in (RegularizedRegressor(), RidgeCV())
    )
    assert ours > peer - 0.005


def test_exact_data_in_large_units():
    assert_allclose(RegularizedRegressor(fit_intercept=False).fit([[1, 1], [1, 2]], [2e6, 3e6]).coef_, [1e6, 1e6])
