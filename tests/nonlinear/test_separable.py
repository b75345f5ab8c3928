"""`fit_separable`."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, minimize
from scipy.signal import lfilter

import regsolve as rs

T = np.linspace(0, 4, 120)
NOISE = 0.003 * np.random.default_rng(0).standard_normal((3, 120))
S = np.linspace(0, 1, 40)


def decays(rates):
    return np.exp(-np.outer(T, rates))


def blur(width):
    return np.exp(-0.5 * ((np.linspace(0, 1, 120)[:, None] - S) / width[0]) ** 2)


B = decays([1, 4]) @ [1, 2] + NOISE[0]


def test_variable_projection_matches_the_joint_fit():
    found = rs.fit_separable(decays, B, [0.3, 9], lam=0)
    joint = rs.fit(lambda x: decays(x[:2]) @ x[2:], B, [1, 4, 1, 2])
    np.testing.assert_allclose(np.r_[found.theta, found.x], joint.x, rtol=1e-6)
    np.testing.assert_allclose(found.theta_covariance(), joint.covariance()[:2, :2], rtol=1e-2)
    np.testing.assert_allclose(found.covariance(), joint.covariance()[2:, 2:], rtol=1e-2)
    np.testing.assert_allclose(found.interval(), np.array(joint.interval())[:, 2:], rtol=1e-4)
    np.testing.assert_allclose(
        found.theta_interval(profile=True), np.array(joint.interval(profile=True))[:, :2], rtol=1e-5
    )
    assert (found.dof, found.noise_std) == pytest.approx((4, joint.noise_std))
    assert np.all(found.std > 2 * found.solution.std)


@pytest.mark.parametrize("start", [[1, 1, 1], [0.1, 0.2, 90], [9, 30, 50], [0, 0, 0]])
def test_three_exponentials_from_poor_starts(start):
    b = decays([1, 3, 9]) @ [1, 2, 1.5] + NOISE[0] / 3
    found = rs.fit_separable(decays, b, start, theta_bounds=(0, np.inf), lam=0)
    assert found.residual_norm <= np.linalg.norm(NOISE[0] / 3)


@pytest.mark.parametrize("lam", [0, None])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_do_not_matter(lam, unit):
    plain, units = rs.fit_separable(decays, B, [0.3, 9], lam=lam), np.array([unit, 1 / unit])
    columns = units if lam == 0 else unit
    found = rs.fit_separable(lambda theta: decays(theta / units) * columns, B * unit, [0.3, 9] * units, lam=lam)
    np.testing.assert_allclose(found.theta / units, plain.theta, rtol=1e-5)
    np.testing.assert_allclose(found.theta_std / units, plain.theta_std, rtol=1e-3)
    np.testing.assert_allclose(found.std * columns / unit, plain.std, rtol=1e-3)


def test_columns_share_theta():
    b = pd.DataFrame(decays([1, 4]) @ [[1, 2, 0.5], [2, 1, 3]] + NOISE.T, columns=list("abc"))
    found = rs.fit_separable(lambda slow, fast: decays([slow, fast]), b, {"slow": 0.3, "fast": 9}, lam=0)
    joint = rs.fit(lambda x: decays(x[:2]) @ x[2:].reshape(2, 3), b, np.r_[1, 4, np.ones(6)])
    np.testing.assert_allclose(found.theta[["slow", "fast"]], joint.x[:2], rtol=1e-6)
    np.testing.assert_allclose(found.std[list("abc")], joint.std[2:].reshape(2, 3), rtol=0.05)

    # A column in other units has another noise, and must not decide theta alone.
    rescaled = rs.fit_separable(decays, b * [1, 1e6, 1e-3], [0.3, 9], lam=0)
    assert np.all(abs(rescaled.theta - joint.x[:2]) < 0.3 * joint.std[:2])
    np.testing.assert_allclose(rescaled.theta_std, joint.std[:2], rtol=0.1)


def test_theta_maximizes_the_marginal_likelihood(rng):
    b = blur([0.04]) @ rng.standard_normal(40) + 10 * NOISE[0]

    def score(width, log_lam):
        C = np.eye(120) + blur([width]) @ blur([width]).T / np.exp(2 * log_lam)
        return 120 * np.log(b @ np.linalg.solve(C, b)) + np.linalg.slogdet(C)[1]

    found = rs.fit_separable(blur, b, [0.08], p=0)
    best = minimize(lambda u: score(*u), [0.04, -3], method="Nelder-Mead", options={"xatol": 1e-7})
    assert abs(found.theta[0] - best.x[0]) < 0.01 * found.theta_std[0]
    for end in np.ravel(found.theta_interval(0.683, profile=True)):
        assert minimize(lambda u, end=end: score(end, u[0]), [-3]).fun - best.fun == pytest.approx(1, abs=0.05)
        assert abs(end - found.theta[0]) == pytest.approx(found.theta_std[0], rel=0.15)


def test_the_error_bars_of_x_cover_under_a_prior():
    inside = []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal(40)
        found = rs.fit_separable(blur, blur([0.025]) @ x + 0.01 * rng.standard_normal(120), [0.04], p=0)
        inside.append([np.mean(abs(found.x - x) < 1.96 * std) for std in (found.std, found.solution.std)])
    with_theta, without_theta = np.mean(inside, axis=0)
    assert without_theta < with_theta
    assert 0.9 < with_theta < 0.99


@pytest.mark.parametrize("lam", [0, None])
def test_a_constraint_on_x_can_determine_theta(lam):
    total = LinearConstraint([1, 1], 1, 1)
    found = rs.fit_separable(lambda theta: theta[0] * decays(theta[1:]), B, [1, 0.3, 9], lam=lam, constraints=total)
    assert np.all(abs(found.theta - [3, 1, 4]) < 3 * found.theta_std)
    assert found.theta_std[0] < 0.01
    assert found.x.sum() == pytest.approx(1)


def test_a_distribution_with_a_shift_under_bounds():
    x = np.maximum(1 - ((S - 0.5) / 0.15) ** 2, 0)

    def matrix(shift):
        assert -0.5 <= shift <= 0.5
        return np.cos(np.outer(abs(T - shift), 2 + 6 * S)) * np.exp(-abs(T - shift))[:, None]

    found = rs.fit_separable(
        matrix, matrix(0.2) @ x + NOISE[0], {"shift": 0}, theta_bounds=(-0.5, 0.5), bounds=(0, None)
    )
    assert abs(found.theta["shift"] - 0.2) < 3 * found.theta_std["shift"] < 1e-3
    assert found.x.min() == 0 == found.interval()[0].min()
    assert np.linalg.norm(found.x - x) < 0.15 * np.linalg.norm(x)


@pytest.mark.parametrize("smoothing", ["sparse", "auto"])
def test_spikes_sharpen_theta(smoothing):
    x = np.bincount([7, 17, 20, 32], [1, 2, 1, 1.5], 40)
    found = rs.fit_separable(blur, blur([0.04]) @ x + NOISE[0], [0.08], smoothing=smoothing)
    assert abs(found.theta[0] - 0.04) < 3 * found.theta_std[0] < 2e-4
    np.testing.assert_allclose(found.x, x, atol=0.01)


def test_the_width_of_a_convolution(rng):
    def convolution(width):
        psf = np.exp(-0.5 * (np.arange(-15, 16) / width[0]) ** 2)
        return rs.operators.Convolution(psf / psf.sum(), 256)

    b = convolution([2]).matvec(rng.standard_normal(256)) + 0.003 * rng.standard_normal(256)
    with pytest.warns(rs.RegsolveWarning, match="depends on the prior"):  # A power of a Gaussian is a Gaussian.
        found = rs.fit_separable(convolution, b, [3])
    assert abs(found.theta[0] - 2) < 3 * found.theta_std[0] < 0.2


@pytest.mark.parametrize("lam", [0, None])
def test_models_of_the_noise(rng, lam):
    clean, truth = rs.fit_separable(decays, B, [0.3, 9], lam=lam), B - NOISE[0]
    spoilt = B + np.bincount([3, 50], [30, -2], 120)
    for b, noise in ((spoilt, "robust"), (np.ma.masked_where(spoilt != B, spoilt), "white")):
        assert np.all(
            abs(rs.fit_separable(decays, b, [0.3, 9], lam=lam, noise=noise).theta - clean.theta) < clean.theta_std
        )
    for b, noise in ((rng.poisson(1e3 * truth), "poisson"), (truth + lfilter([1], [1, -0.8], NOISE[0]), "correlated")):
        found = rs.fit_separable(decays, b, [0.3, 9], lam=lam, noise=noise)
        assert np.all(abs(found.theta - [1, 4]) < 3 * found.theta_std)
        assert np.all(found.theta_std > 1.5 * clean.theta_std)


@pytest.mark.parametrize("lam", [0, None])
@pytest.mark.parametrize("real", [False, True])
def test_complex_data(lam, real):
    def line(theta):
        return np.exp(np.outer(T, [1j * theta[0] - theta[1]]))

    b = 2 * line([3, 0.5])[:, 0] + NOISE[0] + 1j * NOISE[1]
    found = rs.fit_separable(line, b, [2.5, 1], lam=lam, real=real)
    joint = rs.fit(lambda x: line(x)[:, 0] * (x[2] if real else x[2] + 1j * x[3]), b, [3, 0.5, 2, 0][: 4 - real])
    assert np.all(abs(found.theta - joint.x[:2]) < 0.05 * joint.std[:2])
    np.testing.assert_allclose(found.theta_std, joint.std[:2], rtol=0.02)
    assert found.std[0] == pytest.approx(np.linalg.norm(joint.std[2:]), rel=0.02)


@pytest.mark.parametrize("lam", [0, None])
def test_what_the_data_leave_open_is_named(lam):
    with pytest.warns(rs.RegsolveWarning, match=r"do not determine theta\[0\], theta\[1\] separately"):
        found = rs.fit_separable(lambda theta: decays([theta[0] * theta[1], theta[2]]), B, [0.3, 1, 9], lam=lam)
    assert np.isinf(np.r_[found.theta_std, found.std]).tolist() == [True, True, False, False, False]

    with pytest.warns(rs.RegsolveWarning) as caught:
        found = rs.fit_separable(lambda theta: theta[0] * decays([1, 4]), B, [2], lam=lam)
    assert ["plateau" in str(caught[0].message), "entries of x (0, 1)" in str(caught[1].message)] == [True, True]
    assert np.isinf(found.std).all()
    assert not found.success


def test_dependent_columns_have_no_error_bars():
    with pytest.warns(rs.RegsolveWarning, match=r"entries of x \(0, 2\)"):
        found = rs.fit_separable(lambda theta: decays(theta[[0, 1, 0]]), B, [0.3, 9], lam=0)
    assert np.isinf(found.std).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"matrix": decays([1, 4])}, TypeError, "matrix must be a function"),
        ({"matrix": lambda theta: decays(theta) / T[:, None]}, ValueError, "not finite at the start"),
        ({"matrix": lambda theta: decays(theta)[:, 0]}, ValueError, r"matrix\(theta0\) must be a matrix"),
        ({"matrix": lambda theta: decays(theta)[:, : 1 + (theta[0] == 1)]}, ValueError, "had the shape"),
        ({"b": B[:50]}, ValueError, "120 rows"),
        ({"theta_bounds": (2, 5)}, ValueError, r"outside theta_bounds: theta\[0\] is 1"),
        ({"matrix": lambda theta: decays(theta)[:3], "b": B[:3], "lam": 0}, ValueError, "fewer data"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        rs.fit_separable(**{"matrix": decays, "b": B, "theta0": [1, 4]} | changes)


def test_a_smooth_x_is_not_taken_for_a_wide_blur(rng):
    found = rs.fit_separable(blur, blur([0.04]) @ np.sin(5 * S) + 0.01 * rng.standard_normal(120), [0.08])
    assert found.theta[0] == pytest.approx(0.04, rel=0.15)  # With p = 0 throughout it comes out as 0.058.
