"""`minimize` beside trust-constr, SLSQP and CVXOPT, and `minimize_kl` beside entropy-pooling and CVXPY."""

import time

import cvxopt
import cvxpy
import numpy as np
import scipy.optimize
from common import header, main, peak_bytes, race, ratio, row, seconds
from entropy_pooling import ep
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.special import softmax

import regsolve as rs
from regsolve.functions import Linear, LogSumExp

#: scipy's methods are stopped after this many seconds.
PATIENCE = 30


def by_cvxopt(f, G, h):
    n, matrix = G.shape[1], cvxopt.matrix

    def oracle(x=None, z=None):
        if x is None:
            return 1, matrix(np.zeros(n))
        x = np.ravel(x)
        values, gradients = matrix([f(x), x @ x - 1]), matrix(np.array([f.gradient(x), 2 * x]))
        return (
            (values, gradients)
            if z is None
            else (values, gradients, matrix(z[0] * f.hessian(x) + 2 * z[1] * np.eye(n)))
        )

    return np.ravel(cvxopt.solvers.cp(oracle, matrix(G), matrix(h), options={"show_progress": False})["x"])


def smooth_row(n):
    """A log-sum-exp of 2n terms plus a linear function, over the unit ball cut by 2n half-spaces."""
    rng = np.random.default_rng(1)
    (F, G), h = rng.standard_normal((2, 2 * n, n)), np.full(2 * n, 0.5)
    f = LogSumExp(F) + Linear(rng.standard_normal(n))
    ball = NonlinearConstraint(
        lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x[None], hess=lambda x, v: 2 * v[0] * np.eye(n)
    )
    program = {
        "fun": f.__call__,
        "x0": np.zeros(n),
        "jac": f.gradient,
        "constraints": [ball, LinearConstraint(G, -np.inf, h)],
    }

    def by_scipy(method, **options):
        deadline = time.monotonic() + PATIENCE

        def stop_if_late(intermediate_result):
            if time.monotonic() > deadline:
                raise StopIteration

        return scipy.optimize.minimize(**program, method=method, callback=stop_if_late, **options).x

    (ours, *others), (best, *points) = race(
        lambda: rs.minimize(**program, hess=f.hessian).x,
        lambda: rs.minimize(**program, hess=f.hessian, method="barrier").x,
        lambda: by_scipy("trust-constr", hess=f.hessian),
        lambda: by_scipy("SLSQP", options={"maxiter": 1000}),
        lambda: by_cvxopt(f, G, h),
    )
    cells = (
        f"{'over ' * (t > limit)}{ratio(t / ours)} ({abs(f(x) / f(best) - 1):.0e})"
        for t, x, limit in zip(others, points, (np.inf, PATIENCE, PATIENCE, np.inf), strict=True)
    )
    row(n, seconds(ours), *cells)


def smooth():
    header("n", "primal-dual", "barrier", "trust-constr", "SLSQP", "CVXOPT `cp`")
    for n in (10, 50, 200, 1000):
        smooth_row(n)


def derivative_free_programs(n):
    """Programs as they are usually written for SLSQP."""
    rng = np.random.default_rng(1)
    S, A, cost = np.cov(rng.standard_normal((n, 6 * n))), rng.standard_normal((4 * n, n)), rng.standard_normal(n)
    simplex = {"x0": np.full(n, 1 / n), "bounds": [(1e-12, 1)] * n}
    simplex["constraints"] = {"type": "eq", "fun": lambda x: x.sum() - 1}
    return {
        "Least variance": (lambda x: x @ S @ x, simplex),
        "Most entropy": (lambda x: x @ (np.log(x) + cost), simplex),
        "Logistic regression": (lambda x: np.logaddexp(0, A @ x).sum(), {"x0": np.zeros(n)}),
    }


def derivative_free_row(name, fun, program):
    def run(**method):
        return scipy.optimize.minimize(fun, **program, **method)

    (ours, peer), (found, other) = race(
        lambda: run(method=rs.scipy_method), lambda: run(method="SLSQP", tol=1e-14, options={"maxiter": 1000})
    )
    excess = f"{(other.fun - found.fun) / abs(found.fun):.0e}"
    row(name, len(found.x), seconds(ours), ratio(peer / ours), found.nfev, other.nfev, excess)


def derivative_free(sizes=(10, 50, 200)):
    header("Program", "n", "`scipy_method`", "SLSQP", "Values", "SLSQP's values", "SLSQP's excess objective")
    for n in sizes:
        for name, (fun, program) in derivative_free_programs(n).items():
            derivative_free_row(name, fun, program)


def by_cvxpy(A, b):
    x = cvxpy.Variable(A.shape[1])
    try:
        cvxpy.Problem(cvxpy.Maximize(cvxpy.sum(cvxpy.entr(x))), [A @ x == b, cvxpy.sum(x) == 1]).solve("CLARABEL")
    except cvxpy.SolverError:
        return None
    return x.value


def kl_row(n, correlated):
    A = np.random.default_rng(1).standard_normal((21, n))
    if correlated:
        A[2:] *= 0.3
        A[2:] += A[1]
        A[1:] *= np.logspace(-2, 1, 20)[:, None]
    A[0], prior, spread = 1, np.full(n, 1 / n), np.array([values.std() for values in A[1:]])
    b = A @ softmax((np.array([0.3, -0.2, 0.2]) / spread[:3]) @ A[1:4])

    def ours(divergence="entropy", **options):
        return rs.minimize_kl(prior, A[1:], b[1:], divergence=divergence, **options).x

    calls = [ours, lambda: ours("likelihood"), lambda: ep(prior[:, None], A, b[:, None])] + [
        lambda: by_cvxpy(A[1:], b[1:])
    ] * (n <= 10**5)
    times, found = race(*calls, rounds=2)
    misses = ["failed" if x is None else f"{abs((A[1:] @ np.ravel(x) - b[1:]) / spread).max():.0e}" for x in found]
    cells = [
        f"{ratio(t / times[0]) if k else seconds(t)} ({miss})"
        for k, (t, miss) in enumerate(zip(times, misses, strict=True))
    ]
    row(
        f"{n:,}",
        "correlated" if correlated else "independent",
        *cells,
        *["not run"] * (4 - len(cells)),
        f"{peak_bytes(lambda: ours(ub=3 / n)) / A[1:].nbytes:.2f}",
    )


def kl():
    header(
        "Outcomes",
        "Constraints",
        "entropy",
        "likelihood",
        "entropy-pooling",
        "CVXPY, Clarabel",
        "Extra memory with caps, over A",
    )
    for n in (10**4, 10**5, 10**6, 10**7):
        for correlated in (False, True):
            kl_row(n, correlated)


if __name__ == "__main__":
    main(smooth, derivative_free, kl)
