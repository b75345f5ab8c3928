import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import regsolve as rs

PROBLEM = rs.gallery.phillips(100, noise=1e-2)
BAD = [7, 31, 32, 80]


def spoiled(sizes=(40, -15, 90, 25)):
    b = PROBLEM.b.copy()
    b[BAD] += PROBLEM.noise_std * np.array(sizes)
    return b


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty": 2},
        {"lam": 0.1},
        {"bounds": (0, None)},
        {"smoothing": "auto"},
        {"rule": "gcv"},
        {"sigma": np.linspace(1, 1.5, 100)},
        {"sigma": 0.2 ** abs(np.subtract.outer(np.arange(100), np.arange(100)))},
    ],
    ids=lambda options: " ".join(options),
)
def test_outliers_are_named_and_do_no_more_harm_than_gaps(options):
    found = rs.solve(PROBLEM.A, spoiled(), noise="robust", **options)
    without = rs.solve(PROBLEM.A, np.ma.array(PROBLEM.b, mask=np.isin(range(100), BAD)), **options)
    assert list(np.flatnonzero(found.outliers)) == BAD
    assert "rows 7, 31, 32, 80" in found.summary()
    assert np.linalg.norm(found.x - without.x) < 0.3 * np.linalg.norm(without.std)
    assert_allclose(found.noise_std, without.noise_std, rtol=0.05)


@pytest.mark.parametrize("unit", [1e-120, 1, 1e120])
def test_any_size_of_outlier_in_any_units_and_order(rng, unit):
    order, b = rng.permutation(100), spoiled((1e3, 1e6, -1e12, 1e9))
    found = rs.solve(PROBLEM.A[order], unit * b[order], noise="robust")
    assert sorted(order[found.outliers]) == BAD
    assert np.linalg.norm(found.x / unit - PROBLEM.x) < 0.05 * np.linalg.norm(PROBLEM.x)


def test_clean_data_get_the_plain_answer(rng):
    b = PROBLEM.A @ PROBLEM.x + 0.05 * rng.uniform(-1, 1, 100)
    found = rs.solve(PROBLEM.A, b, noise="robust")
    assert_allclose(found.x, rs.solve(PROBLEM.A, b).x)
    assert not found.outliers.any()


def test_an_exact_line_with_one_wrong_point():
    A = np.vander(np.arange(12.0), 2)
    assert_allclose(rs.solve(A, A @ [2, 1] + 9 * np.eye(12)[4], lam=0, noise="robust").x, [2, 1])


def test_labels_and_several_sides():
    rows = [f"r{i}" for i in range(100)]
    B = pd.DataFrame({"clean": PROBLEM.b, "bad": spoiled()}, rows)
    found = rs.solve(pd.DataFrame(PROBLEM.A, rows), B, noise="robust")
    assert list(found.outliers.index[found.outliers["bad"]]) == [f"r{i}" for i in BAD]
    assert_allclose(found.std["bad"], rs.solve(PROBLEM.A, spoiled(), noise="robust").std)
    assert found.filter_factors.shape == found.singular_values.shape == (100, 2)


def test_hot_pixels_in_an_image(rng):
    scene = np.outer(np.hanning(24), np.hanning(24))
    A = rs.operators.Convolution(np.outer(np.hanning(7), np.hanning(7)) / 9, scene.shape)
    b = (A @ scene.ravel()).reshape(scene.shape) + 0.01 * rng.standard_normal(scene.shape)
    b[[3, 12], [17, 9]] = 5
    found = rs.solve(A, b, noise="robust")
    assert np.argwhere(found.outliers).tolist() == [[3, 17], [12, 9]]
    assert np.linalg.norm(found.x - scene) < 0.05 * np.linalg.norm(scene)


def test_the_default_points_to_the_robust_model():
    with pytest.warns(rs.RegsolveWarning, match=r"rows \(7, .*noise='robust'"):
        rs.solve(PROBLEM.A, spoiled())


@pytest.mark.parametrize(("name", "smoothing"), [("steps", "steps"), ("spikes", "sparse")])
def test_outliers_are_not_taken_for_spikes_or_jumps(name, smoothing):
    problem, bad = getattr(rs.gallery, name)(80, noise=0.01), np.arange(80) % 20 == 7
    found = rs.solve(problem.A, problem.b + 0.7 * problem.b.max() * bad, noise="robust", smoothing=smoothing)
    assert np.array_equal(found.outliers, bad)
    assert np.linalg.norm(found.x - problem.x) < 0.1 * np.linalg.norm(problem.x)


def test_a_fit_that_can_follow_any_outlier_says_so(rng):
    with pytest.warns(rs.RegsolveWarning, match="cannot contradict each other"):
        rs.solve(rng.standard_normal((21, 20)), rng.standard_normal(21), lam=0, noise="robust")
