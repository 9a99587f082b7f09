"""Binary files that can seek, from whatever can be read."""

import io
import os
import stat
from typing import BinaryIO

from adpdeblur.formats.errors import Refusal

_CHUNK = 1 << 20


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


def size_of(file: BinaryIO) -> int:
    position, size = file.tell(), file.seek(0, io.SEEK_END)
    file.seek(position)
    return size


def read_at(file: BinaryIO, offset: int, size: int = -1) -> bytes:
    file.seek(offset)
    return file.read(size)
