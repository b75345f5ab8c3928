"""Weight the rows of a table so that its means, totals and categories meet targets."""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np

from regsolve.cli._columns import find_column
from regsolve.cli._common import Report, add_table_options, exit_code, given, lines, read_options
from regsolve.cli._targets import HEADER, TargetRow, as_categories, as_category, read_targets
from regsolve.entropy._reweight import reweight
from regsolve.io._tables import EmptyCell, ReadOptions, Table, open_table
from regsolve.io._write import check_output, write_table
from regsolve.optimize.convex._functions import DIVERGENCES

NAME = "reweight"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a table with a header")
    parser.add_argument("targets", metavar="TARGETS", help=f"a table with some of the columns {', '.join(HEADER)}")
    parser.add_argument("-o", "--output", metavar="FILE", help="write the weights, if the targets are met")
    parser.add_argument("--weights", metavar="COLUMN", help="the design weights")
    parser.add_argument("--bounds", nargs=2, type=float, metavar=("LOW", "HIGH"), help="limits on the weight ratio")
    parser.add_argument("--divergence", choices=DIVERGENCES)
    parser.add_argument(
        "--missing", choices=["error", "keep"], help="keep lets rows with no answer keep their share of the weight"
    )
    add_table_options(parser, skip="pass over the first N lines of DATA; a second --skip is for TARGETS")


def run(arguments: argparse.Namespace) -> Report:
    if arguments.output:
        check_output(arguments.output, [arguments.data, arguments.targets])
    options, (data_skip, targets_skip) = read_options(arguments), [*arguments.skip, 0, 0][:2]
    data = _open(arguments.data, replace(options, header=options.header is not False, skip=data_skip))
    rows = read_targets(_open(arguments.targets, replace(options, header=True, index=False, skip=targets_skip)), data)
    frame, targets, totals, design = _problem(data, rows, arguments)
    found = reweight(
        frame, targets, totals=totals, weights=design, **given(arguments, "bounds", "divergence", "missing")
    )
    if arguments.output and found.success:
        write_table(found.weights.to_frame(), arguments.output, index=data.has_labels)

    text = lines(status=f"{found.status}: {found.message}")
    if found.success:
        weights = found.weights
        text += "\n" + lines(
            rows=f"{len(weights)}, effective sample size {found.effective_sample_size:.2f}",
            weights=f"{weights.min():.4g} to {weights.max():.4g}, total {weights.sum():.8g}",
        )
    fields = {name: getattr(found, name) for name in ("status", "message", "effective_sample_size")}
    fields |= {"table": found.table.reset_index().to_dict("records"), "weights": found.weights.tolist()}
    return Report(
        text=f"{text}\n{found.table.to_string(na_rep='')}",
        fields=fields | {"certificate": found.result.certificate},
        code=exit_code(found.result),
    )


def _open(path: str, options: ReadOptions) -> Table:
    table = open_table(path, options)
    if not isinstance(table, Table):
        raise ValueError(f"{path} holds a bare matrix; give a table with a header, as text or .xlsx")
    return table


def _problem(data: Table, rows: list[TargetRow], arguments: argparse.Namespace) -> tuple[Any, Any, Any, Any]:
    """Read the columns that are needed, and return the frame, targets, totals and weights for `reweight`."""
    import pandas as pd

    numeric = list(dict.fromkeys(row.columns[0] for row in rows if not row.categories))
    categorical = list(dict.fromkeys(j for row in rows if row.categories for j in row.columns))
    design = [] if arguments.weights is None else [find_column(data, arguments.weights)]
    labels = data.columns[:1] if data.has_labels else []
    answers = {*numeric, *categorical} - {*design}
    try:
        values, texts = data.read(
            numeric + design,
            categorical + labels,
            gaps=(answers if arguments.missing == "keep" else set()) | ({*labels} - answers),
        )
    except EmptyCell as error:
        if error.column not in answers:
            raise
        raise ValueError(f"{error}, or give --missing keep") from None

    name_of = {j: data.names.get(j) or f"column {j + 1}" for j in data.columns}
    columns: dict[int, Any] = {}
    for j, cells in zip(categorical, texts, strict=False):
        named = {cell for row in rows for k, cell in zip(row.columns, row.categories, strict=False) if k == j}
        columns[j] = as_categories(cells, named, data.notation)
    columns |= dict(zip(numeric, values.T, strict=False))
    index = data.as_index(texts[-1]) if labels else pd.RangeIndex(len(values))
    frame = pd.DataFrame({name_of[j]: column for j, column in columns.items()}, index)

    targets: dict[Any, Any] = {}
    totals: dict[Any, Any] = {}
    for row in rows:
        names = tuple(name_of[j] for j in row.columns)
        key: Any = names if len(names) > 1 else names[0]
        owner = totals if row.is_total else targets
        if row.categories:
            found = tuple(
                as_category(cell, columns[j], row.notation) for j, cell in zip(row.columns, row.categories, strict=True)
            )
            owner, key = targets.setdefault(key, {}), found if len(found) > 1 else found[0]
        if not isinstance(owner, dict) or key in owner:
            raise ValueError(f"{row.place}: gives {' * '.join(names)!r} a second target; remove one")
        owner[key] = row.wanted
    return frame, targets, totals, np.array(values[:, -1]) if design else None
