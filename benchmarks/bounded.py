"""Solving under x ≥ 0 beside scipy, at a size and at ten times that, in time and memory."""

import numpy as np
from common import error, header, main, noisy, peak_bytes, race, ratio, row, seconds
from scipy.optimize import Bounds, minimize, nnls

import regsolve as rs
from regsolve.operators import Convolution, Kronecker

POSITIVE = (0, np.inf)
COLUMNS = "Problem", "Time", "Peak memory", "scipy's time over ours"


def megabytes(call):
    return f"{peak_bytes(call) / 1e6:.3g} MB"


def ridge_nnls(A, b, lam):
    n = A.shape[1]
    return nnls(np.r_[A, lam * np.eye(n)], np.r_[b, np.zeros(n)], maxiter=100 * n)[0]


def least_squares(scales=(1, 10)):
    """NNLS. The size is the number of spectra, of columns, or of entries."""
    header(*COLUMNS, "Difference of the fits")
    rng = np.random.default_rng(0)
    peaks = np.exp(-((np.linspace(0, 1, 200)[:, None] - np.linspace(0.1, 0.9, 6)) ** 2) / 0.01)

    def report(name, A, B):
        def ours():
            return rs.solve(A, B, lam=0, bounds=POSITIVE).x

        times, (x, other) = race(ours, lambda: np.transpose([nnls(A, b)[0] for b in B.T]))
        row(name, seconds(times[0]), megabytes(ours), ratio(times[1] / times[0]), error(A @ x, A @ other))

    for k in scales:
        report(f"{5000 * k} spectra of 6 peaks", peaks, noisy(peaks @ rng.standard_normal((6, 5000 * k)).clip(0), 0.01))
    for k in scales:
        report(f"100 × {3000 * k}", rng.random((100, 3000 * k)), rng.random((100, 1)))
    for k in scales:
        m, n = int(1500 * k**0.5), int(300 * k**0.5)
        report(f"{m} × {n}", rng.standard_normal((m, n)), rng.standard_normal((m, 1)))


def regularized(sizes=(100, 1000), sides=(16, 50)):
    """`solve` chooses lam and p. scipy's `nnls` solves once, and is told the lam that GML finds for p = 0."""
    header(*COLUMNS, "Its error over ours")

    def report(name, A, matrix, x):
        b = noisy(A @ x, 1e-3)
        lam = rs.solve(A, b, p=0, bounds=POSITIVE).lam

        def ours():
            return rs.solve(A, b, bounds=POSITIVE).x

        times, (found, other) = race(ours, lambda: ridge_nnls(matrix, b, lam), rounds=2)
        row(name, seconds(times[0]), megabytes(ours), ratio(times[1] / times[0]), error(other, x) / error(found, x))

    for name in ("laplace", "heat"):
        for n in sizes:
            problem = rs.gallery.PROBLEMS[name](n)
            report(f"{name}, {n} unknowns", problem.A, problem.A, problem.x)
    for side in sides:
        decay = np.exp(-np.geomspace(1e-3, 3, 24)[:, None] / np.geomspace(1e-4, 10, side))
        first, second = np.exp(-(((np.linspace(0, 1, side) - [[0.4], [0.7]]) / 0.06) ** 2))
        x = np.outer(first, first) + 0.5 * np.outer(second, first)
        report(f"{side} × {side} relaxation map", Kronecker(decay, decay), np.kron(decay, decay), x.ravel())


def images(sides=(48, 152)):
    """A field of stars. `solve` chooses lam; L-BFGS-B is told it, and solves once."""
    header(*COLUMNS, "Its error over ours")
    bell = np.exp(-(np.arange(-8, 9) ** 2) / 8)

    def report(side):
        rng, A = np.random.default_rng(0), Convolution(np.outer(bell, bell) / bell.sum() ** 2, (side, side))
        x = (rng.random(side**2) < 0.004) * rng.uniform(20, 100, side**2)
        b = A @ x + 0.005 * rng.standard_normal(side**2)
        tracked = []
        memory = megabytes(lambda: tracked.append(rs.solve(A, b, bounds=POSITIVE)))
        lam = tracked[0].lam

        def objective(v):
            residual = A @ v - b
            return (residual @ residual + lam**2 * v @ v) / 2, A.T @ residual + lam**2 * v

        def peer():
            options = {"ftol": 1e-12, "gtol": 0, "maxiter": 2000}
            return minimize(objective, 0 * x, jac=True, method="L-BFGS-B", bounds=Bounds(0, np.inf), options=options).x

        times, (found, other) = race(lambda: rs.solve(A, b, bounds=POSITIVE).x, peer, rounds=1)
        gain = error(other, x) / error(found, x)
        row(f"{side} × {side} stars", seconds(times[0]), memory, ratio(times[1] / times[0]), gain)

    for side in sides:
        report(side)


if __name__ == "__main__":
    main(least_squares, regularized, images)
