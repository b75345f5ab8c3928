"""Each rule against its definition, evaluated with dense solves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import regsolve as rs

PROBLEM = rs.gallery.phillips(60, noise=1e-2, seed=3)
A, b, SIGMA = PROBLEM.A, PROBLEM.b, PROBLEM.noise_std
RULES = ["gml", "gcv", "lcurve", "discrepancy", "quasi-optimality", "upre"]
LAMS = np.geomspace(1e-3, 5, 800)
INVERSES = np.linalg.solve(A.T @ A + LAMS[:, None, None] ** 2 * np.eye(60), A.T[None])
X, DOF = INVERSES @ b, np.einsum("ij,kji->k", A, INVERSES)
RESIDUAL = np.linalg.norm(X @ A.T - b, axis=1)


def curvature():
    dx, dy = np.gradient(np.log([RESIDUAL, np.linalg.norm(X, axis=1)]), axis=1)
    return (dx * np.gradient(dy) - dy * np.gradient(dx)) / (dx**2 + dy**2) ** 1.5


@pytest.mark.parametrize(
    ("rule", "criterion"),
    [
        ("gcv", RESIDUAL / (60 - DOF)),
        ("upre", RESIDUAL**2 + 2 * SIGMA**2 * DOF),
        ("quasi-optimality", np.linalg.norm(np.gradient(X, axis=0), axis=1)),
        ("lcurve", -curvature()),
    ],
)
def test_rule_minimizes_its_criterion(rule, criterion):
    assert_allclose(rs.solve(A, b, rule=rule, sigma=SIGMA).lam * SIGMA, LAMS[criterion.argmin()], rtol=0.015)


@pytest.mark.filterwarnings("ignore:the residual is not white")  # The stated noise is too large.
def test_discrepancy_matches_the_stated_noise():
    x = rs.solve(A, b, rule="discrepancy", sigma=2 * SIGMA).x
    assert_allclose(np.linalg.norm(A @ x - b), 2 * SIGMA * np.sqrt(60), rtol=1e-6)


def test_discrepancy_survives_draws_with_more_noise_than_average():
    for seed in range(20):
        problem = rs.gallery.gravity(100, seed=seed)
        x = rs.solve(problem.A, problem.b, rule="discrepancy", sigma=problem.noise_std).x
        assert np.linalg.norm(x - problem.x) < 0.1 * np.linalg.norm(problem.x)


def test_a_discrepancy_that_cannot_be_met_is_reported():
    problem = rs.gallery.shaw(100)
    with pytest.warns(rs.RegsolveWarning, match="edge of its range"):
        rs.solve(problem.A, problem.b, rule="discrepancy", sigma=problem.noise_std / 10)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("filter", ["tikhonov", "iterated", "tsvd", rs.filters.Filter(lambda t: -np.expm1(-t) / t)])
@pytest.mark.filterwarnings("ignore:.*all but interpolates")
def test_every_rule_works_with_every_filter_on_several_sides(rule, filter):
    B = np.c_[b, rs.gallery.phillips(60, noise=1e-2, seed=5).b]
    both = rs.solve(A, B, rule=rule, filter=filter, sigma=SIGMA)
    for column, x in zip(B.T, both.x.T, strict=True):
        alone = rs.solve(A, column, rule=rule, filter=filter, sigma=SIGMA)
        assert_allclose(x, alone.x, rtol=1e-5, atol=1e-5)
        gcv_failed = any("interpolates" in warning for warning in alone.warnings)
        assert (np.linalg.norm(x - PROBLEM.x) > 0.2 * np.linalg.norm(PROBLEM.x)) == gcv_failed
