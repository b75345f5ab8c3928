import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import regsolve as rs

Figure = pytest.importorskip("matplotlib.figure").Figure
PROBLEM = rs.gallery.shaw(40, noise=1e-2)
A, b = PROBLEM.A, PROBLEM.b


def drawn(plot, result, **options):
    ax = Figure().subplots()
    assert plot(result, ax, **options) is ax
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_plots_show_the_solutions_own_numbers():
    found = rs.solve(A, np.c_[b, 3 * b])
    assert_allclose(drawn(rs.plot.solution, found, t=PROBLEM.t, side=1)["solution"], np.c_[PROBLEM.t, found.x[:, 1]])
    assert_allclose(drawn(rs.plot.fit, found)["fit"][:, 1], A @ found.x[:, 0])
    U, s, _ = np.linalg.svd(A)
    assert_allclose(drawn(rs.plot.picard, found, side=1)["data"][:8], np.c_[s, abs(3 * b @ U)][:8])
    assert_allclose(
        [*drawn(rs.plot.l_curve, found).values()][1], [[found.residual_norm[0], np.linalg.norm(found.x[:, 0])]]
    )
    result = rs.solve_qp(np.eye(2), [1, -1], lb=0)
    assert_allclose(drawn(rs.plot.convergence, result)["gap"][:, 1], result.history.gap)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rs.solve(A, b, smoothing="auto"),
        lambda: rs.solve(A, b, bounds=(0, 1.5)),
        lambda: rs.solve(A, 0 * b),
        lambda: rs.solve(np.eye(3), [1, 2, 3]),
        lambda: rs.solve(A * 1j, b, filter="tsvd"),
        lambda: rs.solve(aslinearoperator(A), b),
        lambda: rs.solve(rs.operators.Kronecker(A, A), np.outer(b, b)),
    ],
)
@pytest.mark.filterwarnings("error:.*(log-scal|layout|legend)")
def test_the_sheet_renders_for_every_kind_of_solution(make, tmp_path):
    found = make()
    figure = rs.plot.sheet(found, figure=Figure())
    figure.savefig(tmp_path / "sheet.png", dpi=30)
    assert {"Picard plot", "Filter factors", "L-curve", "GML score", "Residual"} <= {
        ax.get_title() for ax in figure.axes
    }
    assert ("Warning" in figure.get_suptitle()) == bool(found.warnings)
