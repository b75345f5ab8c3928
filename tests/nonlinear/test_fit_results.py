"""Intervals, limits, the history, the summary, the plot and pickling, for every kind of fit."""

import pickle

import numpy as np
import pytest
from scipy.stats import t as student

import regsolve as rs

T = np.linspace(0, 4, 40)
NOISE = np.random.default_rng(0).standard_normal(40)
B = 3 * np.exp(-0.7 * T) + 0.02 * NOISE


def decay(amount, rate):
    return amount * np.exp(-rate * T)


KINDS = {
    "plain": lambda **options: rs.fit(lambda **x: decay(**x), B, {"amount": 1, "rate": 2}, **options),
    "prior": lambda **options: rs.fit(lambda **x: decay(**x), B, {"amount": 1, "rate": 2}, lam=0.01, **options),
    "projection": lambda **options: rs.fit_separable(
        lambda rate: decay(1, rate)[:, None], B, {"rate": 2}, lam=0, **options
    ),
    "likelihood": lambda **options: rs.fit_separable(lambda rate: decay(1, rate)[:, None], B, {"rate": 2}, **options),
}
each_kind = pytest.mark.parametrize("run", KINDS.values(), ids=KINDS)


def test_both_intervals_of_a_linear_model_are_students():
    found = rs.fit(lambda x: x[0] + x[1] * T, 1 + T + NOISE, [0, 0])
    reach = student.ppf(0.95, 38) * found.std
    for profile in (False, True):
        np.testing.assert_allclose(found.interval(0.9, profile=profile), [found.x - reach, found.x + reach], rtol=1e-3)


def test_the_profile_follows_a_change_of_variable():
    b = 0.5 + NOISE - NOISE.mean()
    linear, logarithmic = (rs.fit(lambda x, f=f: np.full(40, f(x[0])), b, [1]) for f in (float, np.exp))
    np.testing.assert_allclose(np.exp(logarithmic.interval(profile=True)), linear.interval(), rtol=1e-3)
    assert np.exp(logarithmic.interval()[0]) > 1.1 * linear.interval()[0]


def test_a_profile_ends_at_a_bound_or_nowhere():
    b = 0.1 + NOISE - NOISE.mean()
    assert rs.fit(lambda x: np.full(40, x[0]), b, [1], bounds=(0, 9)).interval(profile=True)[0] == 0
    assert rs.fit(lambda x: np.full(40, np.exp(x[0])), b, [1]).interval(profile=True)[0] == -np.inf


def test_a_prior_has_no_profile():
    with pytest.raises(ValueError, match="without a prior"):
        KINDS["prior"]().interval(profile=True)


@each_kind
def test_history_callback_and_progress(run, capsys):
    seen = []
    found = run(callback=seen.append, progress=True)
    assert [iterate.nit for iterate in seen] == list(range(1, found.nit + 1))
    assert seen[-1].x["rate"] == pytest.approx(0.7, abs=0.02)
    assert len(found.history) == found.nit + 1 == len(capsys.readouterr().err.splitlines()) - 1
    assert found.history.fun.iloc[-1] < found.history.fun.iloc[0]
    run()
    assert capsys.readouterr() == ("", "")


@each_kind
@pytest.mark.parametrize(
    ("limit", "status", "nit"),
    [
        ({"max_iter": 1}, "iteration_limit", 1),
        ({"time_limit": 0}, "time_limit", 0),
        ({"callback": bool}, "iteration_limit", 1),
    ],
)
def test_limits(run, limit, status, nit):
    with pytest.warns(rs.RegsolveWarning):
        found = run(**limit)
    assert (found.status, found.nit, found.success) == (status, nit, False)
    assert "unfinished" in found.warnings[0]


@each_kind
def test_a_result_pickles_without_its_model(run):
    found = run()
    stored = pickle.dumps(found)
    copy = pickle.loads(stored)
    assert b"regsolve.nonlinear" not in stored
    assert (copy.summary(), repr(copy)) == (found.summary(), repr(found))
    np.testing.assert_array_equal(copy.interval(), found.interval())
    with pytest.raises(ValueError, match=r"need the model|without a prior"):
        getattr(copy, "theta_interval", copy.interval)(profile=True)


def test_the_summary_has_values_errors_and_strong_correlations():
    found = rs.fit(lambda level, slope: level + slope * (T + 20), T + NOISE, {"level": 0, "slope": 0})
    correlation = found.covariance().loc["level", "slope"] / found.std.prod()
    assert f"slope     {found.x['slope']:.6g} ± {found.std['slope']:.3g}" in found.summary()
    assert f"correlation of level and slope: {correlation:+.4f}" in found.summary()


@each_kind
def test_the_plot_shows_data_fit_and_residual(run):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    found = run()
    top, bottom = found.plot(t=T).axes
    shown = [line.get_ydata() for line in (*top.lines, bottom.lines[0])]
    np.testing.assert_allclose(shown, [B, B - found.residual, found.residual])
    pyplot.close("all")


def test_many_columns_are_drawn_as_images():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    found = rs.fit_separable(lambda rate: decay(1, rate)[:, None], np.tile(B, (12, 1)).T, [2], lam=0)
    assert [ax.get_title() for ax in found.plot().axes[:3]] == ["data", "fit", "residual"]
    assert len(found.plot(side=3).axes[0].lines) == 2
    pyplot.close("all")
