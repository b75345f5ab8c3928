"""Solve a classic inverse problem, and compare the answer with the truth."""

import argparse

import numpy as np

from regsolve import gallery
from regsolve.cli._common import Report, lines
from regsolve.cli._solve import describe
from regsolve.inverse._lstsq import lstsq
from regsolve.inverse._solve import solve

NAME = "demo"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problem", nargs="?", default="gravity", choices=gallery.PROBLEMS, metavar="PROBLEM", help="one of %(choices)s"
    )
    parser.add_argument("-n", type=int, default=200, help="the number of unknowns (default %(default)s)")
    parser.add_argument("--noise", type=float, default=1e-2, help="relative to the data (default %(default)s)")


def run(arguments: argparse.Namespace) -> Report:
    make = gallery.PROBLEMS[arguments.problem]
    problem = make(arguments.n, noise=arguments.noise)
    solution = solve(problem.A, problem.b)
    error, plain = (
        np.linalg.norm(x - problem.x) / np.linalg.norm(problem.x) for x in (solution.x, lstsq(problem.A, problem.b).x)
    )
    text, fields, _ = describe(solution)
    truth = lines(
        truth=f"noise {problem.noise_std:.4g}",
        error=f"{error:.2%}; without regularization {plain:.3g} times the solution's size",
    )
    title = (make.__doc__ or "").split(" `noise`")[0]
    return Report(f"{title}\n{text}\n{truth}", fields | {"error": error, "unregularized_error": plain})
