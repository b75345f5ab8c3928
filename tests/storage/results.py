"""One result of each kind that release 0.1 could pickle, and what a user can read from it.

`format_1.pickle.xz` was written by running this file with commit 65ded93, on the oldest allowed dependencies.
"""

import lzma
import pickle
import sys

import numpy as np
import pandas as pd
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import aslinearoperator

import regsolve as rs

PROBLEM = rs.gallery.laplace(16, noise=1e-3)
ATTRIBUTES = [
    *("x", "lam", "delta", "p", "noise_std", "residual_norm", "dof", "residual", "filter_factors", "singular_values"),
    *("fun", "y", "z", "z_box", "rank", "weights", "coef_", "intercept_", "basis", "point", "t", "sigma"),
    *("violation", "effective_sample_size"),
]


def make():
    from regsolve.estimators import RegularizedRegressor

    A, b = PROBLEM.A, PROBLEM.b
    blur, frame = rs.operators.Convolution([1, 2, 1], 16, "reflect"), pd.DataFrame(A, columns=list("abcdefghijklmnop"))
    looked_at = rs.solve(A, np.c_[b, b + 1e-3 * np.cos(np.arange(16) ** 2)])
    assert looked_at.std.size
    return {
        "looked at": looked_at,
        "labelled": rs.solve(frame, pd.Series(b)),
        "auto": rs.solve(A, b, smoothing="auto"),
        "penalty": rs.solve(A, b, penalty=2, sigma=0.1, center=1),
        "iterated": rs.solve(A, b, filter="iterated"),
        "bounded": rs.solve(A, b, bounds=(0, np.inf)),
        "bounded sum": rs.solve(
            A, b, penalty=1, center=0.1, bounds=(0, 2), constraints=LinearConstraint([1] * 16, 4, 4)
        ),
        "bounded nnls": rs.solve(A[:, ::4], b, lam=0, bounds=(0, np.inf)),
        "cosine": rs.solve(blur, b, penalty=1, lam=0.1),
        "kronecker": rs.solve(rs.operators.Kronecker(A[:4, :3], A[:4, :5]), b, lam=0.1),
        "iterative": rs.solve(aslinearoperator(A), b),
        "factors": rs.factorize(frame, sigma=np.linspace(1, 2, 16), penalty=1),
        "operator factors": rs.factorize(blur),
        "lstsq": rs.lstsq(A[:, ::4], b),
        "nullspace": rs.nullspace([[1, 1, 1]], [3]),
        "gml": rs.gml(1e-4 + np.logspace(0, -6, 9), np.logspace(0, -6, 9)),
        "qp": rs.solve_qp(np.eye(2), [1, -1], lb=0),
        "infeasible": rs.solve_qp(None, [1], G=[[1]], h=[0], lb=1),
        "kkt": rs.solve_kkt(np.eye(2), [1, -1], [[1, 1]], [1]),
        "feasibility": rs.find_feasible(LinearConstraint([[1, 1]], 1, 2), [0, 0]),
        "kl": rs.minimize_kl(np.ones(3), [[0, 1, 2]], [1.5]),
        "reweight": rs.reweight(pd.DataFrame({"sex": list("ffmmm")}), {"sex": {"f": 0.5}}),
        "function": rs.functions.Linear([1, 2]) + rs.functions.Quadratic(np.eye(2)),
        "regressor": RegularizedRegressor().fit(A, b),
    }


def read(name, result):
    found = {key: getattr(result, key) for key in ATTRIBUTES if getattr(result, key, None) is not None}
    if isinstance(result, rs.Solution):
        found["scores"] = result.score_grid()
        if name != "iterative" and not name.startswith("bounded"):
            found |= {"std": result.std, "covariance": result.covariance(), "resolution": result.resolution()}
    if name == "auto":
        found["priors"] = result.smoothing_scores.score
    if isinstance(result, rs.Result):
        found["history"] = result.history.fun
    if isinstance(result, rs.Factorization):
        found["solved"] = result.solve(PROBLEM.b, lam=0.01).x
    if name == "function":
        found["value"] = result(np.array([1.0, 3.0]))
    if name == "regressor":
        found["predicted"] = result.predict(PROBLEM.A, return_std=True)
    return {key: np.asarray(value) for key, value in found.items()}


if __name__ == "__main__":
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump({name: (pickle.dumps(result), read(name, result)) for name, result in make().items()}, file)
