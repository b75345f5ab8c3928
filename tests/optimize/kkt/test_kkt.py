import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import regsolve as rs
from regsolve.linalg._cholesky import shifted_cholesky


@pytest.mark.parametrize(
    ("rank", "repeat", "route"), [(8, 0, "cholesky"), (6, 0, "augmented"), (3, 0, "svd"), (8, 1, "svd")]
)
@given(st.integers(0, 10**6))
def test_each_route_gives_the_pseudoinverse_solution(rank, repeat, route, seed):
    rng = np.random.default_rng(seed)
    R, A = rng.integers(-99, 99, (rank, 8)), rng.integers(-99, 99, (3, 8))
    H, A = R.T @ R, np.vstack([A, A[:repeat]])
    K = np.block([[H, A.T], [A, np.zeros((len(A), len(A)))]])
    right = K @ rng.integers(-9, 9, len(K))
    result = rs.solve_kkt(H, A, -right[:8], right[8:])
    assert (result.route, result.consistent) == (route, True)
    assert_allclose(np.r_[result.x, result.y], np.linalg.pinv(K, 1e-14) @ right, atol=1e-5)


def test_mixed_units_do_not_make_a_system_singular(rng):
    R, A, x, y = (rng.standard_normal(shape) for shape in ((6, 6), (2, 6), 6, 2))
    d, e = np.logspace(-9, 9, 6), np.array([1e-8, 1e8])
    H = R.T @ R
    result = rs.solve_kkt(H * np.outer(d, d), A * np.outer(e, d), -(H @ x + A.T @ y) * d, A @ x * e)
    assert result.route == "cholesky"
    assert_allclose(np.r_[result.x * d, result.y * e], np.r_[x, y], rtol=1e-10)


@pytest.mark.parametrize(
    "system",
    [(np.diag([1, 0]), None, [1, 1], None), (np.eye(2), [[1, 1], [1, 1]], [0, 0], [1, 2])],
    ids=["unbounded", "infeasible"],
)
def test_inconsistent_systems(system):
    result = rs.solve_kkt(*system)
    assert (result.route, result.consistent) == ("svd", False)
    assert result.residual_norm > 0.5


def test_shifted_cholesky_keeps_its_pivots_above_the_root_of_delta():
    assert shifted_cholesky(np.diag([1, 1e-3]), 1e-4).shift == 0
    factors = shifted_cholesky(np.diag([1, 1e-5]), 1e-4)
    assert factors.shift == 1e-4
    assert_allclose(factors.L.diagonal(), np.sqrt([1 + 1e-4, 1.1e-4]))
    assert shifted_cholesky(np.diag([1, -1e-3]), 1e-4) is None


@pytest.mark.parametrize("A", [np.vander(np.linspace(0, 1, 12), 14), np.array([[1, 1], [1, 1 + 1e-8]])])
def test_ill_conditioned_equalities_are_met(A):
    b = (-1.0) ** np.arange(len(A))
    result = rs.solve_kkt(np.eye(A.shape[1]), A, np.zeros(A.shape[1]), b)
    assert result.consistent
    assert_allclose(A @ result.x, b, atol=1e-13 * abs(result.x).max())
    assert rs.solve_qp(np.eye(A.shape[1]), np.zeros(A.shape[1]), A=A, b=b).status != "infeasible"
