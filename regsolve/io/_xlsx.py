"""From a sheet of an Excel workbook to a grid of cells."""

import io
import warnings
import zipfile
from contextlib import closing
from pathlib import Path
from typing import Any

from regsolve._errors import import_extra
from regsolve.io._arrays import choose
from regsolve.io._cells import Notation, detect_notation
from regsolve.io._source import MAX_CELLS, check_bytes, check_cells, read_bytes, reading
from regsolve.io._text import Grid

# Excel's own limit. A damaged sheet can place a cell on any row, and the rows before it are then made one by one.
MAX_ROWS = 2**20


def read_sheet(path: Path, choice: str | None, decimal: str | None) -> Grid:
    openpyxl = import_extra("openpyxl", "xlsx")
    data = read_bytes(path)
    # The zipfile module reads no more of a member than its declared size.
    with reading(path, ".xlsx"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_bytes(path, size)

    def load(*, results: bool) -> dict[str, list[tuple[Any, ...]]]:
        with reading(path, ".xlsx"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which hold no data
            with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)) as book:
                wanted = [sheet for sheet in book.worksheets if sheet.title == choice] or book.worksheets
                return {sheet.title: _rows(sheet) for sheet in wanted}

    sheets = {title: rows for title, rows in load(results=False).items() if any(map(_has_data, rows))}
    title = choose(path, "sheet", list(sheets), choice)
    name, rows = f"{path}:{title}", sheets[title]
    width = max(map(len, rows))
    check_cells(path, width * len(rows))
    formulas = [(i, j) for i, row in enumerate(rows) for j, value in enumerate(row) if str(value).startswith("=")]
    if formulas:
        # A formula that was never calculated keeps its text, so that it is reported and not taken for a blank.
        typed, rows = rows, load(results=True)[title]
        for i, j in formulas:
            if rows[i][j] is None and '""' not in typed[i][j]:
                rows[i] = (*rows[i][:j], typed[i][j], *rows[i][j + 1 :])

    texts = (
        (f"{name}, row {i}, column {j}", value.strip())
        for i, row in enumerate(rows, 1)
        for j, value in enumerate(row, 1)
        if isinstance(value, str)
    )
    grid = Grid(name, notation=Notation(decimal, True) if decimal else detect_notation(texts, semicolons=False))
    for i, row in enumerate(rows, 1):
        grid.add(i, [_text(value, grid.notation.decimal) for value in row] + [""] * (width - len(row)))
    return grid


def _rows(sheet: Any) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()  # the declared ones are often wrong
    rows, cells = [], 0
    for row in sheet.iter_rows(values_only=True):
        rows.append(tuple(row))
        cells += len(row)
        if cells > MAX_CELLS or len(rows) > MAX_ROWS:
            raise ValueError(f"sheet {sheet.title!r} exceeds the limit of {MAX_CELLS:,} cells or {MAX_ROWS:,} rows")
    return rows


def _has_data(row: tuple[Any, ...]) -> bool:
    return any(value is not None for value in row)


def _text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    return "" if value is None else str(value).strip()
