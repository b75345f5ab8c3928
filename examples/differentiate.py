"""Differentiate noisy samples, with error bars.

The samples are y(t) = y0 + ∫ x ds + noise, where the derivative x, the starting value y0 and the size of the noise
are all unknown. x is piecewise linear on an even grid, so the times t may be uneven, unsorted or repeated.

FILE is text with the columns t and y, separated by white space, or by commas if its name ends in .csv. Lines that
start with # and a header are skipped.

    python examples/differentiate.py [FILE] [--points 200] [--plot derivative.png]
"""

import argparse

import numpy as np
from scipy.interpolate import make_interp_spline

import regsolve as rs


def read(path):
    table = np.genfromtxt(path, delimiter="," if path.endswith(".csv") else None, usecols=(0, 1))
    return table[np.isfinite(table).all(axis=1)].T


def synthetic():
    """Samples of 5 + t/2 + sin t at random times, and the true derivative as a function."""
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 10, 300))
    return t, 5 + t / 2 + np.sin(t) + rng.normal(0, 0.05, t.size), lambda t: 0.5 + np.cos(t)


def without_constant(rows):
    """Rotate m rows so that only the first holds their mean, and drop it.

    This removes y0. Unlike subtracting the first sample, it leaves white noise white.
    """
    root = np.sqrt(len(rows))
    return rows[1:] - (rows.sum(axis=0) / root + rows[0]) / (root + 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--points", type=int, default=200, help="size of the grid for the derivative")
    parser.add_argument("--plot", metavar="FILE", help="write a figure")
    args = parser.parse_args()
    t, y, truth = (*read(args.file), None) if args.file else synthetic()

    grid = np.linspace(t.min(), t.max(), args.points)
    A = make_interp_spline(grid, np.eye(grid.size), k=1).antiderivative()(t)
    solution = rs.solve(without_constant(A), without_constant(y), smoothing="auto")
    start = np.mean(y - A @ solution.x)

    print(f"{t.size} samples, estimated noise {solution.noise_std:.3g}, starting value {start:.4g}")
    print(f"smoothing: {solution.smoothing} (lengths are in grid steps)")
    for i in np.linspace(0, grid.size - 1, 5).astype(int):
        print(f"dy/dt at t = {grid[i]:<8.4g} {solution.x[i]:9.4g} ± {solution.std[i]:.2g} (one standard deviation)")
    if truth:
        x = truth(grid)
        low, high = solution.interval(0.95)
        print(f"relative error {np.linalg.norm(solution.x - x) / np.linalg.norm(x):.1%}")
        print(f"the 95% band holds the truth at {np.mean((low <= x) & (x <= high)):.0%} of the grid")

    if args.plot:
        import matplotlib.pyplot as plt

        figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 6), layout="constrained")
        top.plot(t, y, ".", color="0.6", label="samples")
        top.plot(np.sort(t), (start + A @ solution.x)[np.argsort(t)], label="fit")
        top.set(ylabel="y")
        top.legend()
        rs.plot.solution(solution, bottom, t=grid, truth=truth(grid) if truth else None)
        bottom.set(xlabel="t", ylabel="dy/dt", title="")
        figure.savefig(args.plot)


if __name__ == "__main__":
    main()
