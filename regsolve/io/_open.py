"""The one way in for tables and matrices. A file is opened, and then the chosen columns are read from it."""

from dataclasses import dataclass

from regsolve.io._arrays import ArrayTable, read_mat, read_matrix_market, read_npy
from regsolve.io._cells import Notation
from regsolve.io._source import FilePath, TextFile, split_choice
from regsolve.io._tables import Table
from regsolve.io._text import split_text
from regsolve.io._xlsx import read_sheet

_UNSUPPORTED = frozenset({".xls", ".ods", ".npz", ".pkl", ".pickle", ".parquet", ".h5", ".json", ".zip"})


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What the user has said of a file. An option that is None is detected."""

    header: bool | None = None
    index: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int = 0


def open_table(path: FilePath, options: ReadOptions) -> Table | ArrayTable:
    """Open a file in the format that its suffix names."""
    file, choice = split_choice(path)
    suffix = "." + file.name.lower().removesuffix(".gz").rpartition(".")[2]
    notation = Notation(decimal=options.decimal, separates_thousands=True) if options.decimal else None
    if suffix in _UNSUPPORTED:
        raise ValueError(f"{file}: {suffix} files are not read; save it as .csv, .xlsx, .npy, .mtx or .mat")
    if suffix in (".mps", ".qps"):
        raise ValueError(f"{file} holds a linear or quadratic program and no table; give it to regsolve qp")
    if suffix in (".npy", ".mat"):
        return ArrayTable(str(path), read_npy(file) if suffix == ".npy" else read_mat(file, choice))
    if suffix in (".xlsx", ".xlsm"):
        return Table(read_sheet(file, choice, options.skip, notation), options.header, options.index)
    text = TextFile(file, options.encoding)
    with text.open() as start:
        has_banner = start.read(14) == "%%MatrixMarket"
    if suffix == ".mtx" or has_banner:
        return ArrayTable(str(path), read_matrix_market(text))
    return Table(split_text(text, options.skip, notation), options.header, options.index)
