import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog, nnls

import regsolve as rs

KKT = ["auto", "lu", "ldl", "cholesky", "sparse"]
seeds, units = st.integers(0, 10**6), st.sampled_from([0, 5])


@pytest.mark.parametrize("kkt", KKT)
@given(seeds, units)
def test_planted_optimum(make, kkt, seed, units):
    qp, _, optimum, cost = make["optimal"](seed, units)
    r = rs.solve_qp(**qp, kkt=kkt)
    assert r.status == "optimal"
    assert abs(r.fun - optimum) <= 1e-7 * (abs(optimum) + cost)
    assert np.all((qp["lb"] <= r.x) & (r.x <= qp["ub"]))
    assert np.all(r.z >= 0)
    if not units:
        assert_allclose(qp["P"] @ r.x + qp["q"] + qp["A"].T @ r.y + qp["G"].T @ r.z + r.z_box, 0, atol=1e-6)
        assert np.all((r.x == np.where(r.z_box > 0, qp["ub"], qp["lb"]))[abs(r.z_box) > 1e-6])


@pytest.mark.parametrize("seed", range(12))
def test_planted_optimum_on_both_sides_of_the_small_factorization(make, seed):
    qp, _, optimum, cost = make["optimal"](seed, size=130)
    r = rs.solve_qp(**qp, kkt="cholesky")
    assert r.status == "optimal"
    assert abs(r.fun - optimum) <= 1e-7 * (abs(optimum) + cost)


@pytest.mark.parametrize("kkt", KKT)
@given(seeds, units)
def test_infeasibility_is_proved(make, kkt, seed, units):
    qp = make["infeasible"](seed, units)
    r = rs.solve_qp(**qp, kkt=kkt)
    proof = r.certificate
    assert r.status == "infeasible"
    assert min(proof.z.min(), proof.z_lower.min(), proof.z_upper.min()) >= 0
    lower, upper = proof.z_lower > 0, proof.z_upper > 0
    support = (
        qp["b"] @ proof.y
        + qp["h"] @ proof.z
        + qp["ub"][upper] @ proof.z_upper[upper]
        - qp["lb"][lower] @ proof.z_lower[lower]
    )
    assert support == pytest.approx(-1)
    if not units:
        assert_allclose(qp["A"].T @ proof.y + qp["G"].T @ proof.z + proof.z_upper - proof.z_lower, 0, atol=1e-6)


@pytest.mark.parametrize("kkt", KKT)
@given(seeds)
def test_unboundedness_is_proved(make, kkt, seed):
    qp = make["unbounded"](seed)
    r = rs.solve_qp(**qp, kkt=kkt)
    assert r.status == "unbounded"
    ray = r.certificate.ray
    assert qp["q"] @ ray < -1e-6
    assert_allclose(np.r_[qp["P"] @ ray, qp["A"] @ ray, np.maximum(qp["G"] @ ray, 0)], 0, atol=1e-7)
    assert np.all(ray[np.isfinite(qp["lb"])] >= 0)
    assert np.all(ray[np.isfinite(qp["ub"])] <= 0)


@pytest.mark.parametrize("kkt", KKT)
@pytest.mark.parametrize(
    ("qp", "x"),
    [
        ({"P": [[2, 1], [1, 2]], "q": [-3, -3]}, [1, 1]),
        ({"P": None, "q": [0, 0], "lb": 2, "ub": 2}, [2, 2]),
        ({"P": np.eye(2), "q": [0, 0], "lb": [0, None]}, [0, 0]),
        ({"P": None, "q": [-1, -1], "G": [[1, 0], [0, 0], [1, 1]], "h": [1, 0, np.inf], "ub": [None, 3]}, [1, 3]),
        ({"P": None, "q": [-1, 1], "lb": [0, 1], "ub": [1e12, 1e30]}, [1e12, 1]),
        ({"P": np.eye(2), "q": [-1, -2], "lb": -1e300, "ub": 1e300}, [1, 2]),
        ({"P": np.eye(2), "q": [0, 0], "G": [[1, 1], [-1, -1]], "h": [1, -1]}, [0.5, 0.5]),
        ({"P": np.diag([1e-12, 1e12]), "q": [-1e-3, -1e3], "lb": 0}, [1e9, 1e-9]),
        ({"P": np.eye(2), "q": [1, 1], "G": np.zeros((0, 2)), "h": [], "A": [1, -1], "b": 2}, [0, -2]),
    ],
)
def test_problems_as_people_write_them(kkt, qp, x):
    r = rs.solve_qp(**qp, kkt=kkt)
    assert r.success
    assert_allclose(r.x, x, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize(("length", "cost"), [(1e-30, 1), (1e30, 1), (1, 1e-60), (1e20, 1e60)])
def test_rescaling_the_data_rescales_the_answer(rng, length, cost):
    M, d = rng.standard_normal((30, 20)), rng.standard_normal(30)
    r = rs.solve_qp(cost * M.T @ M, -cost * length * M.T @ d, lb=0, ub=10 * length)
    expected = nnls(M, d)[0]
    assert_allclose(r.x / length, expected, atol=1e-12)
    assert np.array_equal(r.x == 0, expected == 0)


def test_a_small_conflict_is_not_hidden_by_large_neighbours():
    r = rs.solve_qp(None, [1, 1], G=[[-1, 0], [0, 1], [0, -1]], h=[-1e6, 1e-3, -2e-3])
    assert r.status == "infeasible"
    assert set(r.certificate.conflict) == {"G[1]", "G[2]"}


def test_messages_name_the_conflict():
    r = rs.solve_qp(None, [1, 1, 1], G=[[0, 0, 1]], h=[9], A=[[1, 1, 0]], b=[5], ub=[1, 2, 3])
    assert set(r.certificate.conflict) == {"A[0]", "x[0] <= 1", "x[1] <= 2"}
    assert "x[1] <= 2" in r.message
    assert rs.solve_qp(None, [1, 1], lb=[0, 2], ub=1).certificate.conflict == ("x[1] >= 2", "x[1] <= 1")


def test_storage_does_not_decide_the_strategy(rng):
    banded = sp.diags([-1.0, 3, -1], [-1, 0, 1], (400, 400))
    full, q = np.cov(rng.standard_normal((400, 800))), rng.standard_normal(400)
    assert rs.solve_qp(banded.toarray(), q, lb=0).method == "sparse"
    assert rs.solve_qp(sp.csc_array(full), q, lb=0).method == "cholesky"


def test_a_large_dense_problem_reaches_full_accuracy(rng):
    G, q = rng.standard_normal((800, 300)), rng.standard_normal(300)
    r = rs.solve_qp(None, q, G, np.ones(800), atol=1e-10)
    assert_allclose(r.x, linprog(q, G, np.ones(800), bounds=(None, None)).x, atol=1e-8)


@pytest.mark.parametrize("kkt", KKT)
def test_history_callback_and_limits(rng, kkt, capsys):
    qp = {
        "P": np.eye(30),
        "q": rng.standard_normal(30),
        "G": rng.standard_normal((60, 30)),
        "h": rng.random(60),
        "kkt": kkt,
    }
    r = pickle.loads(pickle.dumps(rs.solve_qp(**qp, condition=True)))
    assert len(r.history) == r.nit + 1
    assert {"primal_residual", "dual_residual", "mu", "step"} <= set(r.history)
    assert r.history.mu.iloc[-1] < 1e-3 * r.history.mu[0]
    assert np.all((r.history.condition > 1) & np.isfinite(r.history.condition))
    assert capsys.readouterr() == ("", "")

    stopped = rs.solve_qp(**qp, callback=lambda iterate: iterate.nit == 2, progress=True)
    assert (stopped.status, stopped.nit, stopped.success) == ("iteration_limit", 2, False)
    assert len(capsys.readouterr().err.splitlines()) == 4
    assert stopped.primal_residual == pytest.approx(max(0, (qp["G"] @ stopped.x - qp["h"]).max()))
    assert rs.solve_qp(**qp, max_iter=1).status == "iteration_limit"
    assert rs.solve_qp(**qp, time_limit=0).status == "time_limit"
    hopeless = rs.solve_qp(**qp, atol=1e-30)
    assert hopeless.status == "inaccurate"
    assert_allclose(hopeless.x, r.x, atol=1e-8)


@pytest.mark.parametrize("store", [np.array, sp.csc_array])
@pytest.mark.parametrize(
    ("P", "message"),
    [
        ([[2, 1], [0, 2]], "one triangle"),
        ([[2, 1], [0.5, 2]], r"P\[0, 1\] = 1 but P\[1, 0\] = 0.5"),
        ([[1, 2], [2, 1]], "not positive semidefinite"),
        ([[1e6, 0], [0, -1e-3]], "not positive semidefinite"),
        ([[0, 1], [1, 0]], "not positive semidefinite"),
        ([[1, 0], [0, np.nan]], r"P\[1, 1\] is NaN"),
    ],
)
def test_bad_quadratic_forms(store, P, message):
    large = sp.block_diag([np.array(P), sp.csr_array((400, 400))]).toarray()
    for matrix in (np.array(P), large):
        with pytest.raises(ValueError, match=message):
            rs.solve_qp(store(matrix), np.ones(len(matrix)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"G": [[1, 1]]}, "G is given without h"),
        ({"b": [1]}, "b is given without A"),
        ({"G": [[1, 1, 1]], "h": [1]}, "2 variables"),
        ({"G": [[1, 1]], "h": [1, 2]}, "h has length 2"),
        ({"q": [1, np.inf]}, r"q\[1\] is infinite"),
        ({"lb": [0, np.nan]}, r"lb\[1\] is NaN"),
        ({"ub": -np.inf}, "nothing satisfies"),
        ({"kkt": "qr"}, "'lu', 'ldl'"),
        ({"rtol": 0}, "positive"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        rs.solve_qp(**{"P": np.eye(2), "q": [1, 1]} | change)


@pytest.mark.parametrize(
    ("path", "optimum"),
    [
        ("qps/HS21.SIF", -99.96),
        ("qps/HS118.SIF", 664.82045),
        ("qps/QAFIRO.SIF", -1.5907818),
        ("qps/QPCBOEI2.SIF", 8171962.3),
        ("netlib/optimal/afiro.mps.gz", -464.75314286),
        ("netlib/optimal/israel.mps.gz", -896644.82186),
    ],
)
def test_published_optima(data, path, optimum):
    r = rs.read_mps(data / path).solve()
    assert r.success
    assert r.fun == pytest.approx(optimum, rel=1e-7)


def test_published_infeasible_problems(data):
    assert {rs.read_mps(path).solve().status for path in data.glob("netlib/infeasible/*")} == {"infeasible"}


@pytest.mark.filterwarnings("ignore:P is slightly indefinite")  # That of VALUES is.
@pytest.mark.parametrize("name", ["LISWET9", "QETAMACR", "QGROW7", "QSCFXM1", "VALUES", "DTOC3"])
def test_hard_feasible_problems_reach_an_absolute_tolerance(data, name):
    raw = scipy.io.loadmat(data / "maros_meszaros" / f"{name}.mat")
    C, (q, low, up) = sp.csr_array(raw["A"], dtype=float), (raw[key].ravel().astype(float) for key in "qlu")
    equal, above, below = low == up, (low < up) & (up < 1e19), (low < up) & (low > -1e19)
    G, h = sp.vstack([C[above], -C[below]]), np.r_[up[above], -low[below]]
    r = rs.solve_qp(raw["P"], q, G, h, C[equal], up[equal], atol=1e-6)
    assert r.success
    assert np.all((low - 1e-6 <= C @ r.x) & (C @ r.x <= up + 1e-6))
    assert_allclose(raw["P"] @ r.x + q + G.T @ r.z + C[equal].T @ r.y, 0, atol=1e-6)
