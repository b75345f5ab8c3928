import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import regsolve as rs

OPTIONS = [{"lam": 0.3}, {"lam": 0.3, "penalty": 1}, {"lam": 0.3, "bounds": (0, None)}, {"lam": 0}, {"p": 0}]


@pytest.mark.filterwarnings("ignore::regsolve.RegsolveWarning")  # Random data are doubtful, with gaps or without.
@given(st.integers(0, 10**6), st.sampled_from([(30, 6), (14, 20)]), st.sampled_from(OPTIONS), st.booleans())
def test_each_side_is_solved_without_its_own_gaps(seed, shape, options, coupled):
    rng, (m, n) = np.random.default_rng(seed), shape
    A = rng.standard_normal((m, 5)) @ rng.standard_normal((5, n))
    B, mask = A @ rng.random((n, 3)) + rng.standard_normal((m, 3)), rng.random((m, 3)) < 0.2
    mask[:, 2] = mask[:, 0]
    C = np.diag(rng.uniform(1, 2, m)) + 0.5 * coupled
    found = rs.solve(A, np.ma.array(np.where(mask, np.nan, B), mask=mask), sigma=C, **options)
    assert np.array_equal(np.isnan(found.residual), mask)
    for side, kept in enumerate(~mask.T):
        alone = rs.solve(A[kept], B[kept, side], sigma=C[np.ix_(kept, kept)], **options)
        assert_allclose(found.x[:, side], alone.x, atol=1e-6)
        assert_allclose([found.noise_std[side], found.dof[side]], [alone.noise_std, alone.dof], atol=1e-6)
        if "bounds" not in options:
            assert_allclose(found.std[:, side], alone.std, rtol=1e-5)


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array])
def test_infinite_sigma_leaves_a_row_out(wrap):
    problem, lost = rs.gallery.shaw(50), np.arange(50) % 5 == 0
    b, sigma = np.where(lost, 1e9, problem.b), np.where(lost, np.inf, 1)
    expected = rs.solve(problem.A[~lost], b[~lost])
    for found in (rs.solve(wrap(problem.A), b, sigma=sigma), rs.factorize(wrap(problem.A), sigma=sigma).solve(b)):
        assert_allclose(found.x, expected.x, atol=1e-8)
        assert found.summary() == expected.summary()


def test_dead_pixels_under_a_convolution(rng):
    A, b = rs.operators.Convolution(np.ones((3, 3)), (8, 9)), rng.standard_normal((8, 9))
    dead = rng.random(b.shape) < 0.2
    expected = rs.solve((A @ np.eye(72))[~dead.ravel()], b[~dead], lam=0.5).x
    assert_allclose(rs.solve(A, np.ma.array(b, mask=dead), lam=0.5).x.ravel(), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"b": [1, np.nan]}, r"b\[1\] is NaN.*masked_invalid"),
        ({"b": np.ma.masked_all(2)}, "no row is left"),
        ({"b": np.ma.array(np.ones((2, 2)), mask=[[0, 1], [0, 1]])}, "column 1 of b"),
        ({"b": np.ma.array([1, 2], mask=[1, 0]), "sigma": [1, np.inf]}, "no row is left"),
        ({"sigma": np.inf}, "no row is left"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        rs.solve(**{"A": np.eye(2), "b": [1, 2]} | options)
