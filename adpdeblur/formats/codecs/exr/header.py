"""EXR's attributes as bytes. The OpenEXR module fails on some that are legal, so it is shown only those it needs."""

import itertools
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
    head, end, offsets = _head(data, headers), read_headers(data)[1], _offsets(data)
    return b"".join(
        [head, (offsets + len(head) - end).astype("<i8").tobytes(), memoryview(data)[end + offsets.nbytes :]]
    )


def with_further_parts(single: bytes, original: bytes) -> bytes:
    """The one part of `single`, and then all but the first of `original`, byte for byte."""
    (own,), (replaced, *others) = read_headers(single)[0], read_headers(original)[0]
    chunks = [bytes(4) + chunk for chunk in _chunks(single)]  # among several parts, each begins with its part's number
    count = Attribute(b"chunkCount", b"int", struct.pack("<i", len(chunks)))
    first = {one.name: one for one in [*own, count, Attribute(b"type", b"string", b"scanlineimage")]}
    skipped = next(int.from_bytes(one.value, "little") for one in replaced if one.name == b"chunkCount")
    chunks += _chunks(original)[skipped:]
    head = _head(original, [list(first.values()), *others])
    offsets = np.cumsum([len(head) + 8 * len(chunks), *map(len, chunks[:-1])], dtype="<i8")
    return b"".join([head, offsets.tobytes(), *chunks])


def _head(data: bytes, headers: list[list[Attribute]]) -> bytes:
    flags = _flags(data)
    if any(max(len(one.name), len(one.kind)) > _LONGEST_SHORT_NAME for header in headers for one in header):
        flags |= _LONG_NAMES
    head = data[:4] + struct.pack("<I", flags) + b"".join(b"".join(map(bytes, header)) + b"\0" for header in headers)
    return head + b"\0" if flags & _MULTI_PART else head


def _offsets(data: bytes) -> np.ndarray:
    """Their table follows the headers, and ends where the first chunk begins."""
    start = read_headers(data)[1]
    end, first_chunk = start, len(data)
    while end < first_chunk:
        first_chunk = min(first_chunk, struct.unpack_from("<Q", data, end)[0])
        end += 8
    if end != first_chunk:
        raise EOFError
    return np.frombuffer(data[start:end], "<i8")


def _chunks(data: bytes) -> list[bytes]:
    """In the order of the table. Each reaches to the next one in the file."""
    offsets = _offsets(data).tolist()
    ends = dict(itertools.pairwise([*sorted(offsets), len(data)]))
    return [data[start : ends[start]] for start in offsets]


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
