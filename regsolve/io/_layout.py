"""Which rows of a grid are titles, header and data, and whether its first column holds labels."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from regsolve._errors import emit
from regsolve.io._cells import MISSING, Notation, is_name, is_number, unescape
from regsolve.io._source import shown
from regsolve.io._text import SAMPLE_ROWS, Grid

# Consecutive integers that start here are more often column names than data: pandas's default, and years.
_NUMBERED_FROM = frozenset({0, *range(1800, 2200)})
# What pandas leaves above the row labels, the first and the second time a table is saved.
_CORNERS = ("", "Unnamed: 0")
# What a spreadsheet's last row is called when it sums up the others.
_TOTALS = frozenset({"total", "totals", "grand total", "sum"})


@dataclass(frozen=True)
class Table:
    """A rectangle of data cells, by column, with what is needed to point at one in the file."""

    name: str
    columns: list[Sequence[str]]
    lines: list[int]
    offset: int
    names: list[str] | None
    labels: Sequence[str] | None
    corner: str | None
    notation: Notation

    def place(self, i: int, j: int) -> str:
        name = f" ({shown(self.names[j])})" if self.names else ""
        return f"{self.name}, row {self.lines[i]}, column {self.offset + j + 1}{name}"


def lay_out(grid: Grid, header: bool | None, index: bool | None, *, numeric: bool) -> Table:
    """Find the table in a grid. Where it must be `numeric`, a first column of text can only be row labels."""
    if not grid.rows:
        raise ValueError(f"{grid.name}: found no data, only empty rows or comments; check that it is the right file")
    offset = min(next(j for j, cell in enumerate(row) if cell) for row in grid.rows)
    rows = [row[offset:] for row in grid.rows] if offset else grid.rows
    # The commonest length, a tie going to the later rows, less any empty columns on the right.
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    declared = width
    while width > 1 and not any(row[width - 1] for row in rows if len(row) >= width):
        width -= 1

    first = _skip_titles(grid, rows, width, header)
    rows, lines = rows[first:], grid.lines[first:]
    if header is not False and _lacks_corner(rows, width):
        rows[0] = ["", *rows[0]]
    for line, row in zip(lines, rows, strict=True):
        if len(row) < width or any(row[width:]):
            raise ValueError(
                f"{grid.name}, row {line}: found {len(row)} cells where other rows have {width}, in "
                f"{shown(' '.join(row))}; mend the row, or start it with # if it is a comment"
            )
    rows = [row[:width] for row in rows]

    names = None
    has_header = _has_header(f"{grid.name}, row {lines[0]}", rows) if header is None else header
    commented = [] if header is False else grid.comments.get(lines[0] - 1, [])
    if len(commented) == width > 1 and all(map(is_name, commented)) and not any(map(is_name, rows[0])):
        names = commented  # as numpy.savetxt writes a header
    elif has_header:
        names, rows, lines = rows[0], rows[1:], lines[1:]
    if not rows:
        raise ValueError(f"{grid.name}: found a header and no data; if the only row is data, give --no-header")

    if names is None and (offset or width < declared):
        emit([f"{grid.name}: skipped a wholly empty column at the edge; if it belongs to the table, fill it"])
    columns: list[Sequence[str]] = list(zip(*rows, strict=True))
    _warn_of_omissions(grid, lines, width, labelled=is_name(columns[0][0]))
    if rows[-1][0].lower().rstrip(":") in _TOTALS:
        emit([f"{grid.name}, row {lines[-1]}: {shown(rows[-1][0])} was read as data; remove it if it sums the others"])
    if index is None:
        unnamed = names is not None and names[0] in _CORNERS
        text = numeric and any(map(is_name, columns[0])) and not any(map(is_number, columns[0]))
        index = width > 1 and (unnamed or text)
    labels = corner = None
    if index:
        if width == 1:
            raise ValueError(f"{grid.name}: found one column, so row labels leave no data; give --no-index")
        labels, offset = columns.pop(0), offset + 1
        if names is not None:
            corner, names = None if names[0] in _CORNERS else unescape(names[0]), names[1:]
    if names is not None:
        names = [unescape(name) or f"column {j}" for j, name in enumerate(names, offset + 1)]
        name, count = Counter(names).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{grid.name}: {count} columns are named {shown(name)}; rename them, or give --no-header")
    return Table(grid.name, columns, lines, offset, names, labels, corner, grid.notation)


def _skip_titles(grid: Grid, rows: list[list[str]], width: int, header: bool | None) -> int:
    """Count the leading rows that are words and do not have the shape of the table."""
    for i, row in enumerate(rows[:-1]):
        cells = [cell for cell in row if cell]
        if width == 1:
            title = len(cells) > 1 or (" " in cells[0] and is_name(rows[i + 1][0]) and is_number(rows[-1][0]))
        else:
            title = len(row) < width or any(row[width:]) or cells == row[:1]
        # Where the data rows begin with text too, a title must be mostly words.
        words = is_name(cells[0]) and (is_number(rows[-1][0]) or 2 * sum(map(is_name, cells)) > len(cells))
        if not (title and words and any(map(str.isalpha, cells[0]))):
            return i
        if header is not False and _lacks_corner(rows[i : i + SAMPLE_ROWS], width):
            return i
        emit([f"{grid.name}, row {grid.lines[i]}: skipped {shown(' '.join(cells))} as a title; a leading # says so"])
    return len(rows) - 1


def _lacks_corner(rows: list[list[str]], width: int) -> bool:
    """Whether the first row names every column but the row labels, as R writes a table."""
    top, body = rows[0], rows[1:SAMPLE_ROWS]
    if len(top) != width - 1 or not body or len(body[0]) != width or not body[0][0]:
        return False
    if all(map(is_name, body[0])) and any(map(is_number, body[-1])):
        return False  # the header is the next row
    labels = [row[0] for row in body if row]
    labelled = all(map(is_name, labels)) or (width > 2 and _counts_from(labels) in (0, 1))
    return labelled and (all(map(is_name, top)) or (width > 2 and _counts_from(top) == 0))


def _counts_from(cells: Sequence[str]) -> int | None:
    """The first of the cells, if they are consecutive integers."""
    if not (cells and cells[0].isdecimal() and len(cells[0]) <= 4):
        return None
    start = int(cells[0])
    return start if all(cell == str(k) for k, cell in enumerate(cells, start)) else None


def _has_header(place: str, rows: list[list[str]]) -> bool:
    """A header has names above the columns of numbers."""
    top, body = rows[0], rows[1:SAMPLE_ROWS]
    if not body:
        return all(map(is_name, top))
    columns = list(zip(*body, strict=True))
    numeric = [2 * sum(map(is_number, column)) > sum(cell not in MISSING for cell in column) for column in columns]
    above = [cell for cell, is_numeric in zip(top, numeric, strict=True) if is_numeric]
    names, numbers = list(filter(is_name, above)), list(filter(is_number, above))
    if top[0] in _CORNERS and all(top[1:]):
        numbered = _counts_from(top[1:]) == 0 and (len(top) > 2 or _counts_from(columns[0]) == 0)
        if numbered or not numbers or all(map(is_name, columns[0])):
            return True
        raise ValueError(f"{place}, column 1: empty, in a row that may be a header or data; give --header or fill it")
    if names and numbers:
        raise ValueError(
            f"{place}, column {top.index(names[0]) + 1}: found {shown(names[0])} among numbers; "
            "correct it if the row is data, or give --header if it names the columns"
        )
    if len(numbers) > 1 and _counts_from(numbers) in _NUMBERED_FROM:
        emit([f"{place}: {shown(' '.join(top))} was read as data; give --header if it names the columns"])
    return bool(names) if above else any(map(is_name, top))


def _warn_of_omissions(grid: Grid, lines: list[int], width: int, *, labelled: bool) -> None:
    """Point out skipped lines that could have been data."""
    if width == 1 and (gaps := [line for line in grid.gaps if lines[0] < line < lines[-1]]):
        emit([f"{grid.name}, row {gaps[0]}: skipped an empty row inside a single column; check for a missing value"])
    if labelled:
        emit(
            f"{grid.name}, row {line}: skipped {shown(' '.join(cells))} as a comment; if data, quote its first cell"
            for line, cells in grid.comments.items()
            if len(cells) == width and (line > lines[0] or any(map(is_number, cells)))
        )
