import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import regsolve as rs


def simplex_projection(c):
    """The closest point to c with non-negative entries that sum to 1, in closed form."""
    ordered = np.sort(c)[::-1]
    shifts = (np.cumsum(ordered) - 1) / np.arange(1, len(c) + 1)
    return np.maximum(c - shifts[ordered > shifts][-1], 0)


@pytest.mark.parametrize("kkt", ["auto", "lu", "ldl", "cholesky", "sparse"])
def test_a_drifting_sequence_needs_no_interior_point_iterations(rng, kkt):
    c = rng.standard_normal(40) / 5
    program = rs.prepare_qp(np.eye(40), -c, A=np.ones(40), b=1, lb=0, kkt=kkt)
    assert program.solve().nit > 0
    supports = set()
    for _ in range(20):
        c = c + rng.standard_normal(40) / 50
        result = program.solve(q=-c)
        assert (result.status, result.nit, len(result.history)) == ("optimal", 0, 1)
        assert_allclose(result.x, simplex_projection(c), atol=1e-13)
        supports.add(tuple(result.x > 0))
    assert len(supports) > 5


@given(st.integers(0, 10**6), st.sampled_from([0, 5]))
def test_any_change_of_any_vector_agrees_with_a_cold_solve(make, seed, units):
    qp, _, _, cost = make["optimal"](seed, units)
    rng, program = np.random.default_rng(seed), rs.prepare_qp(**qp)
    for size in (0, 1e-3, 0.1, 3, 0):
        names = rng.choice(["q", "h", "b", "lb", "ub"], 2)
        change = {name: qp[name] * (1 + size * rng.standard_normal(len(qp[name]))).clip(0.01) for name in names}
        warm, cold = program.solve(**change), rs.solve_qp(**qp | change)
        assert warm.status == cold.status
        assert warm.fun == pytest.approx(cold.fun, rel=1e-6, abs=1e-6 * cost)


def test_the_units_may_change_from_step_to_step(rng):
    M, d = rng.standard_normal((30, 20)), rng.standard_normal((5, 30))
    program = rs.prepare_qp(M.T @ M, np.zeros(20), lb=0)
    for size, data in zip([1, 1e-20, 1e-40, 1e30, 1], d, strict=True):
        assert_allclose(program.solve(q=-size * data @ M).x / size, nnls(M, data)[0], atol=1e-12)


def test_a_step_without_a_solution_does_not_spoil_the_next():
    program = rs.prepare_qp(None, [1, 2], G=[[-1, -1]], h=[-1], lb=0, ub=2)
    assert_allclose(program.solve().x, [1, 0])
    for change, status in [
        ({"h": [-5]}, "infeasible"),
        ({"lb": [3, 0]}, "infeasible"),
        ({"q": [-1, 0], "ub": np.inf}, "unbounded"),
    ]:
        assert program.solve(**change).status == status
        after = program.solve(h=[-1.5])
        assert (after.status, after.nit) == ("optimal", 0)
        assert_allclose(after.x, [1.5, 0])


def test_bounds_and_rows_may_come_and_go():
    program = rs.prepare_qp(np.eye(2), [-3, -3], G=[[1, 1]], h=[2])
    for change, x in [
        ({}, [1, 1]),
        ({"h": [np.inf]}, [3, 3]),
        ({"ub": [0.5, None]}, [0.5, 1.5]),
        ({"lb": [-2, None], "ub": [-2, None]}, [-2, 3]),
        ({"lb": [4, None], "ub": [4, None]}, [4, -2]),
        ({}, [1, 1]),
    ]:
        assert_allclose(program.solve(**change).x, x)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
def test_later_changes_to_inputs_and_results_have_no_effect(store):
    P, q, lb = store(np.eye(300)), -np.ones(300), np.zeros(300)
    program = rs.prepare_qp(P, q, lb=lb)
    for array in (P.data if sp.issparse(P) else P, q, lb):
        array *= 7
    program.solve().x[:] = np.nan
    again = pickle.loads(pickle.dumps(program)).solve()
    assert again.nit == 0
    assert_allclose(again.x, 1)


def test_vectors_are_matched_by_label():
    assets = ["gold", "bonds"]
    G = pd.DataFrame([[1, 0], [0, 1]], ["gold cap", "bond cap"], assets)
    program = rs.prepare_qp(pd.DataFrame(np.eye(2), assets, assets), [0, 0], G, [9, 9], lb=0)
    result = program.solve(q=pd.Series({"bonds": -1, "gold": -5}), h=pd.Series({"bond cap": 9, "gold cap": 2}))
    assert result.x.to_dict() == pytest.approx({"gold": 2, "bonds": 1})
    assert set(program.solve(h=[9, -1]).certificate.conflict) == {"bond cap", "bonds >= 0"}
    with pytest.raises(ValueError, match="lacks 'gold'"):
        program.solve(lb=pd.Series({"bonds": 0, "oil": 0}))


def test_options_hold_for_each_solve(rng):
    G, q = rng.standard_normal((40, 20)), rng.standard_normal(20)
    limited = rs.prepare_qp(np.eye(20), q, G, np.ones(40), max_iter=1)
    assert [(r.status, r.nit) for r in (limited.solve(), limited.solve())] == [("iteration_limit", 1)] * 2
    watched = rs.prepare_qp(np.eye(20), q, G, np.ones(40), condition=True)
    assert all(watched.solve().history.condition.min() > 1 for _ in range(2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"q": [1, 2, 3]}, "q has length 3"),
        ({"h": [-np.inf]}, r"h\[0\] is -inf"),
        ({"b": [1]}, "b has length 1"),
        ({"lb": [0, np.nan]}, r"lb\[1\] is NaN"),
    ],
)
def test_bad_vectors_are_refused_and_change_nothing(change, message):
    program = rs.prepare_qp(np.eye(2), [-3, -3], G=[[1, 1]], h=[2])
    with pytest.raises(ValueError, match=message):
        program.solve(**change)
    assert_allclose(program.solve().x, [1, 1])


@pytest.mark.parametrize(("options", "message"), [({"P": -np.eye(2)}, "semidefinite"), ({"rtol": 0}, "positive")])
def test_bad_programs_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        rs.prepare_qp(**{"P": np.eye(2), "q": [0, 0]} | options)
