"""Bytes and text from files and pipes, within limits."""

import codecs
import io
import os
import stat
from pathlib import Path, PurePath
from typing import Any, BinaryIO

from adpdeblur.formats.errors import Damaged, Refusal, reading

_CHUNK = 1 << 20
_MOST_PASSES = 8  # over a file; a sound one is read about once

_MARKS = [  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class Metered(io.RawIOBase):
    """A file as it is lent to a parser that trusts it.

    No read asks for more than the file has, and a parser that goes round in circles is stopped. There is no name or
    descriptor either, by which it could open other files.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._size = file, size_of(file)
        self._allowance = _MOST_PASSES * self._size + _CHUNK
        file.seek(0)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def read(self, size: int = -1) -> bytes:
        data = self._file.read(min(size, self._size))
        self._spend(len(data))
        return data

    def readinto(self, buffer: Any) -> int:
        count: int = self._file.readinto(buffer)  # type: ignore[attr-defined]
        self._spend(count)
        return count

    def _spend(self, count: int) -> None:
        self._allowance -= max(count, 1)
        if self._allowance < 0:
            raise Damaged("its parts point at each other in a loop")


def is_regular(file: BinaryIO) -> bool:
    return isinstance(file, io.BytesIO) or stat.S_ISREG(os.fstat(file.fileno()).st_mode)


def in_memory(stream: BinaryIO | io.BufferedIOBase, limit_bytes: int, head: bytes = b"") -> io.BytesIO:
    """`head` and the rest of a stream, which may have no end."""
    held = io.BytesIO()
    held.write(head)
    while chunk := stream.read(_CHUNK):
        held.write(chunk)
        if held.tell() > limit_bytes:
            raise Refusal(f"it goes on past the limit of {limit_bytes / 1e6:,.0f} MB; crop or split it")
    held.seek(0)
    return held


def name_of(file: BinaryIO) -> str:
    """Empty for what came through a pipe."""
    return PurePath(str(getattr(file, "name", ""))).name


def size_of(file: BinaryIO) -> int:
    position, size = file.tell(), file.seek(0, io.SEEK_END)
    file.seek(position)
    return size


def read_at(file: BinaryIO, offset: int, size: int = -1) -> bytes:
    file.seek(offset)
    return file.read(size)


# Text


def read_text(path: Path | str, limit_bytes: int) -> str:
    """The file's text, with every line end as a newline."""
    path = Path(path)
    with reading(path, "text"), path.open("rb") as file:
        return text_of(file, limit_bytes)


def text_of(file: BinaryIO, limit_bytes: int) -> str:
    is_too_long = file.seekable() and size_of(file) > limit_bytes
    data = b"" if is_too_long else file.read(limit_bytes + 1)  # a pipe has no size, so the read is bounded too
    if is_too_long or len(data) > limit_bytes:
        raise Refusal(f"it is over the limit of {limit_bytes / 1e6:.3g} MB for such a file; check it is the one meant")
    text = _decode(data)
    if "\0" in text:
        raise Refusal("it is not text; save it as plain text or CSV")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").removesuffix("\x1a")


def looks_like_text(head: bytes) -> bool:
    """Judged from the first bytes of a file."""
    text = head.decode(_wide_encoding(head) or "latin-1", errors="ignore")
    return not any(character < " " and character not in "\t\n\r\f\x1a" for character in text)


def _decode(data: bytes) -> str:
    """By a byte-order mark; else UTF-16 if the zero bytes say so, then UTF-8, then Windows-1252.

    Other code pages agree with that one on numbers and keys. charset_normalizer 3.5 has too little language to go by:
    it takes a table with one ° or µ in Windows-1252 for Big5. Held to these encodings, it still misreads 22 of 420
    short configs, 10 of them in plain UTF-8.
    """
    encoding = _wide_encoding(data)
    if encoding:
        return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
