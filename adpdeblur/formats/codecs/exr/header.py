"""EXR's attributes as bytes. The OpenEXR module fails on some that are legal, so it is shown only those it needs."""

import struct
from typing import NamedTuple

import numpy as np

_MULTI_PART, _LONG_NAMES = 0x1000, 0x400
_LONGEST_SHORT_NAME = 31


class Attribute(NamedTuple):
    name: bytes
    kind: bytes
    value: bytes

    def __bytes__(self) -> bytes:
        return b"%s\0%s\0%s%s" % (self.name, self.kind, struct.pack("<i", len(self.value)), self.value)


def read_headers(data: bytes) -> tuple[list[list[Attribute]], int]:
    """Each part's attributes, and the offset at which they end."""
    headers: list[list[Attribute]] = []
    at, is_multi_part = 8, bool(_flags(data) & _MULTI_PART)
    while not headers or (is_multi_part and data[at]):
        headers.append([])
        while data[at]:
            name_end = data.index(0, at)
            kind_end = data.index(0, name_end + 1)
            (size,) = struct.unpack_from("<I", data, kind_end + 1)
            value = data[kind_end + 5 : kind_end + 5 + size]
            headers[-1].append(Attribute(data[at:name_end], data[name_end + 1 : kind_end], value))
            at = kind_end + 5 + size
        at += 1
    return headers, at + is_multi_part


def with_headers(data: bytes, headers: list[list[Attribute]]) -> bytes:
    """The file with other attributes. The chunks move, so the table of their offsets is corrected."""
    flags, end = _flags(data), read_headers(data)[1]
    if any(max(len(one.name), len(one.kind)) > _LONGEST_SHORT_NAME for header in headers for one in header):
        flags |= _LONG_NAMES
    head = data[:4] + struct.pack("<I", flags) + b"".join(b"".join(map(bytes, header)) + b"\0" for header in headers)
    head += b"\0" * bool(flags & _MULTI_PART)
    table_end, first_chunk = end, len(data)
    while table_end < first_chunk:
        first_chunk = min(first_chunk, struct.unpack_from("<Q", data, table_end)[0])
        table_end += 8
    if table_end != first_chunk:
        raise EOFError
    offsets = np.frombuffer(data[end:table_end], "<i8") + len(head) - end
    return b"".join([head, offsets.astype("<i8").tobytes(), memoryview(data)[table_end:]])


def in_utf8(attribute: Attribute) -> Attribute:
    """With the names of channels and parts in UTF-8, which older programs did not use."""
    if attribute.kind == b"string":
        return attribute._replace(value=_utf8(attribute.value))
    if attribute.kind != b"chlist":
        return attribute
    rest, channels = attribute.value, b""
    while rest[0]:
        name, rest = rest.split(b"\0", 1)
        channels, rest = channels + _utf8(name) + b"\0" + rest[:16], rest[16:]
    return attribute._replace(value=channels + b"\0")


def _utf8(text: bytes) -> bytes:
    try:
        return text.decode().encode()
    except UnicodeDecodeError:
        return text.decode("latin-1").encode()


def _flags(data: bytes) -> int:
    return int.from_bytes(data[4:8], "little")
