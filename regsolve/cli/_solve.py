"""Solve Ax ≈ b from files, with the regularization chosen from the data."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from regsolve._checks import densify, is_pandas
from regsolve.cli._common import (
    Report,
    add_plot_option,
    add_table_options,
    check_plot,
    given,
    lines,
    save_plot,
    table_options,
)
from regsolve.inverse._solution import Solution
from regsolve.inverse._solve import solve
from regsolve.io._tables import read_numeric
from regsolve.io._write import check_output, write_table
from regsolve.spectral._choose import FILTERS, RULES

NAME = "solve"
#: A solution with more numbers than this is not printed as text.
_PRINTED = 30
_VALUE_OR_FILE = ("sigma", "smoothing", "penalty", "center", "lower", "upper")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("A", help="the matrix: text, .npy, .mtx, .xlsx or .mat")
    parser.add_argument("b", nargs="?", help="the data, a column for each right-hand side")
    parser.add_argument("--response", action="append", metavar="COLUMN", help="take b from this column of A's table")
    parser.add_argument("-o", "--output", metavar="FILE", help="write x, as .csv, .tsv, .txt or .npy")
    parser.add_argument("--std", action="store_true", help="give the standard deviation of x as well")
    add_plot_option(parser)
    group = parser.add_argument_group("regularization")
    group.add_argument("--lam", type=float, help="fix the parameter, in the units of a singular value")
    group.add_argument("--delta", type=float, help="fix it as the noise ratio lam^(p+1)")
    group.add_argument("--p", type=float, help="fix the smoothness")
    group.add_argument("--rule", choices=RULES)
    group.add_argument("--filter", choices=FILTERS)
    group.add_argument("--sigma", metavar="NUMBER|FILE", help="the standard deviation of b, or its covariance")
    group.add_argument("--svd", choices=["auto", "full"], help="full turns approximation off")
    group.add_argument("--progress", action="store_true", help="show the steps of the iterative route")
    group = parser.add_argument_group("what is known of x")
    group.add_argument("--smoothing", metavar="auto|FILE", help="choose a smoothness prior, or give the matrix S")
    group.add_argument("--penalty", metavar="ORDER|FILE", help="penalize a derivative, or give the matrix L")
    group.add_argument("--shape", type=int, nargs="+", metavar="N", help="the grid of the unknowns")
    group.add_argument("--center", metavar="NUMBER|FILE", help="what x is pulled towards")
    group.add_argument("--lower", metavar="NUMBER|FILE", help="a lower bound; 0 keeps x non-negative")
    group.add_argument("--upper", metavar="NUMBER|FILE", help="an upper bound")
    group.add_argument("--monotone", choices=["increasing", "decreasing"])
    group.add_argument("--sum", type=float, metavar="TOTAL", help="what x must add up to")
    group.add_argument("--constraints", metavar="FILE", help="rows [g, h] that ask for g'x <= h")
    add_table_options(parser)


def run(arguments: argparse.Namespace) -> Report:
    if (arguments.b is None) == (arguments.response is None):
        raise ValueError("give either a file for b or --response COLUMN")
    values = {name: _literal(name, text) for name, text in given(arguments, *_VALUE_OR_FILE).items()}
    files = {name: getattr(arguments, name) for name, value in values.items() if value is None}
    inputs = [arguments.A, arguments.b, arguments.constraints, *files.values()]
    if arguments.output:
        check_output(arguments.output, inputs)
    check_plot(arguments.plot, inputs)

    read: Callable[[str], Any] = partial(read_numeric, **table_options(arguments))
    A = read(arguments.A)
    A = A.reshape(-1, 1) if A.ndim == 1 else A
    A, b = (
        _split(A, arguments.response, arguments.A)
        if arguments.response
        else (A, _as_columns(read(arguments.b), A.shape[0]))
    )
    if len(b) != A.shape[0]:
        header = (
            f"; its first row, {b.name!r}, was read as a header" if isinstance(getattr(b, "name", None), str) else ""
        )
        raise ValueError(f"{arguments.b} has {len(b)} rows of numbers, but {arguments.A} has {A.shape[0]}{header}")
    for name, path in files.items():
        axis = int(name != "sigma")
        table = read(path)
        values[name] = (
            _unlabelled(table)
            if name in ("penalty", "smoothing")
            else _fitted_to(A, _as_columns(table, A.shape[axis]), axis)
        )
    if "lower" in values or "upper" in values:
        values["bounds"] = values.pop("lower", None), values.pop("upper", None)
    constraints = _constraints(arguments, A.shape[1], read)
    options = given(arguments, "lam", "delta", "p", "rule", "filter", "svd", "shape", "progress")
    solution = solve(A, _fitted_to(A, b, 0), **values, **options, constraints=constraints)

    unknowns = _labels(A, 1)
    table = _table(solution, unknowns, _labels(b, 1), arguments.std)
    if arguments.plot:
        save_plot(solution, arguments.plot)
    if arguments.output:
        write_table(table, arguments.output, index=unknowns is not None)
    text, fields, _ = describe(solution)
    if arguments.output or table.size > _PRINTED:
        text += "\n" + lines(
            x=f"written to {arguments.output}" if arguments.output else "use -o FILE or --json to get it"
        )
    else:
        text += "\n" + table.to_string(float_format="{:.10g}".format)
    fields |= {"std": np.asarray(solution.std).tolist()} if arguments.std else {}
    return Report(text, fields | ({} if unknowns is None else {"unknowns": list(unknowns)}))


def _constraints(arguments: argparse.Namespace, n: int, read: Callable[[str], Any]) -> list[Any]:
    if not (arguments.monotone or arguments.constraints or arguments.sum is not None):
        return []
    from scipy.optimize import LinearConstraint

    found = [] if arguments.sum is None else [LinearConstraint(np.ones(n), arguments.sum, arguments.sum)]
    if arguments.monotone:
        steps = sp.eye(n - 1, n, 1) - sp.eye(n - 1, n)
        found.append(LinearConstraint(steps if arguments.monotone == "increasing" else -steps, 0, np.inf))
    if arguments.constraints:
        rows = np.atleast_2d(densify("the constraints", _unlabelled(read(arguments.constraints))))
        if rows.shape[1] != n + 1:
            raise ValueError(
                f"{arguments.constraints} has {rows.shape[1]} columns; a row needs {n} coefficients and a limit"
            )
        found.append(LinearConstraint(rows[:, :-1], -np.inf, rows[:, -1]))
    return found


def describe(solution: Solution) -> Report:
    """Without the warnings, which the caller lists together with those from reading."""
    text = "\n".join(line for line in solution.summary().splitlines() if not line.startswith("warning"))
    names = "delta", "p", "lam", "noise_std", "residual_norm", "dof", "x"
    fields = {name: np.asarray(getattr(solution, name)).tolist() for name in names}
    return Report(text, fields | {"rule": solution.rule, "route": solution.route, "smoothing": solution.smoothing})


def _literal(name: str, text: str) -> Any:
    """The value of an option that may also be a file, or None if it names one."""
    if name == "smoothing":
        return text if text == "auto" else None
    try:
        return int(text) if name == "penalty" and text.isdigit() else float(text)
    except ValueError:
        return None


def _unlabelled(table: Any) -> Any:
    return table.to_numpy() if is_pandas(table) else table


def _labels(table: Any, axis: int) -> Any:
    """The labels that the file gave to an axis, if any."""
    import pandas as pd

    labelled = is_pandas(table) and axis < table.ndim and not isinstance(table.axes[axis], pd.RangeIndex)
    return table.axes[axis] if labelled else None


def _split(table: Any, responses: list[str], path: str) -> tuple[Any, Any]:
    columns = {} if _labels(table, 1) is None else {str(name): name for name in table.columns}
    for name in responses:
        if name not in columns:
            known = f"choose from {', '.join(columns)}" if columns else "it has no header"
            raise ValueError(f"{path} has no column {name!r}; {known}")
    chosen = [columns[name] for name in dict.fromkeys(responses)]
    return table.drop(columns=chosen), _as_columns(table[chosen], len(table))


def _as_columns(values: Any, length: int) -> Any:
    """A vector, whether it was saved as a column or as a row; anything else as it is."""
    values = densify("b", values) if sp.issparse(values) else values
    if values.ndim == 2 and values.shape == (1, length) and length > 1:
        values = values.T
    if values.ndim == 2 and values.shape[1] == 1:
        return values.iloc[:, 0] if is_pandas(values) else values[:, 0]
    return values


def _fitted_to(A: Any, values: Any, axis: int) -> Any:
    """Matched to an axis of A by label if both files have labels, and otherwise by position."""
    matched = _labels(A, axis) is not None and _labels(values, 0) is not None
    return values if matched else _unlabelled(values)


def _table(solution: Solution, unknowns: Any, sides: Any, with_std: bool) -> Any:
    import pandas as pd

    k = np.size(solution.lam)
    names = list(sides) if sides is not None else ["x"] if k == 1 else [f"x{side + 1}" for side in range(k)]
    parts = [np.asarray(part).reshape(-1, k) for part in ([solution.x, solution.std] if with_std else [solution.x])]
    names += ["std" if k == 1 else f"std {name}" for name in names] * with_std
    return pd.DataFrame(np.hstack(parts), None if unknowns is None else unknowns.rename("unknown"), names)
