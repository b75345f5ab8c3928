"""The first call in a new process, with an empty cache of compiled kernels and with a full one."""

import os
import subprocess
import sys
import tempfile

from common import header, main, row, seconds

CALLS = {
    "solve": "problem = rs.gallery.shaw(); rs.solve(problem.A, problem.b)",
    "solve, bounded": "problem = rs.gallery.laplace(); rs.solve(problem.A, problem.b, bounds=(0, None))",
    "solve, auto": "problem = rs.gallery.steps(); rs.solve(problem.A, problem.b, smoothing='auto')",
    "lstsq": "rs.lstsq([[1, 0], [1, 1], [1, 2]], [1, 2, 4])",
    "solve_qp": "rs.solve_qp([[2, 0], [0, 2]], [1, -1], [[1, 1]], [0.1], lb=0)",
    "minimize": "rs.minimize(rs.functions.LogSumExp(), [0, 1], bounds=(0, 1))",
    "minimize_kl": "rs.minimize_kl([1, 1, 1], [[1, 2, 3]], [2.5])",
}


def first_call():
    header("Function", "Compiling", "From the cache")
    for name, call in CALLS.items():
        code = f"import time, regsolve as rs; start = time.perf_counter(); {call}; print(time.perf_counter() - start)"
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            row(
                f"`{name}`",
                *(
                    seconds(float(subprocess.check_output([sys.executable, "-c", code], env=environment)))
                    for _ in range(2)
                ),
            )


if __name__ == "__main__":
    main(first_call)
