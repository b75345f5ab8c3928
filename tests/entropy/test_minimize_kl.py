import pickle
import tracemalloc
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, linprog
from scipy.special import softmax
from scipy.stats import poisson

import regsolve as rs
from regsolve.entropy._outcomes import Outcomes
from regsolve.functions import KLDistance

both = pytest.mark.parametrize("divergence", ["likelihood", "entropy"])
extreme = pytest.mark.filterwarnings("ignore:the weights have collapsed", "ignore:the targets force")
seeds = st.integers(0, 10**6)


def by_barrier(p, A, b, G=None, h=None, lb=0, ub=np.inf, *, divergence):
    constraints = [LinearConstraint(np.ones(len(p)), 1, 1), LinearConstraint(A, b, b)]
    constraints += [] if G is None else [LinearConstraint(G, -np.inf, h)]
    start = np.full(len(p), 1 / len(p))
    return rs.minimize(KLDistance(p, divergence), start, bounds=(lb, ub), constraints=constraints, method="barrier")


@both
@given(seeds)
def test_closed_form_dual_and_barrier_agree(divergence, seed):
    rng = np.random.default_rng(seed)
    p, events = rng.random(15) + 0.01, rng.permutation(15) % 4 == np.arange(rng.integers(1, 5))[:, None]
    targets = rng.dirichlet([3] * 4)[: len(events)]
    exact = rs.kl_closed_form(p, events, targets)
    assert_allclose(events @ exact, targets)
    assert_allclose(rs.minimize_kl(p, events, targets, divergence=divergence).x, exact, rtol=1e-9)
    assert_allclose(by_barrier(p, events, targets, divergence=divergence).x, exact, atol=1e-7)


@both
@settings(max_examples=20)
@given(seeds, st.booleans(), st.booleans())
def test_general_constraints_in_any_units_agree_with_the_primal(divergence, seed, bounded, zeros):
    rng = np.random.default_rng(seed)
    p, x, (A, G) = rng.dirichlet([2] * 20), rng.dirichlet([1] * 20), rng.standard_normal((2, 3, 20))
    if zeros and divergence == "likelihood":
        p[:4] = 0
    limits = {"lb": x * rng.random(20), "ub": x + 0.05} if bounded else {}
    A[2] = A[0] - A[1]
    b, h, (u, v) = A @ x, G @ x + 0.05, 10 ** rng.uniform(-9, 9, (2, 3))
    r = rs.minimize_kl(p, A * u[:, None], b * u, G * v[:, None], h * v, **limits, divergence=divergence)
    primal = by_barrier(p, A, b, G, h, **limits, divergence=divergence)
    assert r.success
    assert_allclose(r.fun, primal.fun, atol=1e-8)
    assert_allclose(r.x, primal.x, atol=1e-6)
    assert_allclose(r.z * v, primal.z, atol=1e-5)
    assert r.active == tuple(f"G[{i}]" for i in np.flatnonzero(primal.z > 1e-5))
    stationary = KLDistance(p, divergence).gradient(r.x) + r.y * u @ A + r.z * v @ G + r.z_box
    assert np.ptp(stationary[r.x > 0]) < 1e-7


@extreme
@both
@given(seeds, st.booleans())
def test_feasibility_agrees_with_a_linear_program(divergence, seed, capped):
    rng = np.random.default_rng(seed)
    A, G, b, h = *rng.standard_normal((2, 3, 25)), *(0.6 * rng.standard_normal((2, 3)))
    cap = 0.1 if capped else None
    r = rs.minimize_kl(np.ones(25), A, b, G, h, ub=cap, divergence=divergence)
    assert r.status == (
        "optimal"
        if linprog(np.zeros(25), G, h, np.r_[A, np.ones((1, 25))], np.r_[b, 1], (0, cap)).success
        else "infeasible"
    )
    if not r.success:
        y, z = r.certificate.y, r.certificate.z
        assert z.min() >= 0
        assert np.sort(y @ A + z @ G)[: 10 if capped else 1].mean() > y @ b + z @ h


@both
def test_impossible_targets_are_named(divergence):
    t = np.linspace(0, 1, 50)
    views = [
        rs.expectation(np.sin(9 * t)) == 0.1,
        rs.expectation(t, name="mean") == 0.7,
        rs.expectation(t**2, name="square") <= 0.4,
    ]
    r = rs.minimize_kl(np.ones(50), constraints=views, divergence=divergence)
    assert (r.status, set(r.certificate.conflict)) == ("infeasible", {"mean", "square"})
    assert "mean" in r.message
    assert (
        rs.minimize_kl(np.ones(50), [t < 0.5, t >= 0.5], [0.5, 0.500001], divergence=divergence).status == "infeasible"
    )
    assert "total probability" in rs.minimize_kl(np.ones(50), ub=0.01, divergence=divergence).message


@both
def test_probabilities_conditionals_and_expectations(rng, divergence):
    gain, rate = rng.standard_normal((2, 5000))
    crash, hike = gain < -1.5, rate > 1
    views = [
        rs.probability(crash) >= 0.15,
        rs.probability(crash, given=hike) == 0.4,
        rs.expectation(gain, given=~crash) <= 0.05,
        rs.probability(hike) <= 0.9,
    ]
    r = rs.minimize_kl(np.ones(5000), constraints=views, divergence=divergence)
    x = pickle.loads(pickle.dumps(r)).x
    assert_allclose([x @ crash, x @ (crash & hike) / (x @ hike), x @ (gain * ~crash) / (x @ ~crash)], [0.15, 0.4, 0.05])
    assert r.active == ("constraints[0]", "constraints[2]")
    assert_allclose(r.effective_sample_size, 1 / (x @ x))


@both
@pytest.mark.parametrize(
    ("A", "b", "x"),
    [
        ([[1, 1, 0, 0]], [0], [0, 0, 3 / 7, 4 / 7]),
        ([[1, 1, 0, 0], [1, 0, 1, 0]], [1, 0.25], [0.25, 0.75, 0, 0]),
        ([[1, 2, 3, 4]], [4], [0, 0, 0, 1]),
        ([[1, 1, 0, 0], [0, 1, 1, 0], [0, 1, 0, 0]], [0.6, 0.7, 0.3], [0.3, 0.3, 0.4, 0]),
        ([[1, 0, 0, 0]], [1e-12], np.r_[1e-12, np.array([2, 3, 4]) / 9]),
        ([[0.1 + 0.2] * 4], [0.3], [0.1, 0.2, 0.3, 0.4]),
    ],
)
def test_optima_on_and_near_the_boundary(divergence, A, b, x):
    is_infinite = divergence == "likelihood" and min(x) == 0
    with pytest.warns(rs.RegsolveWarning, match="distance is infinite") if is_infinite else nullcontext():
        r = rs.minimize_kl([1, 2, 3, 4], A, b, divergence=divergence)
    assert r.success
    assert_allclose(r.x, x, rtol=1e-5, atol=1e-13)
    assert (r.fun == np.inf) == is_infinite


def test_zeros_of_the_prior():
    p, values = [1, 1, 0], [[0, 1, 10]]
    assert_allclose(rs.minimize_kl(p, values, [0.8], divergence="entropy").x, [0.2, 0.8, 0])
    assert rs.minimize_kl(p, values, [2], divergence="entropy").status == "infeasible"
    assert_allclose(rs.minimize_kl(p, values, [2]).x, [0.4, 4 / 9, 7 / 45])
    assert rs.minimize_kl(p, values, [2], ub=[1, 1, 0]).status == "infeasible"


@both
@pytest.mark.parametrize(
    "store", [np.asfortranarray, np.float32, np.int8, sp.csr_array, np.ndarray.tolist, pd.DataFrame]
)
def test_storage(rng, divergence, store):
    A = rng.integers(-3, 4, (3, 700)).astype(float)
    plain = rs.minimize_kl(np.ones(700), A[:2], [0.2, 0.1], A[2:], [-0.3], divergence=divergence)
    assert_allclose(
        rs.minimize_kl(np.ones(700), store(A[:2]), [0.2, 0.1], store(A[2:]), [-0.3], divergence=divergence).x, plain.x
    )


@both
def test_many_outcomes_with_caps_need_little_memory(rng, divergence):
    A, prior = rng.standard_normal((20, 200_000)), np.ones(200_000)
    rs.minimize_kl(prior, A, np.zeros(20), ub=1, divergence=divergence)
    tracemalloc.start()
    r = rs.minimize_kl(prior, A, np.full(20, 0.1), ub=3 / 200_000, divergence=divergence)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 2
    assert r.x.max() == 3 / 200_000
    assert_allclose(A @ r.x, 0.1, atol=1e-10)


def test_collapse_is_reported():
    with pytest.warns(rs.RegsolveWarning, match="collapsed"):
        rs.minimize_kl(np.ones(1000), [np.arange(1000)], [997], divergence="entropy")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prior": [1, -1, 1]}, r"prior\[1\] is negative"),
        ({"prior": [0, 0, 0]}, "all zeros"),
        ({"prior": [1, np.nan, 1]}, r"prior\[1\] is NaN"),
        ({"A": np.array([[1, 2, np.nan]]), "b": [1]}, r"A\[0, 2\] is NaN"),
        ({"G": np.array([[1, np.inf, 0]]), "h": [1]}, r"G\[0, 1\] is infinite"),
        ({"A": np.ones((3, 1)), "b": [1]}, "3 variables"),
        ({"A": [[1, 2, 3]]}, "without b"),
        ({"divergence": "kl"}, "'likelihood', 'entropy'"),
        ({"constraints": [rs.probability([0, 2, 1]) == 0.5]}, "mask"),
        ({"constraints": [rs.probability([0, 1, 1])]}, "must compare"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rs.minimize_kl(**{"prior": [1, 1, 1]} | change)


@pytest.mark.parametrize(
    ("events", "targets", "message"),
    [
        ([[1, 1, 0], [0, 1, 1]], [0.1, 0.1], "overlap"),
        ([[1, 0, 0]], [1.2], "at most 1"),
        ([[0, 0, 1]], [0.2], r"events\[0\]"),
        ([[1, 1, 1]], [0.5], "the rest"),
    ],
)
def test_closed_form_refuses(events, targets, message):
    with pytest.raises(ValueError, match=message):
        rs.kl_closed_form([1, 1, 0], events, targets)


@extreme
@both
@given(seeds)
def test_a_target_on_a_face_of_the_possible_is_met(divergence, seed):
    rng = np.random.default_rng(seed)
    A, x = rng.integers(-5, 6, (3, 5)), rng.dirichlet([0.5] * 5) * (np.arange(5) < rng.integers(1, 5))
    r = rs.minimize_kl(np.ones(5), A, A @ x / x.sum(), divergence=divergence)
    assert r.status != "infeasible"
    assert_allclose(A @ r.x, A @ x / x.sum(), atol=1e-6)


@pytest.mark.parametrize("tail", [1e-6, 1e-12, 1e-20, 1e-200, 0])
def test_the_likelihood_draws_on_an_outcome_with_almost_no_prior_mass(tail):
    r = rs.minimize_kl([1, 1, tail], [[0, 0, 1]], [0.5])
    assert r.success
    assert_allclose(r.x, [0.25, 0.25, 0.5])


def test_a_thin_tail_takes_the_whole_shift_of_the_mean():
    k = np.arange(31.0)
    prior = poisson.pmf(k, 3)
    r = rs.minimize_kl(prior, [k], [3.5])
    assert r.success
    assert_allclose(r.x[:15], (prior * 26.5 / (30 - k + (k == 30)))[:15], rtol=1e-6)
    assert_allclose([r.x.sum(), r.x @ k], [1, 3.5])


@extreme
def test_a_condition_that_is_ruled_out_is_reported():
    with pytest.warns(rs.RegsolveWarning, match="high is met only by giving its condition no probability"):
        rs.minimize_kl([1, 1, 1], constraints=[rs.expectation([1, 2, 3], given=[1, 1, 0], name="high") == 5])


def tilted(rng, n):
    """Normal constraints whose targets the likelihood can meet only through a few outlying outcomes."""
    A = rng.standard_normal((8, n))
    return A, A @ softmax([0.4, -0.3, 0.2] @ A[:3])


@pytest.fixture
def passes(monkeypatch):
    """The number of outcomes in each pass that computes the dual's sums."""
    sizes, sums = [], Outcomes.sums
    monkeypatch.setattr(Outcomes, "sums", lambda self, *state: sizes.append(self.size) or sums(self, *state))
    return sizes


@extreme
@pytest.mark.parametrize("kind", ["plain", "sorted", "inequalities", "lower bounds", "sparse", "zeros", "dask"])
def test_the_likelihood_needs_few_passes_over_many_outcomes(rng, passes, kind):
    n = 30_000
    (A, b), p = tilted(rng, n), rng.uniform(0.5, 1.5, n)
    if kind == "sorted":
        A = A[:, np.argsort(b @ A)]
    if kind == "zeros":
        p[A[0] > 3.5] = 0
    problem = {"A": A, "b": b} | {
        "inequalities": {"A": A[:4], "b": b[:4], "G": A[4:], "h": b[4:] + np.tile([0.1, -0.1], 2)},
        "lower bounds": {"lb": 0.5 / n},
        "sparse": {"A": sp.csr_array(A)},
    }.get(kind, {})
    if kind == "dask":
        problem["A"] = pytest.importorskip("dask.array").from_array(A, (8, n // 2))
    r = rs.minimize_kl(p, **problem)
    x = np.asarray(r.x)
    assert r.success
    assert passes.count(n) <= 12
    rows = len(r.y)
    assert_allclose(np.r_[A[:rows] @ x, x.sum()], np.r_[b[:rows], 1], atol=1e-9)
    assert_allclose(r.z * (A[rows:] @ x - problem.get("h", 0)), 0, atol=1e-9)
    stationary = KLDistance(p).gradient(x) + np.r_[r.y, r.z] @ A + np.asarray(r.z_box)
    assert stationary[x > 0].max() < stationary.min() + 1e-8


def test_impossible_targets_among_many_outcomes(rng):
    A, b = tilted(rng, 20_000)
    r = rs.minimize_kl(np.ones(20_000), np.r_[A, A[:1] ** 2], np.r_[b, 0.9 * b[0] ** 2])
    assert r.status == "infeasible"
    assert (r.certificate.y @ (np.r_[A, A[:1] ** 2].T - np.r_[b, 0.9 * b[0] ** 2]).T).min() > 0


@both
@pytest.mark.parametrize("chunks", [(3, 0, 3), (0, 6), (2, 4, 0, 0)])
def test_empty_dask_chunks(divergence, chunks):
    da, faces = pytest.importorskip("dask.array"), np.arange(1.0, 7)
    lazy = rs.minimize_kl(da.ones(6, chunks=((6, 0),)), da.from_array(faces, (chunks,)), [4.5], divergence=divergence)
    assert_allclose(lazy.x, rs.minimize_kl(np.ones(6), faces, [4.5], divergence=divergence).x)


def test_rows_and_bounds_are_matched_by_label():
    prior, row = pd.Series(1.0, list("abc")), pd.Series({"c": 1.0, "a": 0.0, "b": 0.0})
    r = rs.minimize_kl(prior, row, [0.5], ub=pd.Series({"b": 0.1, "c": 1, "a": 1}))
    assert_allclose(r.x[list("abc")], [0.4, 0.1, 0.5])
    named = {"high": rs.probability(row) >= 0.6, "low": rs.probability(row) <= 0.5}
    assert set(rs.minimize_kl(prior, constraints=named).certificate.conflict) == {"high", "low"}
