"""Binary files that can seek, from whatever can be read."""

import io
import os
import stat
from pathlib import PurePath
from typing import Any, BinaryIO

from adpdeblur.formats.errors import Damaged, Refusal

_CHUNK = 1 << 20
_MOST_PASSES = 8  # over a file; a sound one is read about once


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
