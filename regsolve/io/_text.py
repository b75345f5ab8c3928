"""From delimited text to a grid of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from regsolve._errors import emit
from regsolve.io._cells import Notation, detect_notation, is_name, is_number
from regsolve.io._source import check_cells, shown

# Rows that decide a layout: enough to outvote the titles and a few damaged rows.
SAMPLE_ROWS = 100

# In order of precedence: commas also occur inside numbers, and spaces inside names.
_DELIMITERS = "\t;|, "
# A spreadsheet's error value, such as #N/A, is a cell and not a comment.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|//|!)[#%/!]*")
_DECLARATION = re.compile(r'"?sep=([^\w"\n])"?\n')
_NOT_PLAIN = re.compile(r"[^0-9eE+.,\t\n -]")
_PAIR = re.compile(r"[+-]?\d+(?:,\d+(?:[eE][+-]?\d+)?)?")
# Nobody writes a pair of integers as 1,05 or -0,5 or 1,5e-3.
_FRACTION = re.compile(r",0\d|^-0,|[eE]")


@dataclass
class Grid:
    """The rows of a file that hold something, as stripped text, with their places in the file."""

    name: str
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    comments: dict[int, list[str]] = field(default_factory=dict)
    gaps: list[int] = field(default_factory=list)
    notation: Notation = field(default_factory=Notation)

    def add(self, line: int, cells: list[str]) -> None:
        if any(cells):
            self.rows.append(cells)
            self.lines.append(line)
        elif self.rows:
            self.gaps.append(line)


def plain_matrix(text: str) -> np.ndarray | None:
    """The fast path: text that is nothing but a rectangle of finite numbers and leaves no room for doubt."""
    if _NOT_PLAIN.search(text) or text.isspace() or ("," in text and "." not in text):
        return None
    delimiter = "," if "," in text else "\t" if "\t" in text else None
    try:
        values = np.loadtxt(io.StringIO(text), delimiter=delimiter, ndmin=2)
    except ValueError:
        return None
    gaps = values.shape[1] == 1 and text.strip().count("\n") >= len(values)
    counts = values.shape[1] > 1 and (np.diff(values[0]) == 1).all()
    return values if np.isfinite(values).all() and not gaps and not counts else None


def split_text(path: Path, text: str, decimal: str | None) -> Grid:
    check_cells(path, text.count("\n") + max(map(text.count, "\t;|,")))
    declared = _DECLARATION.match(text)
    lines = (text[declared.end() - 1 :] if declared else text).split("\n")
    content = [line for line in lines if line.strip(_DELIMITERS) and not _COMMENT.match(line)]
    if declared:
        delimiter = declared[1]
    elif _is_decimal_column(path, content, decimal):
        delimiter, decimal = ";", ","
    else:
        delimiter = _detect_delimiter(content[-SAMPLE_ROWS:], decimal, spaces=".csv" not in path.suffixes)
    if delimiter == " ":
        check_cells(path, len(content) * len(content[-1].split()))
    grid = Grid(str(path))
    _fill(grid, lines, delimiter)
    if decimal:
        grid.notation = Notation(decimal, grouped=True)
    elif delimiter == ";" or ('"' if delimiter == "," else ",") in text:
        cells = (
            (f"{path}, row {line}, column {j}", cell)
            for line, row in zip(grid.lines, grid.rows, strict=True)
            for j, cell in enumerate(row, 1)
        )
        grid.notation = detect_notation(cells, semicolons=delimiter == ";" and ";" in text)
    return grid


def _fill(grid: Grid, lines: list[str], delimiter: str) -> None:
    start = 0  # the line on which the current row began; a quoted cell may run over several

    def feed() -> Iterator[str]:
        nonlocal start
        for number, line in enumerate(lines, 1):
            if not start and (comment := _COMMENT.match(line)):
                grid.comments[number] = _split(line[comment.end() :], delimiter)
            else:
                start = start or number
                yield _trim(line, delimiter) + "\n"

    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True, strict=True):
            grid.add(start, list(map(str.strip, cells)))
            start = 0
    except csv.Error as error:
        found = shown(lines[start - 1])
        raise ValueError(f"{grid.name}, row {start}: cannot split {found} ({error}); check its quotes") from None


def _trim(line: str, delimiter: str) -> str:
    if delimiter == " ":
        return line.replace("\t", " ").strip()
    # The csv module allows spaces before an opening quote but not after a closing one.
    return re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', line) if '" ' in line else line


def _split(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([_trim(line, delimiter)], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _detect_delimiter(sample: list[str], decimal: str | None, *, spaces: bool) -> str:
    """Of the delimiters that split most lines, the one that leaves the most characters inside numbers."""
    tables = {mark: [_split(line, mark) for line in sample] for mark in _DELIMITERS}
    tables = {mark: rows for mark, rows in tables.items() if 2 * sum(len(row) > 1 for row in rows) >= len(rows) > 0}
    if decimal == "," and not any('"' in line for line in sample):
        tables.pop(",", None)
    if " " in tables:
        words, tabs = tables[" "], tables.get("\t", [])
        # Names contain spaces, so spaces beat another delimiter only on rows of numbers. A label may come first where
        # several decimal commas follow it.
        values = [row[1:] if not tabs and len(row) > 2 and "".join(row).count(",") > 1 else row for row in words]
        numeric = 2 * sum(len(row) > 1 and all(map(is_number, row)) for row in values) >= len(words)
        if numeric and len(set(map(len, words))) == 1 < len(set(map(len, tabs))):
            return " "  # tabs that align the columns, however many that takes
        if len(tables) == 1 and (spaces or any(is_number(cell) for row in words for cell in row)):
            return " "
        if not numeric or (tabs and len(words[-1]) <= len(tabs[-1])):
            del tables[" "]

    def merit(mark: str) -> tuple[int, int]:
        rows = tables[mark]
        in_numbers = sum(len(cell) for row in rows for cell in row if is_number(cell))
        return in_numbers, max(Counter(map(len, rows)).values())

    return max(tables, key=merit, default="\t")


def _is_decimal_column(path: Path, content: list[str], decimal: str | None) -> bool:
    """Whether lines such as ``1,5`` are one column with decimal commas, and not two columns of integers."""
    named = len(content) > 1 and "," not in content[0] and is_name(content[0].strip())
    body = content[named:]
    if decimal == "." or not all(_PAIR.fullmatch(line.strip()) for line in body):
        return False
    example = next((line.strip() for line in body if "," in line), None)
    if example is None or decimal == ",":
        return example is not None
    if any(_FRACTION.search(line) for line in body):
        return True
    if named or not all("," in line for line in body):
        raise ValueError(f"{path}: {shown(example)} may be one number or two; give --decimal , or --decimal .")
    emit([f"{path}: rows such as {shown(example)} were read as two integers; --decimal , reads them as one number"])
    return False
