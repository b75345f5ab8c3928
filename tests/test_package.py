"""Importing, caching, threads and processes."""

import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import regsolve as rs

SOLVE = "import regsolve as rs; p = rs.gallery.shaw(30); x = rs.solve(p.A, p.b).x; "


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, **options
    ).stdout.split()


def test_solving_loads_no_heavy_module():
    assert python(SOLVE + "import sys; print(*{'pandas', 'matplotlib', 'sklearn', 'dask'} & set(sys.modules))") == []


def test_a_second_process_does_not_compile():
    python(SOLVE)
    code = "s = rs.spectral._gml_kernels.refine.stats; print(len(s.cache_hits), len(s.cache_misses))"
    assert python(SOLVE + code) == ["1", "0"]


def test_an_installation_with_nowhere_to_cache_works(tmp_path):
    """A file in place of each cache folder stops even root from writing there."""
    shutil.copytree(Path(rs.__file__).parent, tmp_path / "regsolve", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in {path.parent for path in tmp_path.rglob("*.py")}:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    location, size = python(SOLVE + "print(rs.__file__, x.size)", cwd=tmp_path, env=environment)
    assert (Path(location).parent, size) == (tmp_path / "regsolve", "30")
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        rs.solve([[1], [2]], [1, 2], lam=0).plot()


def everything(seed):
    problem, values = rs.gallery.blur(40, seed=seed), np.random.default_rng(seed).standard_normal((20, 120_000))
    return np.r_[
        rs.solve(problem.A, problem.b, bounds=(0, np.inf)).x,
        rs.lstsq(problem.A, problem.b).x,
        rs.minimize(rs.functions.LogSumExp(problem.A), problem.b, bounds=(0, 1)).x,
        rs.minimize_kl(np.ones(120_000), values, np.full(20, 0.01), divergence="entropy").y,
    ]


def test_threads_give_the_same_answers():
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(
            list(pool.map(everything, range(4))), [everything(seed) for seed in range(4)], rtol=1e-6
        )


def test_the_global_random_state_is_left_alone():
    """The state is a block of numbers and a position in it, and a few draws move only the position."""
    problem = rs.gallery.shaw(400)
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    everything(0)
    for A in (problem.A, aslinearoperator(problem.A)):
        rs.solve(A, problem.b).sample(2)
    for options in ({"smoothing": "steps"}, {"noise": "correlated"}, {"bounds": (0, None)}):
        assert rs.solve(problem.A[::10, ::10], problem.b[::10] / 10, **options).std.size
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


@pytest.mark.skipif(sys.platform != "linux", reason="fork is safe only on Linux")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_worker_gives_the_same_answers():
    expected, context = everything(0), multiprocessing.get_context("fork")
    queue = context.Queue()
    worker = context.Process(target=lambda: queue.put(everything(0)), daemon=True)
    worker.start()
    np.testing.assert_allclose(queue.get(timeout=60), expected, rtol=1e-6)
    worker.join()
