"""`fit` under the models of the noise."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize
from scipy.signal import lfilter

import regsolve as rs

T = np.linspace(0, 5, 200)


def decay(x):
    return x[0] * np.exp(-x[1] * T) + x[2]


def decay_jacobian(x):
    return np.c_[np.exp(-x[1] * T), -T * x[0] * np.exp(-x[1] * T), np.ones(len(T))]


def test_outliers_are_discounted(rng):
    b, rows = decay([3, 0.7, 1]) + 0.01 * rng.standard_normal(200), [3, 50, 120]
    clean = rs.fit(decay, b, [1, 1, 0])
    b[rows] += 1e4, -5, 2
    found = rs.fit(decay, b, [1, 1, 0], noise="robust")
    assert np.all(abs(found.x - clean.x) < clean.std)
    np.testing.assert_allclose(found.std, clean.std, rtol=0.1)
    assert np.flatnonzero(found.outliers).tolist() == rows
    b[3] -= 1e4
    with pytest.warns(rs.RegsolveWarning, match="use noise='robust'"):
        rs.fit(decay, b, [1, 1, 0])


def test_correlated_noise_gets_the_error_bars_of_its_covariance(rng):
    b = decay([3, 0.7, 1]) + 0.01 * lfilter([1], [1, -0.8], rng.standard_normal(200))
    found = rs.fit(decay, b, [1, 1, 0], noise="correlated")
    (rho,) = found.ar_coefficients
    known = rs.fit(decay, b, [1, 1, 0], sigma=rho ** abs(np.subtract.outer(range(200), range(200))))
    assert rho == pytest.approx(0.8, abs=0.12)
    np.testing.assert_allclose(found.x, known.x, rtol=1e-6)
    np.testing.assert_allclose(found.std, known.std, rtol=1e-4)


@pytest.mark.parametrize("truth", [[300, 0.7, 10], [3, 1.5, 0.1]])
@pytest.mark.parametrize("jac", [None, decay_jacobian])
def test_counts_maximize_poissons_likelihood(rng, truth, jac):
    b = rng.poisson(decay(truth))
    found = rs.fit(decay, b, [1, 1, 1], jac=jac, noise="poisson")
    options = {"xatol": 1e-9, "fatol": 1e-12}
    peer = minimize(lambda x: np.sum(decay(x) - b * np.log(decay(x))), truth, method="Nelder-Mead", options=options)
    np.testing.assert_allclose(found.x, peer.x, rtol=1e-5)
    J = decay_jacobian(found.x) / np.sqrt(decay(found.x))[:, None]
    np.testing.assert_allclose(found.covariance(), np.linalg.inv(J.T @ J), rtol=1e-5)


def test_the_profile_of_few_counts_is_poissons():
    found = rs.fit(lambda x: np.full(4, x[0]), [0, 2, 1, 0], [1], noise="poisson")

    def excess(mean):
        return 2 * (4 * mean - 3 - 3 * np.log(4 * mean / 3)) - 1.959964**2

    expected = [brentq(excess, 1e-3, 0.75), brentq(excess, 0.75, 9)]
    np.testing.assert_allclose(np.ravel(found.interval(profile=True)), expected, rtol=1e-3)


def test_counts_with_a_gain_are_reported(rng):
    with pytest.warns(rs.RegsolveWarning, match="scatter more than Poisson"):
        found = rs.fit(decay, 9 * rng.poisson(decay([300, 0.7, 10])), [1e3, 1, 1], noise="poisson")
    assert found.noise_std == pytest.approx(3, rel=0.15)


def test_a_model_that_cannot_give_the_counts_is_an_error(rng):
    with pytest.raises(ValueError, match="predicts a count of"):
        rs.fit(lambda x: x[0] * T, rng.poisson(5 + T), [1], noise="poisson")
