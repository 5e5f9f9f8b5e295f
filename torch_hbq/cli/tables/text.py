"""From a file's bytes to its text."""

from __future__ import annotations

import codecs
from collections.abc import Sequence
from pathlib import Path

from torch_hbq.cli.tables.errors import TableError
from torch_hbq.support.names import fold

__all__ = ["MAX_BYTES", "ZIP", "as_text", "read_bytes", "wide_encoding"]

# The largest run, 100,000 points in 100 dimensions, takes about 200 MB in UTF-8.
MAX_BYTES = 256 * 2**20
HEAD_BYTES = 2**16

# UTF-32's mark comes first, because it starts with UTF-16's.
BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 850, 437, 866)),
    *("mac_roman", "iso8859_15", "iso8859_2", "koi8_r", "cp932", "gb18030", "cp949", "cp950"),
)
# How an .xlsx file starts, and how an .xls file or an encrypted workbook does.
ZIP, COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_bytes(path: Path) -> bytes:
    """The content of the file at ``path``, unless it is too large."""
    too_large = TableError(f"the file is larger than the limit of {MAX_BYTES >> 20} MiB")
    try:
        if path.stat().st_size > MAX_BYTES:
            raise too_large
        with path.open("rb") as file:
            # A pipe has no size.
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise TableError(f"cannot read the file: {error.strerror}") from error
    if len(data) > MAX_BYTES:
        raise too_large
    return data


def as_text(data: bytes, names: Sequence[str] = ()) -> str:
    """The text of a file, in whatever encoding it was saved.

    Numbers read the same in every legacy code page, so one is chosen only by whether it spells
    the column ``names`` that the caller expects.
    """
    if data.startswith(COMPOUND):
        raise TableError(
            "this is an .xls workbook, or one with a password; save it as plain .xlsx or CSV"
        )
    # Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
    text = _decode(data, names).replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise TableError("this is not a text file; save the table as .xlsx or CSV")
    return text


def _decode(data: bytes, names: Sequence[str]) -> str:
    if encoding := wide_encoding(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            raise TableError(
                f"the file starts as {encoding.upper()} but is damaged at byte {error.start}"
            ) from error
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode()
    except UnicodeDecodeError:
        head = data[:HEAD_BYTES]

        def spelled(page: str) -> int:
            text = fold(head.decode(page, "replace"))
            return sum(fold(name) in text for name in names)

        return data.decode(max(CODE_PAGES, key=spelled), "replace")


def wide_encoding(data: bytes) -> str | None:
    """The kind of UTF-16 or UTF-32 that ``data`` is in, if any."""
    for marks, encoding in BYTE_ORDER_MARKS:
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each digit.
    head = data[:HEAD_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
