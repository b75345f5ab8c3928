"""Weight the rows of a table so that its means and categories meet targets."""

import argparse
from typing import Any

from regsolve.cli._common import Report, add_table_options, exit_code, given, lines, table_options
from regsolve.entropy._reweight import reweight
from regsolve.io._tables import numeric_column, read_table, require_column
from regsolve.io._write import check_output, write_table
from regsolve.optimize.convex._functions import DIVERGENCES

NAME = "reweight"
_TARGET_COLUMNS = ("column", "category", "target", "low", "high")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a table with a header")
    parser.add_argument(
        "targets", metavar="TARGETS", help=f"a table with some of the columns {', '.join(_TARGET_COLUMNS)}"
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="write the weights, if the targets are met")
    parser.add_argument("--weights", metavar="COLUMN", help="the design weights")
    parser.add_argument("--bounds", nargs=2, type=float, metavar=("LOW", "HIGH"), help="limits on the weight ratio")
    parser.add_argument("--divergence", choices=DIVERGENCES)
    add_table_options(parser)


def run(arguments: argparse.Namespace) -> Report:
    import pandas as pd

    if arguments.output:
        check_output(arguments.output, [arguments.data, arguments.targets])
    reading = table_options(arguments)
    data = read_table(arguments.data, **reading | {"header": reading["header"] is not False})
    targets = _targets(
        read_table(arguments.targets, **reading | {"header": True, "index": False}), data, arguments.targets
    )
    columns = {
        name: (require_column if isinstance(wanted, dict) else numeric_column)(data, name)
        for name, wanted in targets.items()
    }
    design = None if arguments.weights is None else numeric_column(data, arguments.weights)
    found = reweight(pd.DataFrame(columns), targets, weights=design, **given(arguments, "bounds", "divergence"))
    if arguments.output and found.success:
        write_table(found.weights.to_frame(), arguments.output, index=not isinstance(data.index, pd.RangeIndex))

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
        f"{text}\n{found.table.to_string(na_rep='')}",
        fields | {"certificate": found.result.certificate},
        exit_code(found.result),
    )


def _targets(table: Any, data: Any, path: str) -> dict[str, Any]:
    """A row without a category is a mean. It has a `target`, or a `low`, a `high` or both."""
    import pandas as pd

    table.columns = [str(name).lower() for name in table.columns]
    if unknown := [name for name in table.columns if name not in _TARGET_COLUMNS]:
        raise ValueError(
            f"{path} has the unknown column {unknown[0]!r}; its header may hold {', '.join(_TARGET_COLUMNS)}"
        )
    names = require_column(table, "column").astype(str)
    numbers = {key: numeric_column(table, key, empty_ok=True) for key in ("target", "low", "high") if key in table}
    targets: dict[str, Any] = {}
    for i, name in enumerate(names):
        target, low, high = (
            None if key not in numbers or pd.isna(value := numbers[key].iloc[i]) else value
            for key in ("target", "low", "high")
        )
        if (target is None) == (low is None and high is None):
            raise ValueError(f"{path}: give either a target or a range (low, high) for {name!r} in entry {i + 1}")
        wanted = (low, high) if target is None else target
        category = table["category"].iloc[i] if "category" in table else None
        owner, key = (
            (targets, name)
            if pd.isna(category)
            else (targets.setdefault(name, {}), _as_in(require_column(data, name), category))
        )
        if not isinstance(owner, dict) or key in owner:
            raise ValueError(f"{path}: entry {i + 1} gives {name!r} a second target")
        owner[key] = wanted
    return targets


def _as_in(column: Any, category: Any) -> Any:
    """A category as the data's column spells it: one table may have read as numbers what the other read as text."""
    if column.dtype.kind not in "biuf":
        return category if isinstance(category, str) else f"{category:.15g}"
    try:
        return float(category)
    except ValueError:
        return category
