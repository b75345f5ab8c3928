import sys

import numba
import pytest

import regsolve as rs
from regsolve.cli import _compile


def compile_a_kernel():
    def double(x):
        return 2 * x

    double.__module__ = "regsolve.example"
    assert numba.njit(double)(1) == 2


@pytest.mark.parametrize("terminal", [True, False])
def test_compiling_is_announced_once_and_only_on_a_terminal(capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with _compile.compilation_notice():
        assert capsys.readouterr() == ("", "")
        compile_a_kernel()
        compile_a_kernel()
    compile_a_kernel()
    out, err = capsys.readouterr()
    assert (out, err.count("compiling")) == ("", int(terminal))


def test_nothing_is_left_to_compile_afterwards(rng, capsys, monkeypatch):
    _compile.run(None)
    assert _compile.run(None).fields["compiled"] == 0
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with _compile.compilation_notice():
        for kkt in ("auto", "sparse", "lu"):
            rs.solve_qp(None, rng.random(5), A=rng.random(5), b=1, lb=0, kkt=kkt)
        rs.minimize_kl([1, 2, 3], [[0, 1, 2]], [1.2])
    assert capsys.readouterr().err == ""
