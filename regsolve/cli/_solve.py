"""Solve Ax ≈ b from files, with the regularization chosen from the data."""

import argparse
from typing import Any

import numpy as np
import scipy.sparse as sp

from regsolve._checks import densify, is_pandas
from regsolve.cli._common import Report, add_table_options, given, lines, table_options
from regsolve.inverse._solution import Solution
from regsolve.inverse._solve import solve
from regsolve.io._tables import read_numeric
from regsolve.io._write import check_output, write_table
from regsolve.spectral._choose import FILTERS, RULES

NAME = "solve"
#: A solution with more numbers than this is not printed as text.
_PRINTED = 30


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("A", help="the matrix: text, .npy, .mtx, .xlsx or .mat")
    parser.add_argument("b", nargs="?", help="the data, a column for each right-hand side")
    parser.add_argument("--response", action="append", metavar="COLUMN", help="take b from this column of A's table")
    parser.add_argument("-o", "--output", metavar="FILE", help="write x, as .csv, .tsv, .txt or .npy")
    group = parser.add_argument_group("regularization")
    group.add_argument("--lam", type=float, help="fix the parameter, in the units of a singular value")
    group.add_argument("--delta", type=float, help="fix it as the noise ratio lam^(p+1)")
    group.add_argument("--p", type=float, help="fix the smoothness")
    group.add_argument("--rule", choices=RULES)
    group.add_argument("--filter", choices=FILTERS)
    group.add_argument("--sigma", metavar="NUMBER|FILE", help="the standard deviation of b, or its covariance")
    group.add_argument("--svd", choices=["auto", "full"], help="full turns approximation off")
    add_table_options(parser)


def run(arguments: argparse.Namespace) -> Report:
    if (arguments.b is None) == (arguments.response is None):
        raise ValueError("give either a file for b or --response COLUMN")
    files = {name: value for name, value in given(arguments, "sigma").items() if _number(value) is None}
    if arguments.output:
        check_output(arguments.output, [arguments.A, arguments.b, *files.values()])

    reading = table_options(arguments)
    A = read_numeric(arguments.A, **reading)
    if arguments.response:
        A, b = _split(A, arguments.response, arguments.A)
    else:
        b = _as_columns(read_numeric(arguments.b, **reading), A.shape[0])
    unknowns = _labels(A, 1)
    options = given(arguments, "lam", "delta", "p", "rule", "filter", "svd")
    options |= {name: _number(value) for name, value in given(arguments, "sigma").items()}
    options |= {
        name: _fitted_to(A, _as_columns(read_numeric(path, **reading), A.shape[0]), 0) for name, path in files.items()
    }
    solution = solve(A.reshape(-1, 1) if A.ndim == 1 else A, _fitted_to(A, b, 0), **options)

    table = _table(solution, unknowns, _labels(b, 1))
    if arguments.output:
        write_table(table, arguments.output, index=unknowns is not None)
    text, fields, _ = describe(solution)
    if arguments.output or table.size > _PRINTED:
        text += "\n" + lines(
            x=f"written to {arguments.output}" if arguments.output else "use -o FILE or --json to get it"
        )
    else:
        text += "\n" + table.to_string(float_format="{:.10g}".format)
    return Report(text, fields | ({} if unknowns is None else {"unknowns": list(unknowns)}))


def describe(solution: Solution) -> Report:
    """Without the warnings, which the caller lists together with those from reading."""
    text = "\n".join(line for line in solution.summary().splitlines() if not line.startswith("warning"))
    names = "delta", "p", "lam", "noise_std", "residual_norm", "dof", "x"
    fields = {name: np.asarray(getattr(solution, name)).tolist() for name in names}
    return Report(text, fields | {"rule": solution.rule, "route": solution.route})


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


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
    return values if matched or not is_pandas(values) else values.to_numpy()


def _table(solution: Solution, unknowns: Any, sides: Any) -> Any:
    import pandas as pd

    X = np.asarray(solution.x).reshape(-1, np.size(solution.lam))
    if sides is None:
        sides = ["x"] if X.shape[1] == 1 else [f"x{k + 1}" for k in range(X.shape[1])]
    return pd.DataFrame(X, None if unknowns is None else unknowns.rename("unknown"), sides)
