"""What one cell means: a number in some notation, a missing value, or text."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

from regsolve._errors import emit

MISSING = frozenset({"", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "#N/A", "null", "NULL"})

_OTHER_MARK = {".": ",", ",": "."}
_GROUPING = " \u00a0\u202f'’"
_TO_PYTHON = str.maketrans("dDi−", "eej-", "()" + _GROUPING)
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_EITHER_MARK = re.compile(r"[+−-]?[1-9]\d{0,2}[.,]\d{3}")
# A number with a slip of the finger or a unit: 1.2.3, 1O.5, $5, 5 %, 3 kg, <0.1, #DIV/0!.
_NEARLY_NUMBER = re.compile(
    r"[$€£<>~(]? ?[+−-]?[.,]?\d[\d.,]*+(?:[eE][+-]?\d+)? ?\D{0,2}[\d.,]*+|#[A-Z/0]+[!?]|[-?*.]+"
)
# Spreadsheets run a cell that begins with one of = + - @, and take a leading apostrophe to mean text.
_FORMULA = re.compile(r"'*\s*[=+@-]")


@cache
def _pattern(decimal: str, grouped: bool) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{_OTHER_MARK[decimal]}{_GROUPING}]\d{{3}})++|\d++)" if grouped else r"\d++"
    digits = rf"(?:{whole}(?:\.\d*+)?|\.\d++)" if decimal == "." else rf"{whole}(?:,\d++)?"
    real = rf"{digits}(?:[eEdD][+−-]?\d++)?"
    imaginary = rf"[+−-]?{real}(?:j| ?[+−-] ?{real}[ij])"
    return re.compile(rf"[+−-]?{real}|{imaginary}|\({imaginary}\)", re.ASCII)


@dataclass(frozen=True)
class Notation:
    """How a file writes numbers: its decimal mark, and whether it may separate thousands."""

    decimal: str = "."
    grouped: bool = False

    def accepts(self, cell: str) -> bool:
        return _pattern(self.decimal, self.grouped).fullmatch(cell) is not None

    def parse(self, cell: str) -> float | complex | None:
        """The value of a cell, or None if it is not a number."""
        if not self.accepts(cell):
            return float(cell) if cell.isascii() and _INFINITY.fullmatch(cell) else None
        cell = cell.replace(_OTHER_MARK[self.decimal], "").replace(",", ".").translate(_TO_PYTHON)
        return complex(cell) if cell.endswith("j") else float(cell)


_POINT, _COMMA = Notation(".", grouped=True), Notation(",", grouped=True)


def is_number(cell: str) -> bool:
    """Whether the cell is a number in any notation."""
    return _POINT.accepts(cell) or _COMMA.accepts(cell)


def is_name(cell: str) -> bool:
    """Whether the cell is text that cannot be a number, a damaged one or a missing one."""
    return not (cell in MISSING or is_number(cell) or _NEARLY_NUMBER.fullmatch(cell) or _INFINITY.fullmatch(cell))


def detect_notation(cells: Iterable[tuple[str, str]], *, semicolons: bool) -> Notation:
    """Let the cells that can be read in one way only choose the decimal mark. Each comes after its place."""
    votes = {".": 0, ",": 0}
    grouped = set()
    doubtful: dict[str, tuple[str, str]] = {}
    for place, cell in cells:
        if _EITHER_MARK.fullmatch(cell):
            doubtful.setdefault(cell[-4], (place, cell))
        elif (point := _POINT.accepts(cell)) != _COMMA.accepts(cell):
            mark = "." if point else ","
            votes[mark] += 1
            if not Notation(mark).accepts(cell):
                grouped.add(mark)
    if any(votes.values()):
        mark = max(votes, key=votes.__getitem__)
        return Notation(mark, mark in grouped)
    if doubtful:
        mark = max(doubtful, key=",".__eq__)
        place, cell = doubtful[mark]
        doubt = f"{place}: {cell!r} may be {cell.replace(',', '.')} or {cell.replace(mark, '')}"
        if mark == "," and (not semicolons or len(doubtful) > 1):
            raise ValueError(f"{doubt}; give the decimal mark with --decimal , or --decimal .")
        if mark == "." and semicolons:
            emit([f"{doubt}, and was read as the first; --decimal , reads it as the second"])
        return Notation(mark)
    return Notation()


def escape(text: str, *, number: bool = False) -> str:
    """Mark as text what a spreadsheet would run and, with `number`, what would pass for a number."""
    if _POINT.accepts(text):
        return "'" + text if number else text
    return "'" + text if _FORMULA.match(text) or _POINT.accepts(text.lstrip("'")) else text


def unescape(text: str) -> str:
    """Undo `escape`."""
    return text[1:] if text.startswith("'") and (_FORMULA.match(text) or _POINT.accepts(text.lstrip("'"))) else text
