import numpy as np
import pytest
from numpy.testing import assert_allclose

import regsolve as rs
from regsolve.filters import Filter, IteratedTikhonov, Tikhonov, TruncatedSVD

BUILT_IN = [Tikhonov(), Tikhonov(p=1.5), IteratedTikhonov(2), IteratedTikhonov(7), TruncatedSVD()]


@pytest.fixture
def system(rng):
    return rng.standard_normal((12, 8)) * np.logspace(0, -3, 8), rng.standard_normal(12)


def test_tikhonov_solves_the_normal_equations(system):
    A, b = system
    assert_allclose(rs.solve(A, b, lam=0.1).x, np.linalg.solve(A.T @ A + 0.01 * np.eye(8), A.T @ b))


def test_order_p_is_the_estimator_with_a_power_of_the_gram_matrix(system):
    A, b = system
    Q = A.T @ A
    expected = np.linalg.solve(Q @ Q + 0.3**2 * np.eye(8), Q @ A.T @ b)
    assert_allclose(rs.solve(A, b, delta=0.3, p=1).x, expected, atol=1e-12)
    assert_allclose(rs.solve(A, b, delta=0.3, filter=Tikhonov(p=1)).x, expected, atol=1e-12)


@pytest.mark.parametrize("order", [1, 2, 5])
def test_iterated_tikhonov_is_the_iteration(system, order):
    A, b = system
    x = np.zeros(8)
    for _ in range(order):
        x += np.linalg.solve(A.T @ A + 0.01 * np.eye(8), A.T @ (b - A @ x))
    assert_allclose(rs.solve(A, b, lam=0.1, filter=IteratedTikhonov(order)).x, x)


@pytest.mark.filterwarnings("ignore:the units of")
def test_truncation_is_the_pseudoinverse_with_a_cutoff(system):
    A, b = system
    assert_allclose(rs.solve(A, b, lam=0.1, filter="tsvd").x, np.linalg.pinv(A, 0.1 / np.linalg.norm(A, 2)) @ b)


def test_a_users_phi_is_applied(system):
    assert_allclose(rs.solve(*system, lam=0.1, filter=Filter(lambda t: 1 / (1 + t))).x, rs.solve(*system, lam=0.1).x)


def test_iterated_phi_does_not_cancel_near_zero():
    assert_allclose(IteratedTikhonov(3).phi([0, 1e-20, 1e-9]), [3, 3, 3 - 6e-9], rtol=1e-15)


def test_textbook_constants():
    assert [Tikhonov().gamma2(p) for p in (0, 1, 2, 2.01)] == [1, 0.5, 1, np.inf]
    assert [f.max_smoothness for f in BUILT_IN] == [2, 5, 4, 14, np.inf]


@pytest.mark.parametrize("built_in", BUILT_IN, ids=repr)
def test_closed_forms_agree_with_the_numerical_constants(built_in):
    numerical = Filter(built_in.phi)
    assert numerical.max_smoothness == built_in.max_smoothness
    assert_allclose(numerical.gamma1, built_in.gamma1, rtol=1e-4)
    for p in (0.5, 1, 2):
        assert_allclose(numerical.gamma2(p), built_in.gamma2(p), rtol=1e-4)


@pytest.mark.parametrize("filter", BUILT_IN, ids=repr)
@pytest.mark.parametrize("p", [0.5, 2])
def test_the_a_priori_bound_holds_and_the_optimal_h_minimizes_it(rng, filter, p):
    s, delta = np.logspace(0, -6, 60), 1e-4
    h, bound = filter.optimal_h(delta, p), filter.error_bound(delta, p)
    assert_allclose(filter.error_bound(delta, p, h), bound)
    assert bound < min(filter.error_bound(delta, p, h * factor) for factor in (0.9, 1.1))
    errors = []
    for w in np.eye(60):
        x = s**p * w
        errors.append(np.linalg.norm(rs.solve(np.diag(s), s * x - delta * w, lam=h, filter=filter).x - x))
    assert 0.3 * bound < max(errors) <= bound


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Tikhonov().optimal_h(0.1, 3), "at most 2"),
        (lambda: IteratedTikhonov(0), "at least 1"),
        (lambda: Filter(lambda t: np.ones_like(t)), "does not regularize"),
        (lambda: Filter(lambda t: t * np.nan), "finite"),
    ],
)
def test_bad_filters(call, message):
    with pytest.raises(ValueError, match=message):
        call()
