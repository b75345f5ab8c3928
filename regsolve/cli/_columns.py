"""Columns of a file, as a command line or a table of targets refers to them."""

import re
from collections.abc import Iterable

from regsolve._errors import emit
from regsolve.io._arrays import ArrayTable
from regsolve.io._tables import Table

_NUMBERS = re.compile(r"([0-9]+)(?:-([0-9]+))?")


def folded(name: str) -> str:
    """Return a name without its differences of case and spacing."""
    return " ".join(name.casefold().split())


def columns_named(table: Table | ArrayTable, word: str) -> list[int]:
    """Return the position of the column with this name or, failing that, of those that differ in case or spacing."""
    exact = [j for j, name in table.names.items() if word in (name, name or f"column {j + 1}")]
    return exact or [j for j, name in table.names.items() if folded(name) == folded(word)]


def find_columns(table: Table | ArrayTable, words: Iterable[str]) -> list[int]:
    """Return the positions, without repeats, for names, numbers from 1, and ranges such as 2-5."""
    return list(dict.fromkeys(j for word in words for j in _find(table, word)))


def find_column(table: Table | ArrayTable, word: str) -> int:
    found = _find(table, word)
    if len(found) > 1:
        raise ValueError(f"{word!r} stands for {len(found)} columns of {table.name}; give one")
    return found[0]


def _find(table: Table | ArrayTable, word: str) -> list[int]:
    named, numbered = columns_named(table, word), []
    if match := _NUMBERS.fullmatch(word):
        first, last = int(match[1]) - 1, int(match[2] or match[1]) - 1
        if first in table.columns and last in table.columns:
            numbered = [j for j in table.columns if first <= j <= last]
    if len(named) == 1 and numbered not in ([], named):
        emit([f"{table.name}: took {word!r} as the name of column {named[0] + 1}, and not as a column's number"])
    if len(named) == 1 or numbered:
        return named if len(named) == 1 else numbered
    names = ", ".join(map(repr, filter(None, table.names.values())))
    raise ValueError(
        f"{table.name} has no column {word!r}; {f'choose from {names}, or' if names else 'it has no header, so'} "
        f"give a number from {table.columns[0] + 1} to {table.columns[-1] + 1}"
    )
