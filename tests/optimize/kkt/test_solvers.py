import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from regsolve.optimize.kkt._normal_cholesky import NormalCholesky, NumpyNormalCholesky
from regsolve.optimize.kkt._solvers import SOLVERS
from regsolve.optimize.kkt._system import Blocks


def newton_system(rng, n, p, g, k, store=np.array):
    """Blocks, the arguments of a factorization, and the whole matrix written out from its definition."""
    R, C = rng.standard_normal((n // 2, n)), rng.standard_normal((p + g, n))
    index, sign, (s, z) = rng.integers(0, n, k), rng.choice([-1.0, 1], k), rng.uniform(0.1, 2, (2, g + k))
    rho, delta, rows = 1e-2, 1e-3, np.vstack([C, sign[:, None] * np.eye(n)[index]])
    slacks = np.eye(p + g + k)[:, p:]
    K = np.block(
        [
            [R.T @ R + rho * np.eye(n), rows.T, np.zeros((n, g + k))],
            [rows, -delta * np.diag(np.arange(p + g + k) < p + g), slacks],
            [np.zeros((g + k, n)), (slacks * s).T, np.diag(z)],
        ]
    )
    return Blocks(P=store(R.T @ R), C=store(C), equalities=p, index=index, sign=sign), (s, z, rho, delta), K


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize("shape", [(9, 3, 5, 4), (9, 0, 5, 0), (9, 3, 0, 0), (9, 0, 0, 4), (1, 1, 1, 2)])
@pytest.mark.parametrize("kind", [*SOLVERS.values(), NumpyNormalCholesky])
def test_each_solver_is_exact_without_refinement(rng, kind, shape, store):
    blocks, arguments, K = newton_system(rng, *shape, store)
    solver, step = kind(blocks), rng.standard_normal(len(K))
    for _ in range(2):  # The sparse solver finds its second factors by another route.
        assert solver.factor(*arguments)
        assert_allclose(np.concatenate(solver.solve(*np.split(K @ step, [sum(shape)]))), step, atol=1e-9)


def test_refinement_makes_good_a_factorization_in_single_precision(rng):
    blocks, arguments, K = newton_system(rng, 450, 0, 450, 0)
    solver, step = NormalCholesky(blocks), rng.standard_normal(len(K))
    r, r_s = np.split(K @ step, [900])

    def error(found):
        return abs(np.concatenate(found[:2]) - step).max()

    solver.factor(*arguments)
    assert error(solver.solve(r, r_s)) > 1e-7
    assert error(solver.refined(r, solver.solve(r, r_s), (1e-11, 1e-11))) < 1e-10
    assert [solver.raise_precision(), solver.raise_precision()] == [True, False]
    solver.factor(*arguments)
    assert error(solver.solve(r, r_s)) < 1e-10
