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
        lambda: rs.solve(A, np.ma.masked_greater(b, 3), noise="robust"),
        lambda: rs.solve(A, b, smoothing="steps"),
        lambda: rs.solve(A, 0 * b),
        lambda: rs.solve(np.eye(3), [1, 2, 3]),
        lambda: rs.solve(A * 1j, b, filter="tsvd"),
        lambda: rs.solve(aslinearoperator(A), b),
        lambda: rs.solve(rs.operators.Kronecker(A, A), np.outer(b, b)),
    ],
)
@pytest.mark.filterwarnings("error:.*(log-scal|layout|legend)", "ignore::regsolve.RegsolveWarning")  # It shows them.
def test_the_sheet_renders_for_every_kind_of_solution(make, tmp_path):
    found = make()
    figure = rs.plot.sheet(found, figure=Figure())
    figure.savefig(tmp_path / "sheet.png", dpi=30)
    assert {"Picard plot", "Filter factors", "L-curve", "GML score", "Residual"} <= {
        ax.get_title() for ax in figure.axes
    }
    assert ("Warning" in figure.get_suptitle()) == bool(found.warnings)


def test_the_grid_places_the_penalized_unknowns_on_a_log_axis_if_it_is_geometric():
    grid, ax = np.geomspace(100, 1, 40), Figure().subplots()
    found = rs.solve(np.c_[np.ones(40), A], b, unpenalized=[0], grid=grid)
    lines = drawn(rs.plot.solution, found, truth=PROBLEM.x)
    assert_allclose(lines["solution"], np.c_[grid, found.x[1:]][::-1])
    assert_allclose(lines["truth"], np.c_[grid, PROBLEM.x][::-1])
    assert rs.plot.solution(found, ax).get_xscale() == "log"


def test_outliers_are_marked():
    spoiled = b + 3 * np.eye(40)[11]
    assert_allclose(drawn(rs.plot.fit, rs.solve(A, spoiled, noise="robust"))["discounted"], [[11, spoiled[11]]])


@pytest.mark.parametrize("shape", [(6, 7), (6, 7, 3)])
def test_a_colour_image_is_drawn_in_colour(rng, shape):
    """Its channels are right-hand sides, or the last axis of the grid."""
    found = rs.solve(rs.operators.Convolution(np.ones([1] * len(shape)), shape), rng.random((6, 7, 3)), lam=0)
    assert_allclose(rs.plot.solution(found, Figure().subplots()).images[0].get_array(), found.x, atol=0.03)


def test_the_labels_of_the_l_curve_do_not_overlap():
    problem = rs.gallery.differentiation(100, noise=0.1)
    figure = rs.plot.sheet(rs.solve(problem.A, problem.b), figure=Figure())
    figure.draw_without_rendering()
    ax = next(ax for ax in figure.axes if ax.get_title() == "L-curve")
    boxes = [label.get_window_extent() for label in ax.get_xticklabels(which="both") if label.get_text()]
    assert len(boxes) > 1
    assert not any(box.overlaps(other) for k, box in enumerate(boxes) for other in boxes[:k])
