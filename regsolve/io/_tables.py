"""The reader of tables and matrices that every command uses."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from regsolve._errors import emit
from regsolve.io._arrays import read_mat, read_matrix_market, read_npy
from regsolve.io._cells import MISSING, Notation, is_number, unescape
from regsolve.io._layout import Table, lay_out
from regsolve.io._source import MAX_CELLS, FilePath, read_text, shown, split_choice
from regsolve.io._text import plain_matrix, split_text
from regsolve.io._xlsx import read_sheet

if TYPE_CHECKING:
    import pandas as pd

_UNSUPPORTED = frozenset({".xls", ".ods", ".npz", ".pkl", ".pickle", ".parquet", ".h5", ".json", ".zip"})
_NOT_PLAIN = re.compile(r"[^0-9eE+.-]")
# Up to 15 digits, an integer is exact in double precision.
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,14}")
# An identifier that would not survive as a float: it has a leading zero, or too many digits.
_CODE = re.compile(r"0\d+|\d{16,}")
_PYTHON = Notation()


def read_numeric(
    path: FilePath,
    *,
    header: bool | None = None,
    index: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> np.ndarray | pd.DataFrame | scipy.sparse.csr_array:
    """Read a vector or matrix of finite numbers, real or complex.

    The result is a DataFrame if the file has a header or row labels, a CSR array if it is stored as sparse, and
    otherwise an array, which is 2-D unless it comes from a 1-D ``.npy``. An option that is None is detected.
    """
    table = _read(path, header, index, decimal, encoding, numeric=True)
    if not isinstance(table, Table):
        return _finite(path, table)
    values = np.column_stack([_numbers(column, table.notation) for column in table.columns])
    if not np.isfinite(values).all():
        i, j = map(int, np.argwhere(~np.isfinite(values))[0])
        could_label = j == 0 and table.labels is None and len(table.columns) > 1
        hint = ", or give --index if the column holds labels" if could_label else ""
        raise ValueError(f"{table.place(i, j)}: {_complaint(table.columns[j][i], table.notation)}{hint}")
    if table.names is None and table.labels is None:
        return values
    import pandas as pd

    return pd.DataFrame(values, index=_axis(table.labels, table.corner), columns=_axis(table.names))


def read_table(
    path: FilePath,
    *,
    header: bool | None = None,
    index: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table of text and numbers, in which an empty cell is NaN.

    A column is float if every cell is a number or missing. Take columns with `require_column` or `numeric_column`,
    which name the place in the file of a cell that will not do.
    """
    import pandas as pd

    table = _read(path, header, index, decimal, encoding, numeric=False)
    if not isinstance(table, Table):
        if scipy.sparse.issparse(table):
            if table.shape[0] * table.shape[1] > MAX_CELLS:
                raise ValueError(f"{path}: as a table it exceeds the limit of {MAX_CELLS:,} cells; check the file")
            table = table.toarray()
        return pd.DataFrame(_double(table))
    columns = {table.names[j] if table.names else j: _typed(table, j) for j in range(len(table.columns))}
    frame = pd.DataFrame(columns, index=_axis(table.labels, table.corner))
    frame.attrs["origin"] = _Origin(replace(table, columns=[], labels=None), frame.index, frame.columns)
    return frame


def require_column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """A column, of text or numbers, that must exist and have no empty cell."""
    if name not in frame.columns:
        source = frame.attrs["origin"].table.name if "origin" in frame.attrs else "the table"
        raise ValueError(f"{source} has no column {name!r}; choose from {', '.join(map(repr, frame.columns))}")
    column = frame[name]
    if (empty := column.isna().to_numpy()).any():
        raise ValueError(f"{_place(frame, int(empty.argmax()), name)}: {_complaint('')}")
    return column


def numeric_column(frame: pd.DataFrame, name: Hashable, *, empty_ok: bool = False) -> pd.Series:
    """A column that must exist and hold a finite number in every cell; with `empty_ok`, in every filled one."""
    import pandas as pd

    column = frame[name] if empty_ok else require_column(frame, name)
    notation = frame.attrs["origin"].table.notation if "origin" in frame.attrs else _PYTHON
    values = _double(column.to_numpy()) if column.dtype.kind in "biufc" else _numbers(list(map(str, column)), notation)
    if not (finite := np.isfinite(values) | column.isna().to_numpy()).all():
        i = int(finite.argmin())
        raise ValueError(f"{_place(frame, i, name)}: {_complaint(str(column.iloc[i]), notation)}")
    return pd.Series(values, index=frame.index, name=name)


@dataclass(frozen=True, eq=False, repr=False)
class _Origin:
    """Where the cells of a frame came from. It rides in ``attrs``, and so follows selections of rows and columns."""

    table: Table
    index: pd.Index
    columns: pd.Index

    def __deepcopy__(self, memo: object) -> _Origin:
        return self  # pandas copies attrs in every operation


def _place(frame: pd.DataFrame, i: int, name: Hashable) -> str:
    origin = frame.attrs.get("origin")
    if origin is not None and name in origin.columns:
        rows = [i] if frame.index.equals(origin.index) else np.flatnonzero(origin.index == frame.index[i]).tolist()
        if len(rows) == 1:
            return origin.table.place(rows[0], origin.columns.get_loc(name))
    return f"data row {i + 1}, column {name!r}"


def _read(
    path: FilePath, header: bool | None, index: bool | None, decimal: str | None, encoding: str | None, *, numeric: bool
) -> Any:
    """A `Table` of cells or, where the file holds nothing but numbers, a dense or sparse array."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    file, choice = split_choice(path)
    suffix = "." + file.name.lower().removesuffix(".gz").rpartition(".")[2]
    if suffix in _UNSUPPORTED:
        raise ValueError(f"{file}: {suffix} files are not read; save it as .csv, .xlsx, .npy, .mtx or .mat")
    if suffix == ".npy":
        return read_npy(file)
    if suffix == ".mtx":
        return read_matrix_market(file, encoding)
    if suffix == ".mat":
        return read_mat(file, choice)
    if suffix in (".xlsx", ".xlsm"):
        return lay_out(read_sheet(file, choice, decimal), header, index, numeric=numeric)
    text = read_text(file, encoding)
    if text.startswith("%%MatrixMarket"):
        return read_matrix_market(file, encoding)
    if numeric and not (header or index or decimal == ",") and (values := plain_matrix(text)) is not None:
        return values
    return lay_out(split_text(file, text, decimal), header, index, numeric=numeric)


def _numbers(cells: Sequence[str], notation: Notation) -> np.ndarray:
    """The values of the cells, with NaN for those that are not numbers."""
    if notation.decimal == "." and not _NOT_PLAIN.search("".join(cells)):
        with suppress(ValueError):
            return np.array(cells, dtype=float)
    return np.array([np.nan if value is None else value for value in map(notation.parse, cells)])


def _typed(table: Table, j: int) -> np.ndarray:
    cells = table.columns[j]
    values = _numbers(cells, table.notation)
    unread = np.flatnonzero(np.isnan(values)).tolist()
    strays = [i for i in unread if cells[i] not in MISSING]
    codes = all(cell.isdecimal() or cell in MISSING for cell in cells) and any(map(_CODE.fullmatch, cells))
    if not strays and not codes:
        return values
    if 0 < len(strays) <= len(cells) - len(unread):
        found = shown(cells[strays[0]])
        emit([f"{table.place(strays[0], j)}: {found} is not a number, so the whole column was read as text"])
    return np.array([unescape(cell) or np.nan for cell in cells], dtype=object)


def _axis(labels: Sequence[str] | None, name: str | None = None) -> pd.Index | None:
    import pandas as pd

    if labels is None:
        return None
    if all(map(_INTEGER.fullmatch, labels)):
        return pd.Index(list(map(int, labels)), name=name)
    return pd.Index(list(map(unescape, labels)), name=name)


def _complaint(cell: str, notation: Notation = _PYTHON) -> str:
    if not cell:
        return "the cell is empty or marked as missing; fill it in or remove the row"
    if is_number(cell) and not notation.accepts(cell):
        return f"{shown(cell)} is not written like the other numbers; correct it or give the mark with --decimal"
    return f"{shown(cell)} is not a finite number; correct it"


def _double(array: Any) -> Any:
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def _finite(path: FilePath, array: Any) -> Any:
    array = _double(array)
    sparse = scipy.sparse.issparse(array)
    if sparse:
        array = scipy.sparse.coo_array(array)
    values = array.data if sparse else array
    if not (finite := np.isfinite(values)).all():
        k = finite.argmin()
        i, j = (array.row[k], array.col[k]) if sparse else divmod(k, array.size // len(array))
        raise ValueError(f"{path}, row {i + 1}, column {j + 1}: {_complaint(str(values.flat[k]))}")
    return array.tocsr() if sparse else array
