"""Which rows below the header are data, and which are comments, footnotes or summaries of the others."""

import re
from collections import Counter

import numpy as np

from regsolve._errors import emit
from regsolve.io._cells import is_number
from regsolve.io._layout import Layout, check_shape, is_prose
from regsolve.io._source import shown
from regsolve.io._text import Row

SUMMARY_LABEL = re.compile(
    r"(?:(?:grand |sub)?totals?|sum|mean|average|avg|median|s\.?d|st(?:andar)?d?\.? ?(?:dev(?:iation)?|err(?:or)?)|std"
    r"|sem|variance|min(?:imum)?|max(?:imum)?|count)[.:]?(?: ?\(.*\)| of .*)?",
    re.IGNORECASE,
)
#: These labels mark a summary only below one of the above.
_LATER_SUMMARY_LABEL = re.compile(r"n|se|%? ?(?:cv|rsd) ?%?|range", re.IGNORECASE)
#: A printed sum or mean differs from the exact one by less than this share of its size or of the column's spread.
_PRINTED_RTOL = 0.01


def data_rows(name: str, rows: list[Row], layout: Layout, *, keep_empty: bool = False) -> list[Row]:
    """Return the rows that are data, and point out the first of each kind that could be taken otherwise."""
    kept: list[Row] = []
    doubts: dict[str, Row] = {}
    width = layout.columns[-1] + 1
    all_numbered = all(row.is_comment for row in rows if row.may_be_data)
    for row in rows:
        fits = row.has_width(width)
        if row.is_comment and not (row.may_be_data and fits and layout.starts_with_text):
            if fits and any(is_number(cell.lstrip("#")) for cell in row.cells):
                doubts.setdefault("skipped {} as a comment; if it is data, quote its first cell", row)
        elif any(row.cells):
            check_shape(name, row, layout.columns)
            kept.append(row)
            if row.is_comment and not all_numbered:
                doubts.setdefault("read {} as data; if it is a comment, put a space after the #", row)
        elif keep_empty:
            kept.append(Row(line=row.line, cells=[""] * width))
        elif len(layout.columns) == 1 and kept:
            doubts.setdefault("skipped an empty row inside a single column; if it is a gap in b, give --gaps", row)
    emit(f"{name}, row {row.line}: {doubt.format(shown(' '.join(row.cells)))}" for doubt, row in doubts.items())
    return kept


def without_footnotes(name: str, rows: list[Row], layout: Layout) -> list[Row]:
    """Drop the empty rows at the end, and those of words that do not have the shape of the table."""
    while rows and (not any(rows[-1].cells) or _is_footnote(rows[-1], layout)):
        *rows, row = rows
        if any(row.cells) and not row.is_comment:
            emit([f"{name}, row {row.line}: skipped {shown(' '.join(row.filled))} as a footnote"])
    return rows


def _is_footnote(row: Row, layout: Layout) -> bool:
    filled, count = row.filled, len(layout.columns)
    is_misshapen = len(filled) == 1 < count or len(filled) > count or len(row.cells) < count
    # Where the data begin with words too, only a sentence can be told from a row that has lost some cells.
    is_sentence = len(" ".join(filled).split()) > 2 and not any(map(is_number, filled))
    return is_misshapen and is_prose(filled) and (is_sentence or not layout.starts_with_text)


def split_summaries(rows: list[Row], sample: list[Row]) -> tuple[list[Row], list[Row]]:
    """Set apart the last rows if they have labels such as Total or Mean. A label that repeats is an answer."""
    uses, end = Counter(row.cells[0] for row in sample if row.cells), len(rows)
    for i in range(len(rows) - 1, 0, -1):
        label = "".join(rows[i].filled[:1])
        if SUMMARY_LABEL.fullmatch(label) and uses[label] < 2:
            end = i
        elif label and not _LATER_SUMMARY_LABEL.fullmatch(label):
            break
    return rows[:end], [row for row in rows[end:] if any(row.cells)]


def sums_up(candidates: np.ndarray, data: np.ndarray) -> bool:
    """Tell whether one of the candidate rows holds the sums or the means of most columns of the data."""
    if len(data) < 2 or not data.size:
        return False
    columns = (column[np.isfinite(column)] for column in data.T)
    sums, means, spreads = np.transpose([(x.sum(), x.mean(), x.std()) if len(x) else [np.nan] * 3 for x in columns])
    return any(
        2 * np.sum(abs(row - exact) <= _PRINTED_RTOL * np.maximum(abs(exact), abs(spreads))) > len(row)
        for row in candidates
        for exact in (sums, means)
    )
