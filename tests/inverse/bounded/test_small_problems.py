import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, isotonic_regression, lsq_linear, nnls

import regsolve as rs

POSITIVE = (0, np.inf)


@pytest.mark.parametrize(("a", "c"), [(1, 1), (1e-100, 1e100), (1e30, 1), (np.array([1e20, 1e-20]), 1)])
def test_bounded_least_squares_in_any_units(a, c):
    x = rs.solve(np.array([[3, 2], [1, 1]]) * a, c * np.array([3, 2]), lam=0, bounds=POSITIVE).x
    assert x[0] == 0
    assert_allclose(x * a / c, [0, 1.6])


@given(st.integers(0, 10**6), st.sampled_from([4, 25]), st.sampled_from([0, 1, 2]), st.sampled_from([0, 0.3]))
def test_boxes_against_scipy(seed, m, order, lam):
    rng = np.random.default_rng(seed)
    A, b, center, lb = (
        rng.standard_normal((m, 10)),
        3 * rng.standard_normal(m),
        rng.standard_normal(10),
        -rng.random(10),
    )
    L = lam * np.diff(np.eye(10), order, axis=0)
    expected = lsq_linear(np.r_[A, L], np.r_[b, L @ center], (lb, 0.4), method="bvls", tol=1e-14)
    found = rs.solve(A, b, lam=lam, penalty=order * bool(lam), center=center, bounds=Bounds(lb, 0.4))
    assert np.all((lb <= found.x) & (found.x <= 0.4))
    assert_allclose(found.residual_norm, np.linalg.norm(A @ expected.x - b), atol=1e-9)
    if lam or m > 10:
        assert_allclose(found.x, expected.x, atol=1e-9)
        assert np.array_equal((found.x == lb) | (found.x == 0.4), expected.active_mask != 0)


@pytest.mark.parametrize("name", ["shaw", "laplace", "blur"])
@pytest.mark.parametrize("lam", [1e-9, 1e-5])
def test_accuracy_where_the_normal_equations_have_none(name, lam):
    problem = rs.gallery.PROBLEMS[name](60, noise=1e-9)
    x = np.maximum(problem.x - 0.3, 0)
    b = problem.b + problem.A @ (x - problem.x)
    expected = nnls(np.r_[problem.A, lam * np.eye(60)], np.r_[b, np.zeros(60)], maxiter=10_000)[0]
    found = rs.solve(problem.A, b, lam=lam, bounds=POSITIVE)
    assert_allclose(found.x, expected, atol=1e-4)
    assert not found.warnings


def test_monotone_is_isotonic_regression(rng):
    b = np.arange(40) / 10 + rng.standard_normal(40)
    rising = LinearConstraint(np.diff(np.eye(40), axis=0), 0, np.inf)
    assert_allclose(rs.solve(np.eye(40), b, lam=0, constraints=rising).x, isotonic_regression(b).x, atol=1e-12)


@pytest.mark.filterwarnings("ignore:GCV chose|the gcv rule has no")
@pytest.mark.parametrize("options", [{}, {"penalty": 2}, {"smoothing": "auto"}, {"rule": "gcv"}])
def test_true_constraints_cut_the_error(options):
    gains = []
    for name in ("blur", "laplace", "heat", "phillips"):
        problem = rs.gallery.PROBLEMS[name](64, noise=1e-2)
        total = LinearConstraint(np.ones(64), problem.x.sum(), problem.x.sum())
        found = rs.solve(problem.A, problem.b, bounds=POSITIVE, constraints=[total], **options)
        assert found.x.min() >= 0
        assert_allclose(
            [found.x.sum(), found.residual_norm], [problem.x.sum(), np.linalg.norm(problem.A @ found.x - problem.b)]
        )
        assert_allclose(found.noise_std, problem.noise_std, rtol=0.35)
        gains.append(
            np.linalg.norm(found.x - problem.x)
            / np.linalg.norm(rs.solve(problem.A, problem.b, **options).x - problem.x)
        )
    assert np.exp(np.mean(np.log(gains))) < 0.95


def test_idle_constraints_change_nothing_and_each_side_is_its_own():
    problem = rs.gallery.phillips(50)
    B = np.c_[problem.b, problem.b + problem.A.sum(axis=1)]
    found = rs.factorize(problem.A).solve(B, bounds=POSITIVE)
    assert_allclose(found.x[:, 0], rs.solve(problem.A, problem.b, bounds=POSITIVE).x, atol=1e-8)
    assert_allclose(found.x[:, 1], rs.solve(problem.A, B[:, 1]).x)


def test_a_constraint_that_the_data_contradict_is_noticed():
    problem = rs.gallery.gravity(80)
    with pytest.warns(rs.RegsolveWarning, match="not white"):
        rs.solve(problem.A, problem.b, bounds=(0, 0.5))
    with pytest.warns(rs.RegsolveWarning, match="no x within the constraints explains b|not white"):
        assert not rs.solve(problem.A, -problem.b, bounds=POSITIVE).x.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0, 1), "constraints": LinearConstraint([1, 1, 1], 4, 4)}, r"conflict: .*constraints\[0\]"),
        ({"bounds": (0, 1), "constraints": LinearConstraint([1, 1, 1], 4, 4), "penalty": 1}, r"x\[2\] <= 1"),
        ({"bounds": (2, 1)}, r"x\[0\] >= 2, x\[0\] <= 1"),
        ({"bounds": (0, 1), "filter": "tsvd"}, "need a penalty"),
        ({"bounds": (0, 1), "center": [1j, 0, 0]}, "ask for a real x"),
        ({"constraints": {"type": "eq", "fun": sum}}, "must be a scipy LinearConstraint"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rs.solve(**{"A": np.eye(3), "b": [1, 2, 3]} | options)


@pytest.mark.parametrize(
    "bounds", [((0, 0), (9, 9)), ((0, 9), (0, 9)), [[0, 9], [0, 9]], ([0, 0], [9, 9]), [(0, None), (0, None)]]
)
def test_each_spelling_of_bounds_on_two_unknowns(bounds):
    assert_allclose(rs.solve(np.eye(2), [5, -5], lam=0, bounds=bounds).x, [5, 0])


def test_bounds_that_can_be_read_in_two_ways_are_refused():
    with pytest.raises(ValueError, match="or as two pairs"):
        rs.solve(np.eye(2), [5, -5], bounds=[[0, 1], [2, 3]])


def test_a_steep_filter_keeps_its_accuracy_under_constraints():
    problem = rs.gallery.phillips(60, noise=1e-2)
    x = rs.solve(problem.A, problem.b, p=35, bounds=POSITIVE).x
    assert np.linalg.norm(x - problem.x) < 0.1 * np.linalg.norm(problem.x)


@pytest.mark.parametrize("seed", range(6))
def test_constraints_hold_across_columns_in_mixed_units(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((40, 20)) * 10 ** rng.uniform(-6, 6, 20)
    rising = LinearConstraint(np.diff(np.eye(20), axis=0), 0, np.inf)
    x = rs.solve(A, A @ rng.random(20), lam=0, bounds=POSITIVE, constraints=rising).x
    assert np.diff(x).min() > -1e-10 * x.max()


def test_a_lam_near_rounding_is_the_limit(rng):
    A, b = rng.standard_normal((3, 20)), rng.standard_normal(3)
    tiny, small = (rs.solve(A, b, lam=lam, bounds=POSITIVE) for lam in (1e-15, 1e-6))
    assert_allclose(tiny.x, small.x, atol=1e-6)
    assert (tiny.lam, tiny.dof) == (1e-15, 3)


def test_an_unseen_unknown_is_uncertain_even_if_x_is_zero():
    found = rs.solve([[1, 0], [1, 0]], [-1, -2], lam=0, bounds=POSITIVE)
    assert not found.x.any()
    assert found.std.min() > 0
