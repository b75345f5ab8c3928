"""Recover a distribution of NMR relaxation times from a CPMG decay.

The decay is signal(t) = Σ xⱼ exp(−t/T2ⱼ) + noise, with amplitudes xⱼ ≥ 0 on a logarithmic grid of T2. The total and
the logarithmic mean of the distribution are much better determined than the widths of its peaks, unless it piles
up at an end of the grid: that part is outside the measured times, and its size depends on --range.

FILE is text whose first two columns are the time in seconds and the signal, separated by white space, or by commas
if its name ends in .csv. Lines that start with # and a header are skipped. Give the phased real channel: the noise
of the modulus has a positive mean, which looks like slow relaxation. The first echo is often off; --skip 1 drops it.

    python examples/t2_distribution.py [FILE] [--skip 1] [--range 1e-4 10] [--plot t2.png]
"""

import argparse

import numpy as np

import regsolve as rs


def read(path):
    table = np.genfromtxt(path, delimiter="," if path.endswith(".csv") else None, usecols=(0, 1))
    return table[np.isfinite(table).all(axis=1)].T


def two_peaks(T2):
    """Amplitudes that sum to 10, with peaks at 8 ms and 120 ms."""
    x = 0.6 * np.exp(-2 * np.log(T2 / 0.008) ** 2) + np.exp(-2 * np.log(T2 / 0.12) ** 2)
    return 10 * x / x.sum()


def synthetic():
    t = 5e-4 * np.arange(1, 2001)
    T2 = np.geomspace(1e-4, 10, 500)
    return t, np.exp(-t[:, None] / T2) @ two_peaks(T2) + np.random.default_rng(0).normal(0, 0.02, t.size)


def describe(T2, x):
    return f"total amplitude {x.sum():.4g}, logarithmic mean T2 {1e3 * np.exp(np.log(T2) @ x / x.sum()):.3g} ms"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--skip", type=int, default=0, metavar="N", help="drop the first N echoes")
    parser.add_argument("--range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="ends of the T2 grid, in seconds")
    parser.add_argument("--plot", metavar="FILE", help="write a figure")
    args = parser.parse_args()
    t, signal = read(args.file) if args.file else synthetic()
    t, signal = t[args.skip :], signal[args.skip :]

    # A component much faster than the first echo is gone before it is measured, and a much slower one is a constant.
    low, high = args.range or (t[t > 0].min(), 3 * t.max())
    T2 = np.geomspace(low, high, 100)
    A = np.exp(-t[:, None] / T2)
    solution = rs.solve(A, signal, bounds=(0, np.inf))

    print(f"{t.size} echoes, estimated noise {solution.noise_std:.3g}, {solution.dof:.1f} degrees of freedom")
    print("estimate:", describe(T2, solution.x))
    if not args.file:
        print("truth:   ", describe(T2, two_peaks(T2)))

    if args.plot:
        import matplotlib.pyplot as plt

        figure, (decay, residual, spectrum) = plt.subplots(3, figsize=(7, 8), layout="constrained")
        rs.plot.fit(solution, decay, t=t).set(xscale="log", xlabel="t (s)", ylabel="signal")
        rs.plot.residual(solution, residual, t=t).set(xscale="log", xlabel="t (s)")
        spectrum.semilogx(T2, solution.x, label="estimate")
        if not args.file:
            spectrum.semilogx(T2, two_peaks(T2), "k--", label="truth")
        spectrum.set(xlabel="T2 (s)", ylabel="amplitude")
        spectrum.legend()
        figure.savefig(args.plot)


if __name__ == "__main__":
    main()
