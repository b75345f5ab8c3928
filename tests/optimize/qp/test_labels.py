import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import regsolve as rs

ASSETS = ["gold", "bonds"]


def test_the_objective_and_the_bounds_are_matched():
    P = pd.DataFrame([[2, 0], [0, 4]], ["u", "v"], ["u", "v"])
    r = rs.solve_qp(P, pd.Series({"v": -4, "u": -8}), ub=pd.Series({"u": 3, "v": 9}))
    assert r.x.to_dict() == pytest.approx({"u": 3, "v": 1})


def test_a_series_is_one_row_and_is_matched():
    q, row = pd.Series({"u": 0.0, "v": 0.0}), pd.Series({"v": 1.0, "u": 0.0})
    assert rs.solve_qp(np.eye(2), q, A=row, b=1).x.to_dict() == pytest.approx({"u": 0, "v": 1})
    assert rs.solve_qp(np.eye(2), q, G=row, h=-1).x.to_dict() == pytest.approx({"u": 0, "v": -1})
    assert_allclose(rs.solve_kkt(np.eye(2), row, q, 1).x, [0, 1])


def test_solve_kkt_matches_every_argument():
    H = pd.DataFrame([[0, 4], [2, 0]], ["v", "u"], ["u", "v"])
    A = pd.DataFrame([[1, 0], [0, 1]], ["second", "first"], ["v", "u"])
    result = rs.solve_kkt(H, A, pd.Series({"u": 0, "v": 0}), pd.Series({"first": 1, "second": 2}))
    assert_allclose(np.r_[result.x, result.y], [1, 2, -8, -2])


def test_bounds_alone_are_matched_to_each_other():
    x = rs.solve_qp(None, [-1, 1], lb=pd.Series({"u": 0, "v": 5}), ub=pd.Series({"v": 9, "u": 2})).x
    assert_allclose(x, [2, 5])


@pytest.mark.parametrize(
    ("budget", "name"),
    [
        ({"A": pd.DataFrame(1, ["budget"], ASSETS), "b": 1}, "budget"),
        ({"A": np.ones(2), "b": pd.Series({"budget": 1})}, "budget"),
        ({"A": pd.Series(1, ASSETS, name="budget"), "b": 1}, "budget"),
        ({"G": pd.DataFrame(-1, [7], ASSETS), "h": -1}, "G[7]"),
        ({"A": np.ones(2), "b": 1}, "A[0]"),
    ],
)
def test_a_conflict_is_told_in_the_labels(budget, name):
    result = rs.solve_qp(np.eye(2), pd.Series(0.0, ASSETS), ub=0.3, **budget)
    assert set(result.certificate.conflict) == {name, "gold <= 0.3", "bonds <= 0.3"}
    assert name in result.message


def test_a_ray_is_told_in_the_labels():
    assert rs.solve_qp(None, pd.Series([1, -1], ASSETS), lb=0).message.endswith("ray in bonds")


@pytest.mark.parametrize("n", [2, 20_000])
def test_a_sparse_vector_is_one_row(n):
    assert_allclose(rs.solve_qp(sp.eye(n), np.zeros(n), A=sp.coo_array(np.ones(n)), b=n).x, 1)
