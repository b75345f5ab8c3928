import numpy as np
import pytest
from numpy.testing import assert_allclose

from regsolve import gallery


@pytest.mark.parametrize("name", gallery.PROBLEMS)
def test_one_signature(name):
    problem = getattr(gallery, name)(400, noise=0.01, seed=2)
    clean = problem.A @ problem.x
    assert_allclose(np.linalg.norm(problem.b - clean) / np.linalg.norm(clean), 0.01, rtol=0.15)
    assert np.linalg.cond(problem.A) > 100


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("deriv2", lambda s: (s**3 - s) / 6),
        ("foxgood", lambda s: ((1 + s**2) ** 1.5 - s**3) / 3),
        ("baart", lambda s: 4 * np.sinh(s / 2) / s),
        ("wing", lambda s: (np.exp(-s / 9) - np.exp(-4 * s / 9)) / (2 * s)),
        (
            "phillips",
            lambda s: (6 - abs(s)) * (1 + np.cos(np.pi * s / 3) / 2) + 4.5 / np.pi * np.sin(np.pi * abs(s) / 3),
        ),
    ],
)
def test_data_match_the_closed_form(name, exact):
    problem = gallery.PROBLEMS[name](600, noise=0)
    assert_allclose(problem.b, exact(problem.t), atol=1e-5)


@pytest.mark.parametrize(("order", "kind", "count"), [(0, "sparse", 6), (1, "steps", 5), (2, "ramps", 8)])
def test_the_sparse_problems_have_few_differences(order, kind, count):
    problem = gallery.SPARSE_PROBLEMS[kind](200, noise=0)
    assert np.count_nonzero(abs(np.diff(problem.x, order)) > 1e-12) == count
    assert_allclose(problem.b, problem.A @ problem.x)


def test_the_rays_of_tomography_measure_the_chords_of_a_disc():
    problem = gallery.tomography(100)
    disc, offsets = np.hypot(*problem.t.T) < 0.8, problem.t[:100, 1]
    chords = 2 * np.sqrt(np.maximum(0.64 - offsets**2, 0))
    assert problem.A.shape == (5000, 10_000)
    assert np.abs((problem.A @ disc).reshape(50, 100) - chords).mean() < 0.01
