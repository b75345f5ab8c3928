"""Safe output: never over an input, never half written, and exact."""

from __future__ import annotations

import csv
import dataclasses
import enum
import json
import math
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from regsolve.io._cells import escape
from regsolve.io._source import FilePath, split_choice

if TYPE_CHECKING:
    import pandas as pd

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t", ".dat": "\t"}
TABLE_SUFFIXES = (*_DELIMITERS, ".npy")

# Text that, unquoted, could be taken for a comment or split at a delimiter that the file does not use.
_NEEDS_QUOTES = re.compile(r"^\s*(?:[#%!]|//)|[;,|\t\r]| [+-]?\d")


def check_output(
    path: FilePath, inputs: Iterable[FilePath | None] = (), *, suffixes: Iterable[str] | None = TABLE_SUFFIXES
) -> None:
    """Refuse, before any long work, an output that cannot or must not be written.

    `suffixes` are those that will do, by default the ones of `write_table`; None allows any.
    """
    target = Path(os.path.realpath(path))
    if target.exists():
        if not target.is_file():
            raise ValueError(f"{path} is a folder or a device; give the name of a file to write")
        for source in (split_choice(name)[0] for name in inputs if name is not None):
            if source.exists() and target.samefile(source):
                raise ValueError(f"{path} would overwrite the input {source}; choose another name for the output")
    if not target.parent.is_dir():
        raise ValueError(f"{path}: the folder {target.parent} does not exist; create it first")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise ValueError(f"{path}: no permission to write it; choose another name or folder")
    if suffixes is not None and Path(path).suffix.lower() not in (allowed := list(suffixes)):
        raise ValueError(f"{path}: cannot write this format; end the name with one of {', '.join(allowed)}")


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only if the block ends without an exception."""
    check_output(path, suffixes=None)
    target = Path(os.path.realpath(path))
    # Opened by name, since the tempfile module would make it private to its owner.
    draft = target.with_name(f".regsolve-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write_table(frame: pd.DataFrame, path: FilePath, *, index: bool) -> None:
    """Write a frame, with its row labels if `index`, in the format that the suffix names.

    A ``.npy`` file takes the numbers alone, a single column as a vector.
    """
    check_output(path)
    suffix = Path(path).suffix.lower()
    if suffix != ".npy":
        with atomic_write(path) as file:
            _write_text(frame, file, _DELIMITERS[suffix], index)
        return
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "biufc":
            raise ValueError(f"{path}: a .npy file cannot hold the text in column {name!r}; write a .csv file")
    values = frame.to_numpy(dtype=complex if any(dtype.kind == "c" for dtype in frame.dtypes) else float)
    with atomic_write(path) as file:
        np.save(file, values[:, 0] if values.shape[1] == 1 else values, allow_pickle=False)


def _write_text(frame: pd.DataFrame, file: BinaryIO, delimiter: str, index: bool) -> None:
    import pandas as pd

    unnamed = frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    # Numbers pass for column names only as pandas writes them: 0, 1, 2 along both axes, with an empty corner.
    bare = unnamed and frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame)))
    names = [escape(str(name), number=not bare) for name in frame.columns]
    columns = [column for _, column in frame.items()]
    if index:
        names[:0] = ["" if name is None else escape(str(name), number=True) for name in frame.index.names]
        columns[:0] = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    # As Python numbers, which are written with the fewest digits that restore them.
    cells = [[escape(value) if isinstance(value, str) else value for value in column.tolist()] for column in columns]
    quote = any(isinstance(value, str) and _NEEDS_QUOTES.search(value) for row in (names, *cells) for value in row)
    pd.DataFrame(dict(enumerate(cells)), dtype=object).to_csv(
        file,
        sep=delimiter,
        header=names if index or not unnamed else False,
        index=False,
        quoting=csv.QUOTE_NONNUMERIC if quote else csv.QUOTE_MINIMAL,
        lineterminator="\n",
        encoding="utf-8",
    )


def to_json(obj: object) -> str:
    """Strict JSON. NaN and infinities become null, and a complex number ``{"real": ..., "imag": ...}``.

    A Series becomes an object keyed by its labels, or a list of its values if the labels are just 0, 1, 2, ... or
    repeat. A DataFrame becomes an object of such columns.
    """
    return json.dumps(_plain(obj), allow_nan=False, indent=2)


def _plain(obj: Any) -> Any:
    if isinstance(obj, enum.Enum):
        return _plain(obj.value)
    if obj is None or isinstance(obj, str | int):
        return obj
    if isinstance(obj, float | np.floating):
        return float(obj) if math.isfinite(obj) else None
    if isinstance(obj, complex | np.complexfloating):
        return {"real": _plain(obj.real), "imag": _plain(obj.imag)}
    if isinstance(obj, np.ndarray | np.generic):
        return _plain(obj.tolist())
    if isinstance(obj, Mapping):
        return {str(_plain(key) if isinstance(key, enum.Enum) else key): _plain(value) for key, value in obj.items()}
    if dataclasses.is_dataclass(obj):
        return {f.name: _plain(getattr(obj, f.name)) for f in dataclasses.fields(obj) if not f.name.startswith("_")}
    if pd := sys.modules.get("pandas"):
        if obj is pd.NA or obj is pd.NaT:
            return None
        if isinstance(obj, pd.DataFrame) or (
            isinstance(obj, pd.Series) and obj.index.is_unique and not obj.index.equals(pd.RangeIndex(len(obj)))
        ):
            return _plain(dict(obj.items()))
    return [_plain(item) for item in obj] if isinstance(obj, Iterable) else str(obj)
