import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import regsolve as rs
from regsolve.inverse.noise._autoregression import coefficients, whitening_filter


def covariance(phi, m):
    """From the impulse response, with unit variance."""
    response = scipy.signal.lfilter([1], np.r_[1, -np.array(phi)], np.eye(1, 3000)[0])
    lagged = np.array([response[k:] @ response[: 3000 - k] for k in range(m)])
    return scipy.linalg.toeplitz(lagged / lagged[0])


def noisy(problem, phi, rng, level=0.05):
    m = len(problem.b)
    return problem.A @ problem.x + level * np.linalg.cholesky(covariance(phi, m)) @ rng.standard_normal(m)


@given(st.lists(st.floats(-0.7, 0.7), min_size=1, max_size=3))
def test_the_band_whitens_exactly(partial):
    W = whitening_filter(np.array(partial), np.ones(12, bool)).toarray()
    assert_allclose(W @ covariance(coefficients(partial), 12) @ W.T, np.eye(12), atol=1e-8)


def test_the_first_order_is_exact_across_gaps_and_series():
    observed = ~np.isin(range(12), [0, 3, 4, 10])
    W = whitening_filter(np.array([0.8]), observed, 2).toarray()[observed]
    assert_allclose(W @ np.kron(np.eye(2), covariance([0.8], 6)) @ W.T, np.eye(8), atol=1e-10)


@pytest.mark.parametrize("phi", [[0.8], [-0.6], [1.3, -0.7]])
def test_the_order_and_the_coefficients_are_found(rng, phi):
    problem = rs.gallery.gravity(300)
    b = noisy(problem, phi, rng)
    found, told = rs.solve(problem.A, b, noise="correlated"), rs.solve(problem.A, b, sigma=covariance(phi, 300))
    assert_allclose(found.ar_coefficients, phi, atol=0.1)
    assert np.linalg.norm(found.x - told.x) < 0.3 * np.linalg.norm(told.std)
    assert_allclose(found.noise_std, 0.05, rtol=0.25)


@pytest.mark.parametrize(
    "options", [{"penalty": 2}, {"lam": 0.3}, {"bounds": (0, None)}, {"sigma": np.r_[[1.0] * 140, np.inf, [1] * 9]}]
)
def test_the_answer_is_that_for_the_covariance_it_found(rng, options):
    problem = rs.gallery.phillips(150)
    b = noisy(problem, [0.7], rng)
    found = rs.solve(problem.A, b, noise="correlated", **options)
    kept = np.isfinite(options.get("sigma", np.ones(150)))
    C = covariance(found.ar_coefficients, 150)[np.ix_(kept, kept)]
    assert_allclose(found.x, rs.solve(problem.A[kept], b[kept], **options | {"sigma": C}).x, atol=1e-4)


def test_white_noise_is_left_white():
    problem = rs.gallery.gravity(100, noise=1e-2)
    found = rs.solve(problem.A, problem.b, noise="correlated")
    assert found.ar_coefficients.size == 0
    assert_allclose(found.x, rs.solve(problem.A, problem.b).x)


def test_the_default_points_to_the_correlated_model(rng):
    problem = rs.gallery.baart(200)
    with pytest.warns(rs.RegsolveWarning, match="not white.*noise='correlated'"):
        rs.solve(problem.A, noisy(problem, [0.8], rng))


def test_what_cannot_be_honoured():
    with pytest.raises(ValueError, match="needs A as a matrix"):
        rs.solve(rs.operators.Convolution([1, 2], 5000), np.ones(5000), noise="correlated")
    with pytest.raises(ValueError, match="already says how the rows are correlated"):
        rs.solve(np.eye(3), np.ones(3), noise="correlated", sigma=np.eye(3) + 1)
