"""From a path to bytes or text: names, compression, encodings and the size limits."""

import codecs
import gzip
import os
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from regsolve._errors import emit

FilePath = str | os.PathLike[str]

# Text, and whatever a compressed file expands to, is held in memory several times over while it is parsed.
MAX_BYTES = 2**29
# A cell is a Python string of some 100 bytes until it is converted.
MAX_CELLS = 30_000_000
# 8 GB in double precision, before any factorization.
MAX_ENTRIES = 10**9
# Even an empty sparse matrix needs a pointer for each row or column.
MAX_DIMENSION = 10**8
# Enough of a cell or line to find it in an editor.
SHOWN_CHARACTERS = 40

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


def split_choice(path: FilePath) -> tuple[Path, str | None]:
    """Separate ``file.mat:variable`` or ``file.xlsx:sheet`` into the file and the choice."""
    file, _, choice = os.fspath(path).rpartition(":")
    if file.lower().endswith((".mat", ".xlsx", ".xlsm")) and not os.path.exists(path):
        return Path(file), choice
    return Path(path), None


def shown(text: str) -> str:
    """Quote a piece of a file for a one-line message."""
    return repr(text if len(text) <= SHOWN_CHARACTERS else text[:SHOWN_CHARACTERS] + "...")


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Put a library's complaint about a damaged file, which may be of any type, in one line."""
    try:
        yield
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(f"{path}: not a readable {kind} file ({cause}); save it again") from error


def check_input(path: Path) -> None:
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give the name of a file")
    if not path.exists():
        raise ValueError(f"{path}: no such file; check the name and the folder")
    if not os.access(path, os.R_OK):
        raise ValueError(f"{path}: no permission to read it; change its permissions")


def check_bytes(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path}: the contents exceed the limit of {MAX_BYTES >> 20} MiB; save large arrays as .npy")


def check_cells(path: Path, count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"{path}: the table exceeds the limit of {MAX_CELLS:,} cells; save large arrays as .npy")


def read_bytes(path: Path) -> bytes:
    """The contents of a file or pipe, expanded if they are gzip, whatever the name."""
    check_input(path)
    with path.open("rb") as file:
        try:
            data = (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(MAX_BYTES + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"{path}: the gzip data is damaged or cut short ({error}); copy it again") from error
    check_bytes(path, len(data))
    return data


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file, with no byte-order mark and with every line ended by a line feed."""
    data = read_bytes(path)
    codec = encoding or _marked_encoding(data)
    guessed = None
    try:
        text = data.decode(codec or "utf-8")
    except LookupError:
        raise ValueError(f"{path}: unknown encoding {encoding!r}; try --encoding utf-8 or cp1252") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if codec:
            raise ValueError(f"{path}, line {line}: not valid {codec}; name the right one with --encoding") from None
        guessed = f"{path}, line {line}: not UTF-8, so read as Windows-1252 (Latin-1); --encoding names another"
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path}: found binary data where text was expected; check the suffix, or give --encoding")
    if guessed:
        emit([guessed])
    text = unicodedata.normalize("NFC", text)  # macOS writes an accent as a character of its own.
    # DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n") + "\n"


def _marked_encoding(data: bytes) -> str | None:
    for codec, marks in _MARKS.items():
        if data.startswith(marks):
            return codec
    # Without a mark, UTF-16 shows in the zero half of every digit and delimiter.
    even, odd = data[:1024:2].count(0), data[1:1024:2].count(0)
    if max(even, odd) > len(data[:1024]) / 4 > min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
