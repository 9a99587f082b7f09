"""The segments of a JPEG stream, and where it ends."""

import re
import struct
from typing import NamedTuple

START = b"\xff\xd8\xff"
_END, COMMENT = 0xD9, 0xFE
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")  # not a stuffed byte, a restart or filling


class Segment(NamedTuple):
    marker: int
    body: bytes
    offset: int = 0  # of the body

    def __bytes__(self) -> bytes:
        return struct.pack(">BBH", 0xFF, self.marker, len(self.body) + 2) + self.body

    @property
    def name(self) -> str:
        if self.marker == COMMENT:
            return "comments"
        label = re.match(rb"[ -~]{3,40}", self.body)
        return f"APP{self.marker - 0xE0}" + (f" ({label[0].decode()})" if label else "")


def scan(data: bytes, start: int = 0) -> tuple[list[Segment], int]:
    """The application segments and comments of the picture that begins at `start`, and the offset of its end."""
    segments, at = list[Segment](), start + 2
    while match := _MARKER.search(data, at):
        marker, at = match[0][1], match.end()
        if marker == _END:
            return segments, at
        length = max(2, int.from_bytes(data[at : at + 2]))
        if 0xE0 <= marker <= 0xEF or marker == COMMENT:
            segments.append(Segment(marker, data[at + 2 : at + length], at + 2))
        at += length
    return segments, len(data)
