import re

import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import regsolve as rs

sizes = st.integers(1, 9)
seeds = st.integers(0, 2**32 - 1)


def of_rank(rng, m, n, rank, complex_=False):
    left, right = (rng.integers(-9, 10, shape) + 0.0 for shape in ((m, rank), (rank, n)))
    return (left + 1j * rng.integers(-9, 10, left.shape) if complex_ else left) @ right


def exact_solution(A, b):
    """The limit of Tikhonov's solution in 200 digits: the least-squares solution of least norm."""
    with mpmath.workdps(200):
        M = mpmath.matrix(A.tolist())
        x = mpmath.lu_solve(M.H * M + mpmath.mpf("1e-90") * mpmath.eye(M.cols), M.H * mpmath.matrix(b.tolist()))
        return np.array([complex(entry) for entry in x])


@given(sizes, sizes, st.integers(0, 9), st.booleans(), seeds)
def test_any_shape_and_rank_agrees_with_the_pseudoinverse(m, n, rank, complex_, seed):
    rng = np.random.default_rng(seed)
    A, B = of_rank(rng, m, n, rank, complex_), rng.standard_normal((m, 2))
    result = rs.lstsq(A, B)
    assert result.rank == np.linalg.matrix_rank(A)
    assert_allclose(result.x, np.linalg.pinv(A, 1e-12) @ B, atol=1e-10)
    assert_allclose(result.residual_norm, np.linalg.norm(A @ result.x - B, axis=0), atol=1e-10)
    assert_allclose(result.singular_values, np.linalg.svd(A, compute_uv=False), atol=1e-10)
    assert list(result.consistent) == [result.rank == m] * 2
    assert rs.lstsq(A, A @ rng.standard_normal(n)).consistent


@pytest.mark.parametrize("twist", [1, 1 + 2j])
def test_large_residual_on_an_ill_conditioned_matrix_is_exact_to_rounding(rng, twist):
    A = np.vander(np.linspace(0, 1, 30), 14) * twist
    b = A.sum(axis=1) + rng.standard_normal(30)
    assert_allclose(rs.lstsq(A, b).x, exact_solution(A, b), rtol=1e-13)


@pytest.mark.parametrize(("m", "n", "rank"), [(8, 5, 5), (8, 5, 3), (3, 6, 3)])
def test_rank_ignores_units_and_the_norm_is_in_the_callers(rng, m, n, rank):
    A = of_rank(rng, m, n, rank) * 2.0 ** rng.permutation(np.linspace(-30, 30, n).round())
    b = rng.standard_normal(m)
    result, exact = rs.lstsq(A, b), exact_solution(A, b)
    assert result.rank == rank
    assert np.linalg.norm(result.x - exact) < 1e-11 * np.linalg.norm(exact)


def test_rcond_acts_on_the_raw_singular_values():
    A = np.diag([1, 1e-3, 1e-20])
    assert_allclose(rs.lstsq(A, [1, 1, 1]).x, [1, 1e3, 1e20])
    cut = rs.lstsq(A, [1, 1, 1], rcond=1e-2)
    assert cut.rank == 1
    assert not cut.consistent
    assert_allclose(cut.x, [1, 0, 0])


@pytest.mark.parametrize(("a", "b"), [(1e150, 1e-150), (1e-200, 1e-200), (1e200, 1e200)])
def test_extreme_scales(a, b):
    result = rs.lstsq(a * np.array([[1, 0], [0, 2], [0, 0]]), b * np.array([1, 1, 1]))
    assert_allclose(result.x, np.array([1, 0.5]) * (b / a))
    assert_allclose(result.residual_norm, b)


def test_sparse_and_labelled_input():
    A = pd.DataFrame([[1, 0], [1, 1], [1, 2]], list("abc"), ["intercept", "slope"])
    x = rs.lstsq(A, pd.Series({"c": 7, "a": 1, "b": 4})).x
    assert x.to_dict() == pytest.approx({"intercept": 1, "slope": 3})
    assert_allclose(rs.lstsq(sp.coo_matrix(A.to_numpy()), [1, 4, 7]).x, [1, 3])


def test_the_other_lapack_driver_takes_over(monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", fail)
    monkeypatch.setattr(np.linalg, "eigh", fail)
    assert_allclose(rs.lstsq([[1, 0], [0, 8]], [1, 8]).x, [1, 1])
    assert_allclose(rs.solve([[1, 0], [0, 8]], [1, 8], lam=0).x, [1, 1])


@pytest.mark.parametrize(("name", "digits"), [("Filip", 7), ("Longley", 14), ("Pontius", 13), ("Wampler5", 14)])
def test_nist_certified_values(data, name, digits):
    text = (data / "nist_linear" / f"{name}.dat").read_text().splitlines()
    certified = np.array(re.findall(r"^\s*B\d+\s+(\S+)", "\n".join(text[:60]), re.MULTILINE), float)
    table = np.loadtxt(text[60:])
    A = np.c_[np.ones(len(table)), table[:, 1:]] if name == "Longley" else np.vander(table[:, 1], len(certified), True)
    assert_allclose(rs.lstsq(A, table[:, 0]).x, certified, rtol=10.0**-digits)


@pytest.mark.parametrize("method", ["qr", "svd"])
@given(sizes, sizes, st.integers(0, 9), st.booleans(), seeds)
def test_nullspace_describes_all_solutions(method, m, n, rank, complex_, seed):
    rng = np.random.default_rng(seed)
    A = of_rank(rng, m, n, rank, complex_)
    b = A @ rng.standard_normal(n)
    units = 10.0 ** rng.integers(-12, 12, m)
    found = rs.nullspace(A * units[:, None], b * units, method=method)
    assert found.basis.shape == (n, n - np.linalg.matrix_rank(A))
    assert_allclose(found.basis.conj().T @ found.basis, np.eye(found.basis.shape[1]), atol=1e-13)
    assert_allclose(A @ found.basis, 0, atol=1e-11)
    assert_allclose(found.point, np.linalg.pinv(A, 1e-12) @ b, atol=1e-9)


@pytest.mark.parametrize("method", ["qr", "svd"])
def test_nullspace_refuses_inconsistent_equations(method):
    with pytest.raises(ValueError, match="inconsistent"):
        rs.nullspace([[1, 1], [2, 2]], [1, 3], method=method)
