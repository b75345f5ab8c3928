"""The matrix, the data and the other arrays of ``regsolve solve``, from their files."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from regsolve._checks import densify, is_pandas
from regsolve._labels import align
from regsolve.cli._columns import find_columns
from regsolve.cli._common import read_options
from regsolve.io._arrays import ArrayTable
from regsolve.io._cells import BadCell
from regsolve.io._open import ReadOptions, open_table
from regsolve.io._tables import Table

INTERCEPT = "intercept"


@dataclass(frozen=True, kw_only=True)
class LinearSystem:
    """A and b, with labels where their files have them. `unpenalized` holds positions in A.

    The intercept, if there is one, follows the `own_columns` that came from the file.
    """

    A: Any
    b: Any
    b_names: Any
    unpenalized: list[int]
    own_columns: int

    def for_all_unknowns(self, values: Any, intercept: float) -> Any:
        """Extend a number, or a vector for the file's columns, by a value for the intercept."""
        if self.own_columns == self.A.shape[1] or np.shape(values) not in ((), (self.own_columns,)):
            return values
        if is_pandas(values):
            values = align("the file", values, self.A.columns[:-1], "the columns of A")
        return np.append(np.broadcast_to(values, self.own_columns), intercept)


def read_system(arguments: argparse.Namespace) -> LinearSystem:
    if arguments.b is None and not arguments.response:
        raise ValueError("give a file for b, or --response COLUMN")
    A_table, b_table = _open_tables(arguments)
    responses = find_columns(b_table, arguments.response) if arguments.response else b_table.numeric_columns()
    taken = responses if A_table is b_table else []
    predictors = find_columns(A_table, arguments.columns) if arguments.columns else A_table.numeric_columns()
    if arguments.columns and (both := [j + 1 for j in predictors if j in taken]):
        raise ValueError(f"column {both[0]} of {A_table.name} is the response; leave it out of --columns")
    if taken:
        predictors = [j for j in predictors if j not in taken]
        if not predictors:
            raise ValueError(f"{A_table.name} has no column for A beside the response; check its delimiter")
        whole = _read(A_table, predictors, responses, gaps=arguments.gaps)
        whole = whole.iloc if is_pandas(whole) else whole
        A, b = whole[:, : len(predictors)], whole[:, len(predictors) :]
    else:
        A, b = _read(A_table, predictors, [], gaps=False), _read(b_table, [], responses, gaps=arguments.gaps)
    b = as_vector(b, A.shape[0])
    if len(b) != A.shape[0]:
        header = f"; its first row, {b.name!r}, was read as a header" if b_table.names and b.ndim == 1 else ""
        raise ValueError(f"{arguments.b} has {len(b)} rows of numbers, but {arguments.A} has {A.shape[0]}{header}")

    unpenalized = find_columns(A_table, arguments.unpenalized or [])
    if strays := [j + 1 for j in unpenalized if j not in predictors]:
        raise ValueError(f"column {strays[0]} of {A_table.name} is no column of A, so it cannot be --unpenalized")
    unpenalized = [predictors.index(j) for j in unpenalized]
    if arguments.intercept:
        A, unpenalized = _with_intercept(A), [*unpenalized, len(predictors)]
    b_names, b = labels_in_file(b, 1), matched_to(A, b, 0)
    if np.isnan(unlabelled(b)).any():  # A masked array has no labels, so its rows must be in the order of A's.
        values = unlabelled(align("b", b, labels_in_file(A, 0), "the rows of A"))
        b = np.ma.masked_where(np.isnan(values), values)
    return LinearSystem(A=A, b=b, b_names=b_names, unpenalized=unpenalized, own_columns=len(predictors))


def _open_tables(arguments: argparse.Namespace) -> tuple[Table | ArrayTable, Table | ArrayTable]:
    """Open the files of A and b, which may be one. A single --skip is for those of them that have lines."""
    paths = [arguments.A] if arguments.b is None else [arguments.A, arguments.b]
    if len(arguments.skip) > len(paths):
        raise ValueError("a second --skip is for the file of b, but there is none; give it once")
    is_shared = len(arguments.skip) < len(paths)
    skips = (arguments.skip or [0]) * len(paths) if is_shared else arguments.skip
    options = read_options(arguments)
    tables = [open_table(path, replace(options, skip=skip)) for path, skip in zip(paths, skips, strict=True)]
    unskipped = [table for table, skip in zip(tables, skips, strict=True) if skip and isinstance(table, ArrayTable)]
    if unskipped and (not is_shared or len(unskipped) == len(tables)):
        raise ValueError(f"{unskipped[0].name} has no lines to skip; --skip is for text and sheets")
    return tables[0], tables[-1]


def _read(table: Table | ArrayTable, predictors: Sequence[int], responses: Sequence[int], *, gaps: bool) -> Any:
    """Read the columns of A and then those of b, and add to an error the option that would get past it."""
    columns = [*predictors, *responses] if predictors and responses else predictors or responses
    try:
        return table.matrix(columns, responses if gaps else ())
    except BadCell as error:
        if error.is_empty:
            remedy = ", or give --gaps to leave it out" if error.column in responses else ""
        elif len(columns) > 1:
            remedy = f", or choose other columns with {'--response' if error.column in responses else '--columns'}"
            remedy += ", or give --index if it holds labels" if error.column == table.columns[0] else ""
        else:
            remedy = ""
        raise ValueError(f"{error}{remedy}") from None


def read_matrix(path: str, options: ReadOptions) -> Any:
    table = open_table(path, options)
    return table.matrix(table.numeric_columns())


def read_sigma(path: str, options: ReadOptions, *, gaps: bool) -> Any:
    """Read sigma. With `gaps` it may be infinite, and an empty cell counts as that, which leaves its row out."""
    table = open_table(path, options)
    columns = table.numeric_columns()
    try:
        sigma = table.matrix(columns, columns if gaps else ())
    except BadCell as error:
        raise ValueError(f"{error}, or give --gaps if an empty or infinite sigma is to leave out its row") from None
    if is_pandas(sigma):
        return sigma.fillna(np.inf)
    return sigma if sp.issparse(sigma) else np.where(np.isnan(sigma), np.inf, sigma)


def _with_intercept(A: Any) -> Any:
    """Append a column of ones."""
    if not is_pandas(A):
        ones = np.ones((A.shape[0], 1))
        return sp.hstack([A, ones], format="csr") if sp.issparse(A) else np.hstack([A, ones])
    if INTERCEPT in A.columns:
        raise ValueError(f"A has a column {INTERCEPT!r} already; give --unpenalized {INTERCEPT}, and no --intercept")
    if labels_in_file(A, 1) is None:
        return A.reindex(columns=range(A.shape[1] + 1), fill_value=1.0)
    return A.assign(**{INTERCEPT: 1.0})


def unlabelled(table: Any) -> Any:
    return table.to_numpy() if is_pandas(table) else table


def labels_in_file(table: Any, axis: int) -> Any:
    """Return the labels that the file gave to an axis, or None."""
    import pandas as pd

    labelled = is_pandas(table) and axis < table.ndim and not isinstance(table.axes[axis], pd.RangeIndex)
    return table.axes[axis] if labelled else None


def as_vector(values: Any, length: int) -> Any:
    """Return a single column, or a single row of the given length, as a vector, and anything else as it is."""
    values = densify("b", values) if sp.issparse(values) else values
    if values.shape == (1, length) and length > 1:
        values = values.T
    if values.shape[1] == 1:
        return values.iloc[:, 0] if is_pandas(values) else values[:, 0]
    return values


def matched_to(A: Any, values: Any, axis: int) -> Any:
    """Keep the row labels of `values` only if that axis of A has labels too. Otherwise positions count."""
    is_matched_by_label = labels_in_file(A, axis) is not None and labels_in_file(values, 0) is not None
    return values if is_matched_by_label else unlabelled(values)
