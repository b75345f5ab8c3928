import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import multivariate_normal

import regsolve as rs
from regsolve.spectral import _gml, _gml_kernels
from regsolve.spectral._spectrum import Spectrum


def test_kernels_against_mpmath(rng):
    log_s, counts, energy = -np.arange(8.0), rng.uniform(1, 2, 8), rng.random(8)

    def score(u, a):
        w = [1 / (1 + mpmath.exp(a * (entry - u))) for entry in log_s]
        return mpmath.log(mpmath.fdot(energy, w) + 0.3) - mpmath.fdot(counts, map(mpmath.log, w)) / 20

    arguments = log_s, counts, energy, 0.3, 20.0, -3.3, 2.7
    with mpmath.workdps(40):
        orders = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)
        expected = [float(mpmath.diff(score, (-3.3, 2.7), order)) for order in orders]
    assert_allclose([_gml_kernels.score(*arguments), *_gml_kernels.derivatives(*arguments)], expected, rtol=1e-12)


def test_the_estimates_maximize_the_dense_gaussian_likelihood(rng):
    A = rng.standard_normal((40, 15)) * np.logspace(0, -3, 15)
    b = A @ A.T @ rng.standard_normal(40) + 0.01 * rng.standard_normal(40)
    U, s, _ = np.linalg.svd(A, full_matrices=False)

    def misfit(theta):
        sigma, tau, p = np.exp(theta[0]), np.exp(theta[1]), theta[2]
        return -multivariate_normal(cov=sigma**2 * np.eye(40) + tau**2 * (U * s ** (2 * p + 2)) @ U.T).logpdf(b)

    best = minimize(misfit, [-4, 0, 1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9}).x
    solution = rs.solve(A, b)
    assert_allclose(
        [solution.noise_std, solution.delta, solution.p], [*np.exp([best[0], best[0] - best[1]]), best[2]], rtol=1e-4
    )


@given(st.sampled_from(["shaw", "blur", "heat", "laplace"]), st.integers(1, 7), st.integers(0, 1000))
def test_no_point_of_a_fine_grid_scores_noticeably_better(name, digits, seed):
    problem = rs.gallery.PROBLEMS[name](90, noise=10.0**-digits, seed=seed)
    solution = rs.solve(problem.A, problem.b)
    found = solution.score_grid([solution.lam], [solution.p]).iloc[0, 0]
    assert 90 * (found - solution.score_grid().to_numpy().min()) < 0.5
    assert_allclose(solution.score_grid(delta=[solution.delta], p=[solution.p]).iloc[0, 0], found)


def test_binning_a_long_spectrum_barely_moves_the_fit(rng):
    s = np.logspace(0, -8, 100_000)
    spectrum = Spectrum(
        s=s,
        energy=(s**3 + 1e-10) * rng.standard_normal((1, len(s))) ** 2,
        rest=np.zeros(1),
        rows=len(s),
        counts=np.ones(len(s)),
    )
    whole, binned = _gml.fit(spectrum.select(slice(1)), 0.5), _gml.fit(spectrum.binned())
    assert_allclose(binned.p, 0.5, atol=0.01)
    assert_allclose(_gml.fit(spectrum.binned(), 0.5).lam, whole.lam, rtol=1e-4)


def test_general_form_minimizes_its_stated_score(rng):
    signal, noise, weights = np.r_[np.logspace(2, -6, 40), 0, 0], rng.uniform(0.5, 2, 42), rng.uniform(0.5, 2, 42)
    noise[0] = 0
    c2 = (1e-3 * noise + 4 * signal) * rng.standard_normal(42) ** 2

    def score(log_t):
        v = signal + np.exp(log_t) * noise
        return np.log(np.average(c2 / v, weights=weights)) + np.average(np.log(v), weights=weights)

    best, fit = minimize_scalar(score, (-12, -8, -2), tol=1e-10), rs.gml(c2, signal, noise, weights)
    assert_allclose([fit.t, fit.score, fit.sigma**2 / fit.tau**2], [np.exp(best.x), best.fun, fit.t], rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_general_form_recovers_exact_expectations(scale):
    signal = np.logspace(0, -9, 50)
    fit = rs.gml(scale**2 * (1e-6 + 9 * signal), signal / scale)
    assert_allclose([fit.sigma, fit.tau], [1e-3 * scale, 3 * scale**1.5], rtol=1e-7)


def test_general_form_reports_what_it_cannot_tell():
    with pytest.warns(rs.RegsolveWarning, match="edge"):
        rs.gml([1, 2, 3], [1, 1, 1])
    with pytest.raises(ValueError, match=r"c2\[1\] is negative"):
        rs.gml([1, -2, 3], [1, 1, 1])
