"""Structured and matrix-free routes against the dense matrix."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import regsolve as rs
from regsolve.operators import Convolution, Kronecker, adjoint_error

MODES = {"periodic": "wrap", "reflect": "reflect", "zero": "constant"}
BELL = np.exp(-0.5 * (np.arange(-3, 4) / 1.3) ** 2)


def dense(A):
    return A @ np.eye(A.shape[1])


def scene(rng, A, shape, noise=1e-2):
    x = ndimage.gaussian_filter(rng.standard_normal(shape), 2, mode="wrap")
    clean = A @ x.ravel()
    return x, clean + noise * abs(clean).mean() * rng.standard_normal(len(clean))


@pytest.mark.parametrize("boundary", MODES)
@given(
    st.lists(st.tuples(st.integers(1, 5), st.integers(0, 3)), min_size=1, max_size=3),
    st.sampled_from([0, 1j]),
    st.integers(0, 99),
)
def test_convolution_is_ndimages(boundary, axes, twist, seed):
    rng = np.random.default_rng(seed)
    psf, x = (
        rng.standard_normal([k for k, _ in axes]) * (1 + twist),
        rng.standard_normal([k + extra for k, extra in axes]),
    )
    A = Convolution(psf, x.shape, boundary)
    assert_allclose(A @ x.ravel(), ndimage.convolve(x, psf, mode=MODES[boundary]).ravel(), atol=1e-12)
    assert_allclose(dense(A.H), dense(A).conj().T, atol=1e-12)


@pytest.mark.parametrize(
    ("A", "route"),
    [
        (Convolution(BELL * np.arange(7), 90), "fft"),
        (Convolution(np.ones(4) * 1j, 40), "fft"),
        (Convolution(np.outer(BELL, BELL[1:-1]), (12, 9), "reflect"), "dct"),
        (Convolution(np.ones((3, 3, 1)), (6, 5, 4), "reflect"), "dct"),
        (Kronecker(rs.gallery.shaw(14).A[:, ::2], rs.gallery.heat(16).A[::2]), "kronecker"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"rule": "gcv", "filter": "iterated"}, {"lam": 0.1, "sigma": 2, "center": 1}])
def test_exact_spectra_give_the_dense_answer(rng, A, route, options):
    _, b = scene(rng, A, A.shape[1])
    fast, full = rs.solve(A, b, **options), rs.solve(dense(A), b, **options)
    assert fast.route == route
    assert_allclose(fast.x.ravel(), full.x, atol=1e-5)
    assert_allclose([fast.lam, fast.dof, fast.noise_std], [full.lam, full.dof, full.noise_std], rtol=1e-4)
    assert_allclose(fast.std.ravel(), full.std, rtol=1e-3)
    assert_allclose(fast.covariance(), full.covariance(), atol=1e-3 * full.std.max() ** 2)
    assert_allclose(fast.resolution(), full.resolution(), atol=1e-4)


def test_grid_shapes_in_and_out(rng):
    A = Kronecker(rng.standard_normal((6, 4)), rng.standard_normal((7, 3)))
    X = rng.standard_normal((4, 3))
    assert_allclose(dense(A), np.kron(A.A1, A.A2))
    B = A.A1 @ X @ A.A2.T
    assert_allclose(rs.solve(A, B).x, X)
    assert rs.solve(A, B).residual.shape == (6, 7)
    assert_allclose(rs.factorize(A).solve(np.stack([B, 2 * B], axis=-1)).x, np.stack([X, 2 * X], axis=-1))


@pytest.mark.parametrize(
    ("boundary", "psf", "route"), [("periodic", BELL, "fft"), ("reflect", BELL, "dct"), ("reflect", BELL[:5], "krylov")]
)
def test_derivative_penalties_on_convolutions(rng, boundary, psf, route):
    A, eye = Convolution(np.outer(psf, psf), (10, 8), boundary), np.eye(80).reshape(10, 8, 80)
    steps = [np.roll(eye, 1, axis) - eye if boundary == "periodic" else np.diff(eye, axis=axis) for axis in (0, 1)]
    _, b = scene(rng, A, (10, 8))
    found, expected = (
        rs.solve(A, b + 5, penalty=1, lam=0.5),
        rs.solve(dense(A), b + 5, penalty=np.vstack([D.reshape(-1, 80) for D in steps]), lam=0.5),
    )
    assert found.route == route
    assert_allclose(found.x.ravel(), expected.x, atol=1e-7)
    if route != "krylov":
        assert_allclose(found.std.ravel(), expected.std)


@pytest.mark.parametrize("boundary", MODES)
def test_automatic_smoothing_on_convolutions(rng, boundary):
    A = Convolution(np.array([0.2, 0.5, 0.3]) if boundary != "reflect" else np.ones(3) / 3, 300, boundary)
    x = np.sin(np.arange(300) * 2 * np.pi / 60)
    b = A @ x + 0.2 * rng.standard_normal(300)
    found = rs.solve(A, b, smoothing="auto")
    assert found.smoothing != "(A'A)^p"
    assert np.linalg.norm(found.x - x) < 0.5 * np.linalg.norm(rs.solve(A, b, p=0).x - x)


@pytest.mark.parametrize("name", ["shaw", "deriv2", "heat", "blur", "phillips"])
@pytest.mark.parametrize("options", [{}, {"rule": "discrepancy"}, {"filter": "iterated"}])
def test_krylov_is_about_as_accurate_as_the_svd(name, options):
    problem = rs.gallery.PROBLEMS[name](200)
    found, full = (
        rs.solve(A, problem.b, sigma=problem.noise_std, **options) for A in (aslinearoperator(problem.A), problem.A)
    )
    assert (found.route, found.warnings) == ("krylov", ())
    assert np.linalg.norm(found.x - problem.x) < 1.5 * np.linalg.norm(full.x - problem.x)
    assert_allclose(found.noise_std, full.noise_std, rtol=0.05)
    assert_allclose(found.residual_norm * problem.noise_std, np.linalg.norm(found.residual), rtol=1e-3)


@pytest.mark.parametrize("shape", [(90, 60), (60, 90), (1, 1)])
@pytest.mark.parametrize(("a", "c"), [(1, 1), (1j, 1), (1, 1j), (1e-100, 1e100)])
def test_krylov_with_a_given_lam_converges(rng, shape, a, c):
    M, B, sigma = (
        a * rng.standard_normal(shape),
        c * rng.standard_normal((shape[0], 3)) * [1, 0, 5],
        rng.uniform(1, 2, shape[0]),
    )
    options = {"lam": 0.7 * abs(a), "sigma": sigma, "center": 0.1 * abs(c / a), "smoothing": np.tri(shape[1])}
    found = rs.solve(LinearOperator(shape, M.dot, M.conj().T.dot, dtype=M.dtype), B, **options)
    assert_allclose(
        pickle.loads(pickle.dumps(found)).x * abs(a / c), rs.solve(M, B, **options).x * abs(a / c), atol=1e-6
    )


def test_a_large_sparse_matrix_is_never_made_dense(rng, capsys):
    n = 60_000
    A = sp.diags(list(BELL / BELL.sum()), range(-3, 4), (n, n))
    x, b = scene(rng, A, n, noise=0.05)
    rs.solve(A.tocsr()[:50, :50], b[:50])  # Compiling takes memory too.
    tracemalloc.start()
    found = rs.solve(A, b, progress=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6
    assert np.linalg.norm(found.x - x) < 0.1 * np.linalg.norm(x)
    assert "step" in capsys.readouterr().err
    assert not rs.solve(A, np.zeros(n)).x.any()


def test_lstsq(rng):
    M, b = rng.standard_normal((30, 5)) @ rng.standard_normal((5, 20)), rng.standard_normal(30)
    found = rs.lstsq(aslinearoperator(1e-50 * M), np.c_[b, M @ np.ones(20)])
    assert_allclose(1e-50 * found.x[:, 0], np.linalg.pinv(M, 1e-12) @ b, atol=1e-10)
    assert list(found.consistent) == [False, True]
    box = Convolution([1, 1], 30)
    assert rs.lstsq(box, b).rank == 29
    assert_allclose(rs.lstsq(box, b).x, np.linalg.pinv(dense(box), 1e-12) @ b)


def test_pylops(rng):
    pylops = pytest.importorskip("pylops")
    A, x = pylops.CausalIntegration(200, sampling=0.01), np.sin(np.linspace(0, 6, 200))
    assert np.linalg.norm(rs.solve(A, A @ x + 1e-3 * rng.standard_normal(200)).x - x) < 0.05 * np.linalg.norm(x)


def test_the_adjoint_test():
    M = np.tri(20)
    assert adjoint_error(aslinearoperator(M)) < 1e-14
    assert adjoint_error(LinearOperator(M.shape, M.dot, M.dot)) > 0.1


M = np.tri(20)
HUGE = LinearOperator((10**5, 10**5), np.cumsum, lambda y: y[::-1].cumsum()[::-1], dtype=float)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rs.solve(LinearOperator(M.shape, M.dot), M[0]), "no rmatvec"),
        (lambda: rs.lstsq(LinearOperator(M.shape, M.dot, M.dot), M[0]), "not the adjoint"),
        (lambda: rs.solve(LinearOperator(M.shape, lambda x: x * np.nan, M.dot), M[0]), "returned NaN"),
        (lambda: Convolution(np.ones(5), 4), "larger than its grid"),
        (lambda: Convolution(np.ones(3), (4, 4)), "same 1 to 3 axes"),
        (lambda: Convolution([1, np.nan], 4), r"psf\[1\] is NaN"),
        (lambda: Convolution([1], 4, "mirror"), "'periodic', 'reflect'"),
        (lambda: rs.solve(Convolution(np.ones((2, 2)), (4, 5)), np.ones((5, 4))), r"needs the shape \(4, 5\)"),
        (lambda: rs.solve(Convolution([1, -1], 9), np.ones(9), penalty=1), "share a null vector"),
        (lambda: rs.solve(HUGE, np.ones(10**5), svd="full"), "too large to make dense"),
        (lambda: rs.lstsq(HUGE, np.ones(10**5), rcond=0.1), "rcond needs"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_krylov_estimates_the_degrees_of_freedom_of_a_small_problem():
    problem = rs.gallery.blur(80)
    assert_allclose(*(rs.solve(A, problem.b, lam=0.1).dof for A in (aslinearoperator(problem.A), problem.A)), rtol=0.1)
