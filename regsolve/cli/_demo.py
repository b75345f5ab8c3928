"""Solve a classic inverse problem, and compare the answer with the truth."""

import argparse
from importlib.util import find_spec

import numpy as np

from regsolve import gallery
from regsolve.cli._common import Report, add_plot_option, check_plot, lines, save_plot
from regsolve.cli._solve import describe
from regsolve.inverse._lstsq import lstsq
from regsolve.inverse._solve import solve

NAME = "demo"
_SHEET = "regsolve-demo.png"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problem", nargs="?", default="gravity", choices=gallery.PROBLEMS, metavar="PROBLEM", help="one of %(choices)s"
    )
    parser.add_argument("-n", type=int, default=200, help="the number of unknowns (default %(default)s)")
    parser.add_argument("--noise", type=float, default=1e-2, help="relative to the data (default %(default)s)")
    parser.add_argument("--smoothing", choices=["auto"], help="choose a smoothness prior from the data")
    add_plot_option(parser)


def run(arguments: argparse.Namespace) -> Report:
    sheet = arguments.plot or (_SHEET if find_spec("matplotlib") else None)
    check_plot(sheet, [])
    make = gallery.PROBLEMS[arguments.problem]
    problem = make(arguments.n, noise=arguments.noise)
    solution = solve(problem.A, problem.b, smoothing=arguments.smoothing)
    error, plain = (
        np.linalg.norm(x - problem.x) / np.linalg.norm(problem.x) for x in (solution.x, lstsq(problem.A, problem.b).x)
    )
    if sheet:
        save_plot(solution, sheet, t=problem.t, truth=problem.x)
    report = describe(solution)
    comparison = lines(
        truth=f"the noise is {problem.noise_std:.4g}",
        error=f"{error:.2g} relative to the true x; plain least squares has {plain:.2g}",
        plot=f"written to {sheet}" if sheet else 'install the extra "plot" to get the diagnostic sheet',
    )
    title = (make.__doc__ or "").partition(" `noise`")[0]
    return Report(
        text=f"{title}\n{report.text}\n{comparison}",
        fields=report.fields | {"error": error, "unregularized_error": plain, "plot": sheet},
    )
