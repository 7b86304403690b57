"""Turns a file's bytes into lines of text. The file is read once, so a pipe will do."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

from twbilling.core.errors import StartupError

MAX_LINE_CHARACTERS = 1_000_000
UNDECODED = re.compile("[\udc80-\udcff]")
"""Stands for a byte that the encoding has no character for. It is an error only in a cell that is used."""

# UTF-32's mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive. Save the sheet as CSV UTF-8",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV UTF-8",
    b"\x1f\x8b": "compressed. Unpack it, or pipe it in and give /dev/stdin",
    b"PGDMP": "a pg_dump archive. Export the table with psql's \\copy … CSV HEADER",
}


class UnreadableError(Exception):
    """Nothing from `row` on can be read."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


def read_lines(path: Path, encoding: str | None) -> Iterator[str]:
    """Each line, ending in "\\n" however it ended in the file."""
    try:
        with path.open("rb") as raw:
            encoding = _encoding_of(raw.peek(512)[:512], encoding)
            try:
                text = io.TextIOWrapper(raw, encoding, errors="surrogateescape")
            except LookupError:
                raise StartupError(f"--encoding: {encoding!r} is not an encoding. Try cp1252.") from None
            with text:
                yield from _lines(text)
    except OSError as error:
        raise StartupError(f"cannot read {path}: {error.strerror}") from None


def _encoding_of(start: bytes, given: str | None) -> str:
    for signature, what in _NOT_TEXT.items():
        if start.startswith(signature):
            raise UnreadableError(1, f"the file is {what}")
    if marked := next((name for mark, name in _MARKS if start.startswith(mark)), given):
        return marked
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _lines(text: io.TextIOWrapper) -> Iterator[str]:
    number = 1
    try:
        while line := text.readline(MAX_LINE_CHARACTERS + 1):
            if len(line) > MAX_LINE_CHARACTERS:
                raise UnreadableError(number, f"the line is longer than {MAX_LINE_CHARACTERS:,} characters")
            # Files that were joined have a mark at each seam, and DOS tools end one with Ctrl-Z.
            yield line.lstrip("\ufeff").rstrip("\x1a")
            number += 1
    except UnicodeError:
        raise UnreadableError(
            number, f"the text from here on is not {text.encoding}, or is cut off"
        ) from None
