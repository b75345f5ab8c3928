"""Timing, memory and tables for the benchmarks."""

import os
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np

DATA = Path(os.environ.get("REGSOLVE_DATA", Path(__file__).parents[2] / "shared" / "data"))


def race(*calls, rounds=3):
    """The best time of each call, taken in turns, and what each returned. A call slower than 5 s runs once."""
    calls[0]()  # Loads the compiled kernels.
    times, results = [np.inf] * len(calls), [None] * len(calls)
    for _ in range(rounds):
        for k, call in enumerate(calls):
            if not 5 < times[k] < np.inf:
                time.sleep(0.15)  # The BLAS threads of the last call spin for a while.
                start = time.perf_counter()
                results[k] = call()
                times[k] = min(times[k], time.perf_counter() - start)
    return times, results


def peak_bytes(call):
    """The most memory that numpy held during the call, beyond its inputs."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def error(x, truth):
    return np.linalg.norm(np.ravel(x) - np.ravel(truth)) / np.linalg.norm(truth)


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def noisy(clean, level, seed=0):
    return clean + level * np.sqrt(np.mean(clean**2)) * np.random.default_rng(seed).standard_normal(clean.shape)


def seconds(t):
    return f"{t * 1e3:.3g} ms" if t < 0.9995 else f"{t:.3g} s"


def ratio(value):
    return f"{value:.0f}×" if value >= 9.95 else f"{value:.2g}×"


def row(*cells):
    print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def header(*names):
    row(*names)
    print("|" + "---|" * len(names))


def main(*sections):
    """Run the sections named on the command line, or all."""
    warnings.simplefilter("ignore")
    known = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"unknown section {unknown.pop()}; choose from {', '.join(known)}")
    for name in sys.argv[1:] or known:
        print(f"\n## {name}\n")
        known[name]()
