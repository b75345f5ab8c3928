"""The reader of tables and matrices that every command uses. A file is opened, and then the chosen columns are read."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from regsolve._errors import emit
from regsolve.io._arrays import read_mat, read_matrix_market, read_npy
from regsolve.io._cells import MISSING, Notation, is_number, unescape
from regsolve.io._layout import check_shape, is_prose, lay_out
from regsolve.io._source import FilePath, TextFile, shown, split_choice
from regsolve.io._text import Grid, Row, split_text
from regsolve.io._xlsx import read_sheet

_UNSUPPORTED = frozenset({".xls", ".ods", ".npz", ".pkl", ".pickle", ".parquet", ".h5", ".json", ".zip"})
_NOT_PLAIN = re.compile(r"[^0-9eE+.-]")
#: Up to 15 digits, an integer is exact in double precision.
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,14}")
#: These labels mark a row that sums up the others.
_SUMMARY = re.compile(
    r"(?:(?:grand |sub)?totals?|sum|mean|average|avg|median|s\.?d|st(?:andar)?d?\.? ?(?:dev(?:iation)?|err(?:or)?)|std"
    r"|sem|variance|min(?:imum)?|max(?:imum)?|count)[.:]?",
    re.IGNORECASE,
)
#: A printed sum or mean differs from the exact one by less than this share of its size or of the column's spread.
_PRINTED_RTOL = 0.01
#: The commands write these above their row labels, which are the user's names and never summaries.
_OUTPUT_CORNERS = ("unknown", "variable")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What the user has said of a file. An option that is None is detected."""

    header: bool | None = None
    index: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int = 0


class ArrayTable:
    """The numbers of a binary or Matrix Market file. A vector is one column."""

    def __init__(self, name: str, array: Any) -> None:
        array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
        self._array = sp.csr_array(array) if sp.issparse(array) else array.reshape(len(array), -1)
        self.name, self.columns = name, range(self._array.shape[1])
        self.names: dict[int, str] = {}
        self.data_columns = self.columns

    def matrix(self, columns: Sequence[int], gaps: Collection[int] = ()) -> Any:
        array = self._array if columns == self.columns else self._array[:, columns]
        if not np.isfinite(array.data if sp.issparse(array) else array).all():
            entries = sp.coo_array(array)
            for k in np.flatnonzero(~np.isfinite(entries.data)):
                if (j := columns[entries.col[k]]) not in gaps:
                    place = f"{self.name}, row {entries.row[k] + 1}, column {j + 1}"
                    raise ValueError(f"{place}: '{entries.data[k]}' is not a finite number; correct it")
        return array


class Table:
    """A table in a text file or on a sheet. A column is known by its position in the file, from 0."""

    def __init__(self, grid: Grid, options: ReadOptions) -> None:
        self._grid, self._layout = grid, lay_out(grid, options.header, options.index)
        self.name, self.notation = grid.name, grid.notation
        self.columns, self.names, self.has_labels = self._layout.columns, self._layout.names, self._layout.has_labels
        self._text_as_labels = options.index is None and self._layout.starts_with_text and len(self.columns) > 1
        self.data_columns = self.columns[1:] if self.has_labels or self._text_as_labels else self.columns
        self._empty_columns = sorted(set(range(self.columns[-1])) - set(self.columns))

    def place(self, row: Row, j: int) -> str:
        name = f" ({shown(self.names[j])})" if self.names.get(j) else ""
        return f"{self.name}, row {row.line}, column {j + 1}{name}"

    def matrix(self, columns: Sequence[int], gaps: Collection[int] = ()) -> Any:
        """Read columns of numbers into an array, or into a DataFrame if the file has a header or row labels."""
        import pandas as pd

        first = self.columns[0]
        is_labelled = first not in self.data_columns and first not in columns
        values, texts = self.read(columns, [first] if is_labelled else [], {*gaps, first} if is_labelled else gaps)
        index = self.as_index(texts[0]) if is_labelled else None
        is_guess = is_labelled and not self.has_labels and len(columns) == len(self.data_columns)
        if is_guess and len(set(texts[0])) < len(values):
            emit([f"{self.name}: took the first column for labels, though they repeat; if data, write it in numbers"])
        names = _index([self.names[j] or f"column {j + 1}" for j in columns]) if self.names else None
        return values if index is None and names is None else pd.DataFrame(values, index, names, copy=False)

    def as_index(self, labels: list[str]) -> Any:
        name = self.names.get(self.columns[0]) or None
        if name not in _OUTPUT_CORNERS and (summaries := list(dict.fromkeys(filter(_SUMMARY.fullmatch, labels)))):
            emit(
                [f"{self.name}: {', '.join(map(shown, summaries))} was read as data; remove a row that sums up others"]
            )
        return _index(labels).rename(name)

    def rows(self) -> list[Row]:
        """Return all the rows of data as text, which suits a small table."""
        later = (row for _, rows in self._blocks() for row in rows)
        return self._checked(self._without_footnotes(list(later)))

    def read(
        self, numbers: Sequence[int], texts: Sequence[int] = (), gaps: Collection[int] = ()
    ) -> tuple[np.ndarray, list[list[str]]]:
        """Read some columns into a matrix and others into lists of text.

        Only the columns in `gaps` may have empty cells, which become NaN or "", and infinite numbers.
        """
        parts: list[tuple[np.ndarray, list[list[str]]]] = []
        pending: list[Row] = []  # Rows wait for the next block, because those at the very end need not be data.
        for text, rows in self._blocks():
            if text:
                parts.append(self._convert(pending, numbers, texts, gaps))
                pending = []
            if text and (part := self._convert_compiled(text, numbers, texts, gaps)):
                parts.append(part)
            else:
                pending += rows
        pending, summaries = self._split_summaries(self._without_footnotes(pending))
        parts.append(self._convert(pending, numbers, texts, gaps))
        if summaries:
            last = None
            with suppress(ValueError):  # A row that cannot be data is a summary too.
                last = self._convert(summaries, numbers, texts, gaps)
            if last and not _sums_up(last[0], [values for values, _ in parts]):
                parts.append(last)
            else:
                found = ", ".join(shown(row.filled[0]) for row in summaries)
                emit([f"{self.name}, row {summaries[0].line}: left out {found} as a summary; rename it if it is data"])
        columns = [[unescape(cell.strip()) for _, part in parts for cell in part[k]] for k in range(len(texts))]
        return np.concatenate([values for values, _ in parts]), columns

    def _blocks(self) -> Iterator[tuple[str, Iterable[Row]]]:
        """Yield the rows from the first one of data on, in blocks that come with their text if pandas may read it."""
        yield "", [row for row in self._grid.sample if row.is_comment or row.line >= self._layout.first_line]
        if self._grid.rest:
            yield from self._grid.rest.blocks()

    def _convert_compiled(self, text: str, numbers: Sequence[int], texts: Sequence[int], gaps: Collection[int]) -> Any:
        assert self._grid.rest
        frame = self._grid.rest.dialect.read_compiled(text, self.notation.decimal, numbers)
        if frame is None or set(numbers) & set(texts) or frame.shape[1] <= self.columns[-1]:
            return None
        outside = [*self._empty_columns, *range(self.columns[-1] + 1, frame.shape[1])]
        values, words = frame.iloc[:, list(numbers)].to_numpy(float), [frame[j].tolist() for j in texts]
        is_complete = np.isfinite(values[:, [j not in gaps for j in numbers]]).all()
        is_complete &= all(j in gaps or all(map(str.strip, cells)) for j, cells in zip(texts, words, strict=True))
        return (values, words) if is_complete and not any(any(frame[j]) for j in outside) else None

    def _convert(self, rows: list[Row], numbers: Sequence[int], texts: Sequence[int], gaps: Collection[int]) -> Any:
        rows = self._checked(rows, keep_empty=len(self.columns) == 1 and self.columns[0] in gaps)
        cells = [row.cells[j] for row in rows for j in numbers]
        values = _parse(cells, self.notation).reshape(len(rows), len(numbers))
        faults = [(rows[i], numbers[k]) for i, k in np.argwhere(~np.isfinite(values))]
        for row, j in faults + [(row, j) for j in texts for row in rows if not row.cells[j]]:
            cell = row.cells[j]
            if j not in gaps or (cell not in MISSING and self.notation.parse(cell) is None):
                raise self.bad_cell(row, j)
        return values, [[row.cells[j] for row in rows] for j in texts]

    def bad_cell(self, row: Row, j: int) -> ValueError:
        place, cell = self.place(row, j), row.cells[j]
        if cell in MISSING:
            return EmptyCell(f"{place}: the cell is empty or marked as missing; fill it in or remove the row", j)
        if is_number(cell) and self.notation.parse(cell) is None:
            return ValueError(
                f"{place}: {shown(cell)} is not written like the other numbers; correct it or give --decimal"
            )
        could_label = j == self.columns[0] and len(self.columns) > 1
        remedy = "give --index if the column holds labels" if could_label else "leave the column out"
        return ValueError(f"{place}: {shown(cell)} is not a finite number; correct it, or {remedy}")

    def _checked(self, rows: list[Row], *, keep_empty: bool = False) -> list[Row]:
        """Return the rows that are data, and point out skipped ones that could have been."""
        kept, doubts, width = [], {}, self.columns[-1] + 1
        all_numbered = all(row.is_comment for row in rows if row.may_be_data)
        for row in rows:
            place = f"{self.name}, row {row.line}"
            fits = len(row.cells) >= width and not any(row.cells[width:])
            if row.is_comment and not (row.may_be_data and fits and self._layout.starts_with_text):
                if fits and any(is_number(cell.lstrip("#")) for cell in row.cells):
                    found = shown(" ".join(row.cells))
                    doubts.setdefault(
                        "comment", f"{place}: skipped {found} as a comment; if data, quote its first cell"
                    )
            elif any(row.cells):
                check_shape(self.name, row, self.columns, self._empty_columns)
                kept.append(row)
                if row.is_comment and not all_numbered:
                    doubts.setdefault(
                        "label", f"{place}: took {shown(row.cells[0])} for a label, and not for a comment"
                    )
            elif keep_empty:
                kept.append(Row(line=row.line, cells=[""] * width))
            elif len(self.columns) == 1 and kept:
                doubts.setdefault("empty", f"{place}: skipped an empty row inside a single column; check for a gap")
        emit(doubts.values())
        return kept

    def _without_footnotes(self, rows: list[Row]) -> list[Row]:
        """Drop the empty rows at the end, and those of words that do not have the shape of the table."""
        while rows and (not any(rows[-1].cells) or self._is_footnote(rows[-1])):
            if any((row := rows.pop()).cells) and not row.is_comment:
                emit([f"{self.name}, row {row.line}: skipped {shown(' '.join(row.filled))} as a footnote"])
        return rows

    def _is_footnote(self, row: Row) -> bool:
        filled = row.filled
        is_misshapen = len(filled) == 1 < len(self.columns) or len(filled) > len(self.columns)
        is_misshapen |= len(row.cells) <= self.columns[-1] and not self._layout.starts_with_text
        # Where the data are words as well, only a sentence is told from a row that has lost its other cells.
        is_sentence = len(" ".join(filled).split()) > 2 and not is_number(filled[-1])
        return is_misshapen and is_prose(filled) and (is_sentence or not self._layout.starts_with_text)

    def _split_summaries(self, rows: list[Row]) -> tuple[list[Row], list[Row]]:
        """Set apart the last rows if they have labels such as Total or Mean."""
        end = len(rows)
        if self.names.get(self.columns[0]) not in _OUTPUT_CORNERS and len(self.columns) > 1:
            while end > 1 and (not any(rows[end - 1].cells) or _SUMMARY.fullmatch(rows[end - 1].filled[0])):
                end -= 1
        return rows[:end], [row for row in rows[end:] if any(row.cells)]


class EmptyCell(ValueError):
    """A cell that is needed is empty. A command that has an option for such cells adds it to the message."""

    def __init__(self, message: str, column: int) -> None:
        super().__init__(message)
        self.column = column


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
        return Table(read_sheet(file, choice, options.skip, notation), options)
    text = TextFile(file, options.encoding)
    with text.open() as start:
        has_banner = start.read(14) == "%%MatrixMarket"
    if suffix == ".mtx" or has_banner:
        return ArrayTable(str(path), read_matrix_market(text))
    return Table(split_text(text, options.skip, notation), options)


def _index(labels: list[str]) -> Any:
    import pandas as pd

    return pd.Index(list(map(int, labels)) if all(map(_INTEGER.fullmatch, labels)) else labels)


def _parse(cells: Sequence[str], notation: Notation) -> np.ndarray:
    """Return the values of the cells, with NaN for those that are not numbers."""
    if notation.decimal == "." and not _NOT_PLAIN.search("".join(cells)):
        with suppress(ValueError):
            return np.array(cells, dtype=float)
    return np.array([np.nan if value is None else value for value in map(notation.parse, cells)])


def _sums_up(candidates: np.ndarray, parts: list[np.ndarray]) -> bool:
    """Tell whether one of the candidate rows holds the sums or the means of most columns of the data."""
    data = np.concatenate(parts)
    if len(data) < 2 or not data.size:
        return False
    sums, spread = np.nansum(data, axis=0), np.array([np.nan_to_num(column).std() for column in data.T])
    for statistic in (sums, sums / np.maximum(np.isfinite(data).sum(axis=0), 1)):
        agrees = abs(candidates - statistic) <= _PRINTED_RTOL * np.maximum(abs(statistic), spread)
        if (2 * agrees.sum(axis=1) > data.shape[1]).any():
            return True
    return False
