"""`fit` without a prior: accuracy, units, bounds, and what it says of doubtful answers."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, curve_fit, least_squares
from scipy.sparse.linalg import aslinearoperator

import regsolve as rs

T = np.linspace(0, 5, 60)
NOISE = 0.01 * np.random.default_rng(0).standard_normal(60)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def decay(x):
    return x[0] * np.exp(-x[1] * T) + x[2]


def decay_jacobian(x):
    return np.c_[np.exp(-x[1] * T), -T * x[0] * np.exp(-x[1] * T), np.ones(60)]


def named_decay(amount, rate, offset):
    return decay([amount, rate, offset])


B = decay([3, 0.7, 1]) + NOISE
START = {"amount": 1, "rate": 1, "offset": 0}


def reference(**options):
    x, C = curve_fit(lambda _, *x: decay(x), T, B, [3, 0.7, 1], jac=lambda _, *x: decay_jacobian(x), **TIGHT, **options)
    return x, C


def read_nist(path):
    lines = path.read_text().splitlines()
    table = np.array([line.split("=")[1].split() for line in lines[:60] if re.match(r"\s*b\d+ =", line)], float)
    y, t = np.loadtxt(lines[60:]).T
    return t, y, table.T


NIST = {
    "Bennett5": lambda t, b: b[0] * (b[1] + t) ** (-1 / b[2]),
    "BoxBOD": lambda t, b: b[0] * (1 - np.exp(-b[1] * t)),
    "Eckerle4": lambda t, b: b[0] / b[1] * np.exp(-0.5 * ((t - b[2]) / b[1]) ** 2),
    "MGH09": lambda t, b: b[0] * (t**2 + t * b[1]) / (t**2 + t * b[2] + b[3]),
    "MGH10": lambda t, b: b[0] * np.exp(b[1] / (t + b[2])),
    "MGH17": lambda t, b: b[0] + b[1] * np.exp(-t * b[3]) + b[2] * np.exp(-t * b[4]),
    "Thurber": lambda t, b: np.polyval(b[3::-1], t) / (1 + t * np.polyval(b[:3:-1], t)),
}


@pytest.mark.parametrize("name", NIST)
def test_the_hardest_of_nist_match_the_certified_values(data, name):
    t, y, (*starts, x, std) = read_nist(data / "nist_nonlinear" / f"{name}.dat")
    for start in starts:
        found = rs.fit(lambda b: NIST[name](t, b), y, start)
        assert found.success
        np.testing.assert_allclose(found.x, x, rtol=1e-6)
        np.testing.assert_allclose(found.std, std, rtol=1e-4)


def test_a_curved_valley_is_followed_in_few_steps():
    t = np.arange(50.0, 130, 5)
    found = rs.fit(lambda b: NIST["MGH10"](t, b), NIST["MGH10"](t, [0.0056, 6181, 345]), [0.02, 4000, 250])
    np.testing.assert_allclose(found.x, [0.0056, 6181, 345], rtol=1e-8)
    assert found.nit < 30  # It takes over a hundred without the correction for curvature.


def test_a_large_residual_converges_quickly():
    # The minimum is at 0, where plain Gauss-Newton gains only a tenth of the distance in each step.
    found = rs.fit(lambda x: np.array([x[0] + 1, 0.9 * x[0] ** 2 + x[0] - 1]), np.zeros(2), [1.0])
    assert abs(found.x[0]) < 1e-6
    assert found.nit < 25


@pytest.mark.parametrize("form", [None, np.asarray, sp.csr_array, aslinearoperator])
def test_values_and_covariance_match_curve_fit(form):
    x, C = reference()
    found = rs.fit(decay, B, [1, 1, 0], jac=form and (lambda x: form(decay_jacobian(x))))
    np.testing.assert_allclose(found.x, x, rtol=1e-7)
    np.testing.assert_allclose(found.covariance(), C, rtol=1e-5)
    np.testing.assert_allclose(found.residual, B - decay(found.x))
    assert (found.status, found.dof, found.lam, found.warnings) == ("optimal", 3, 0, ())
    assert found.noise_std == pytest.approx(found.residual_norm / 57**0.5)


@pytest.mark.parametrize("sigma", [1 + T, 0.5 ** abs(np.subtract.outer(range(60), range(60))) + 9 * np.eye(60)])
def test_sigma_weights_the_rows(sigma):
    x, C = reference(sigma=sigma)
    found = rs.fit(decay, B, [1, 1, 0], sigma=sigma)
    np.testing.assert_allclose(found.x, x, rtol=1e-7)
    np.testing.assert_allclose(found.covariance(), C, rtol=1e-5)


@given(st.lists(st.integers(-12, 12), min_size=4, max_size=4), st.booleans())
def test_units_do_not_matter(exponents, from_zero):
    x, C = reference()
    *units, unit_of_b = 10.0 ** np.array(exponents)
    start = np.array([0, 0, 0] if from_zero else [1, 1, 0.5]) * units
    found = rs.fit(lambda x: decay(x / units) * unit_of_b, B * unit_of_b, start)
    np.testing.assert_allclose(found.x / units, x, rtol=1e-6)
    np.testing.assert_allclose(found.std / units, np.sqrt(C.diagonal()), rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_no_square_overflows(unit):
    found = rs.fit(decay, B * unit, [unit, 1, unit])
    np.testing.assert_allclose(found.std / [unit, 1, unit], np.sqrt(reference()[1].diagonal()), rtol=1e-4)


def test_a_peak_far_from_the_origin_on_a_high_background():
    b = 3 * np.exp(-((T - 2) ** 2)) + NOISE

    def peak(origin, level):
        start = [1, origin + 2.5, 1.5, level]
        return rs.fit(lambda x: x[0] * np.exp(-(((T + origin - x[1]) / x[2]) ** 2)) + x[3], b + level, start)

    near, far = peak(0, 0), peak(1.7e9, 1e6)
    assert np.all(abs(far.x - [0, 1.7e9, 0, 1e6] - near.x) < 0.05 * near.std)
    np.testing.assert_allclose(far.std, near.std, rtol=1e-2)


@pytest.mark.parametrize("rounded", [lambda x: decay(x.astype("f")).astype("f"), lambda x: decay(x).round(5)])
def test_a_model_of_low_precision(rounded):
    x, C = reference()
    found = rs.fit(rounded, B, [1, 1, 0])
    assert np.all(abs(found.x - x) < 0.05 * found.std)
    np.testing.assert_allclose(found.std, np.sqrt(C.diagonal()), rtol=2e-2)


@pytest.mark.parametrize("start", [[1, 1e4, 0], [1e-20, 1e-20, 1e-20]])
def test_a_start_on_a_plateau_is_left(start):
    np.testing.assert_allclose(rs.fit(decay, B, start).x, reference()[0], rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_a_start_on_a_saddle_is_left(unit):
    found = rs.fit(lambda x: x[0] * unit * (1 - np.exp(-x[1] / unit * T)), 3 * (1 - np.exp(-0.7 * T)), [0, 0])
    np.testing.assert_allclose(found.x, [3 / unit, 0.7 * unit], rtol=1e-8)


def test_nan_shortens_the_step():
    outside = []

    def model(x):
        outside.append(x[1] < 0)
        return decay([x[0], np.sqrt(x[1]), x[2]])

    assert rs.fit(model, B, [1, 30, 0]).x[1] == pytest.approx(reference()[0][1] ** 2, rel=1e-6)
    assert any(outside)


@given(st.floats(0.2, 0.65), st.floats(1.01, 1.5))
def test_bounds_are_never_overstepped(fastest, least_offset):
    lb, ub = np.array([0, 0.1, least_offset]), np.array([10, fastest, 2])

    def model(x):
        assert np.all((lb <= x) & (x <= ub))
        return decay(x)

    with pytest.warns(rs.RegsolveWarning) as caught:
        found = rs.fit(model, B, [1, 0.1, 2], bounds=(lb, ub))
    peer = least_squares(lambda x: decay(x) - B, [1, 0.15, 1.9], decay_jacobian, (lb, ub), **TIGHT)
    np.testing.assert_allclose(found.x, peer.x, rtol=1e-6)
    assert "stopped at a bound of x[" in str(caught[0].message)


def test_equal_bounds_hold_a_parameter():
    found = rs.fit(named_decay, B, START | {"offset": 1}, bounds={"offset": (1, 1), "rate": (0, None)})
    smaller = rs.fit(lambda x: decay([*x, 1]), B, [1, 1])
    np.testing.assert_allclose(found.x, [*smaller.x, 1], rtol=1e-7)
    np.testing.assert_allclose(found.std, [*smaller.std, 0], rtol=1e-5)


@pytest.mark.parametrize("least", [3.99, -np.inf])
def test_linear_constraints(least):
    found = rs.fit(decay, B, [5, 1, 0], constraints=LinearConstraint([1, 0, 1], least, 3.99))
    smaller = rs.fit(lambda x: decay([*x, 3.99 - x[0]]), B, [1, 1])
    np.testing.assert_allclose(found.x[:2], smaller.x, rtol=1e-6)
    if least == 3.99:
        np.testing.assert_allclose(found.std[:2], smaller.std, rtol=1e-4)


def test_complex_data_are_two_real_series():
    def model(x):
        return x[0] * np.exp((1j * x[1] - x[2]) * T)

    def jacobian(x):
        return model(x)[:, None] * np.c_[np.full(60, 1 / x[0]), 1j * T, -T]

    b = model([2, 3, 0.5]) + NOISE + 1j * NOISE[::-1]
    stacked = rs.fit(lambda x: np.r_[model(x).real, model(x).imag], np.r_[b.real, b.imag], [1, 2.5, 1])
    for jac in (None, jacobian, lambda x: aslinearoperator(jacobian(x))):
        found = rs.fit(model, b, [1, 2.5, 1], jac=jac)
        np.testing.assert_allclose(found.x, stacked.x, rtol=1e-7)
        np.testing.assert_allclose(found.std, stacked.std, rtol=1e-5)
        np.testing.assert_allclose(found.residual, b - model(found.x))


def test_names_arrays_and_labels():
    b = pd.DataFrame({"a": B, "b": 2 * (B - NOISE + NOISE[::-1])}, index=T)
    found = rs.fit(
        lambda amounts, rate: pd.DataFrame(np.outer(decay([3, rate, 1]), amounts), T, ["a", "b"]).iloc[::-1, ::-1],
        b,
        {"amounts": [1, 1], "rate": 1},
        sigma=b * 0 + [1, 2],
    )
    assert list(found.x.index) == list(found.covariance().columns) == ["amounts[0]", "amounts[1]", "rate"]
    np.testing.assert_allclose(found.x, [1, 2, 0.7], rtol=0.01)
    assert found.residual.index.equals(b.index)
    assert list(found.residual.columns) == ["a", "b"]


def test_a_jacobian_by_name():
    def jac(amount, rate, offset):
        return {"offset": 1, "rate": -T * amount * np.exp(-rate * T), "amount": np.exp(-rate * T)}

    np.testing.assert_allclose(rs.fit(named_decay, B, START, jac=jac).x, reference()[0], rtol=1e-7)


def test_masked_rows_are_left_out():
    kept = np.arange(60) % 7 > 0
    found = rs.fit(
        lambda x: np.where(kept, decay(x), np.nan), np.ma.masked_invalid(np.where(kept, B, np.nan)), [1, 1, 0]
    )
    shorter = rs.fit(lambda x: decay(x)[kept], B[kept], [1, 1, 0])
    np.testing.assert_allclose(found.std, shorter.std, rtol=1e-6)
    np.testing.assert_array_equal(np.isnan(found.residual), ~kept)


def test_a_model_that_reuses_its_output_and_spoils_its_input():
    buffer, start = np.empty(60), np.array([1.0, 1, 0])

    def model(x):
        buffer[:] = decay(x)
        x[:] = np.nan
        return buffer

    np.testing.assert_allclose(rs.fit(model, B, start).x, reference()[0], rtol=1e-7)
    np.testing.assert_array_equal(start, [1, 1, 0])


@pytest.mark.parametrize("unit", [1, 1e-8])
def test_parameters_that_act_in_combination_are_named(unit):
    x, C = reference()
    with pytest.warns(rs.RegsolveWarning, match="do not determine gain, amount separately"):
        found = rs.fit(
            lambda gain, **x: named_decay(**x | {"amount": gain / unit * x["amount"]}), B, {"gain": unit} | START
        )
    np.testing.assert_allclose(found.x[["rate", "offset"]], x[1:], rtol=1e-6)
    np.testing.assert_allclose(found.std, [np.inf, np.inf, *np.sqrt(C.diagonal()[1:])], rtol=1e-4)
    assert found.dof == 3
    assert "(not determined)" in found.summary()


def test_a_plateau_is_no_success():
    with pytest.warns(rs.RegsolveWarning, match=r"plateau, where the fit does not depend on x\[3\]"):
        found = rs.fit(decay, B, [1, 1, 0, 1])
    assert not found.success
    assert np.isinf(found.std).tolist() == [False, False, False, True]


def test_a_valley_to_infinity_is_reported():
    with pytest.warns(rs.RegsolveWarning, match="barely determine|do not determine"):
        rs.fit(lambda x: x[0] * -np.expm1(-abs(x[1]) * T), T + 0.001 * T**2 + NOISE, [1, 1])


def test_a_model_that_misses_signal_is_reported():
    with pytest.warns(rs.RegsolveWarning, match="not white"):
        rs.fit(decay, B + 0.1 * np.sin(4 * T), [1, 1, 0])


def test_no_spare_data_give_no_error_bars_without_sigma():
    with pytest.warns(rs.RegsolveWarning, match="give sigma"):
        assert np.isinf(rs.fit(np.exp, [2.0, 3.0], [0, 0]).std).all()
    np.testing.assert_allclose(rs.fit(np.exp, [2.0, 3.0], [0, 0], sigma=0.1).std, [0.1 / 2, 0.1 / 3], rtol=1e-6)


@pytest.mark.parametrize("factor", [-1, 0, 2])
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_a_wrong_jacobian_is_named(factor, form):
    with pytest.warns(rs.RegsolveWarning, match="Jacobian, is wrong" + r".*x\[1\]" * (form is np.asarray)):
        assert not rs.fit(decay, B, [1, 1, 0], jac=lambda x: form(decay_jacobian(x) * [1, factor, 1])).success


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"model": np.eye(3)}, TypeError, "model must be a function"),
        (
            {"model": lambda x: decay(x)[:, None]},
            ValueError,
            r"returned the shape \(60, 1\), but b has the shape \(60,\)",
        ),
        ({"model": lambda x: decay(x) / T}, ValueError, r"not finite at the start: model\(x0\)\[0\]"),
        ({"model": lambda x: x[:2], "b": [1, 2]}, ValueError, r"fewer data \(2\) than unknowns \(3\)"),
        ({"b": np.r_[np.nan, B[1:]]}, ValueError, r"b\[0\] is NaN.*mask"),
        ({"x0": [1, np.nan, 0]}, ValueError, r"x0\[1\] is NaN"),
        ({"x0": [1j, 1, 0]}, TypeError, "x0 is complex"),
        ({"x0": {}}, ValueError, "x0 is empty"),
        ({"bounds": (0.5, 9)}, ValueError, r"start is outside bounds: x\[2\] is 0"),
        ({"bounds": {"rate": (0, 1)}}, ValueError, "names 'rate', but x0 has no names"),
        ({"jac": "3-point"}, TypeError, "jac must be a function"),
        ({"jac": lambda x: decay_jacobian(x).T}, ValueError, "transpose it"),
        ({"jac": lambda x: decay_jacobian(x) * np.nan}, ValueError, r"jac\[0, 0\] is NaN"),
        ({"center": 1}, ValueError, "center concerns the prior"),
        ({"rule": "gcv"}, ValueError, "rule concerns the prior"),
        ({"real": False}, ValueError, "real=False"),
        ({"penalty": 0, "filter": "tsvd", "bounds": (0, 9)}, ValueError, "no penalty to minimize"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        rs.fit(**{"model": decay, "b": B, "x0": [1, 1, 0]} | changes)


def test_a_model_written_for_curve_fit_gets_a_hint():
    with pytest.raises(TypeError, match=r"model\(t, a\) cannot be called .* lambda x: f\(t, \*x\)"):
        rs.fit(lambda t, a: a * t, [1, 2, 3], [1.0])
