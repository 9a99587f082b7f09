"""The tag directories of TIFF and EXIF, with values as bytes. Libraries interpret values, and so change some."""

from __future__ import annotations

import io
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

BYTE, TEXT, SHORT, LONG, DOUBLE, LONG8 = 1, 2, 3, 4, 12, 16
RATIONALS = (5, 10)
UTF8 = 129
DESCRIPTION = 270
EXIF_DIRECTORY, GPS_DIRECTORY, _INTEROPERABILITY, _GLOBAL_PARAMETERS = 34665, 34853, 40965, 400
_POINTER_TAGS = (EXIF_DIRECTORY, GPS_DIRECTORY, _INTEROPERABILITY, _GLOBAL_PARAMETERS)
_POINTER_KINDS = (13, 18)
_NUMBER_TYPES = dict(enumerate(["u1", "u1", "u2", "u4", "u4", "i1", "u1", "i2", "i4", "i4", "f4", "f8", "u4"], 1))
_NUMBER_TYPES |= {LONG8: "u8", 17: "i8", 18: "u8", UTF8: "u1"}
ITEM_SIZES = {kind: int(name[1]) * (2 if kind in RATIONALS else 1) for kind, name in _NUMBER_TYPES.items()}
_DEEPEST = 2  # EXIF's interoperability directory lies two below the first

File = Any  # a binary file, or tifffile's handle


@dataclass(frozen=True)
class Entry:
    code: int
    kind: int
    value: bytes
    children: tuple[Entry, ...] | None = None  # of a tag that points at a directory
    offset: int = field(default=0, compare=False)  # where the value lay

    @property
    def count(self) -> int:
        return len(self.value) // ITEM_SIZES[self.kind]


@dataclass
class Directory:
    entries: list[Entry] = field(default_factory=list)
    unreadable: list[int] = field(default_factory=list)  # tags of an unknown type, or with a value outside the file
    link: int = 0  # where the offset of the next directory lies
    following: int = 0


def find(entries: Iterable[Entry], code: int) -> Entry | None:
    return next((entry for entry in entries if entry.code == code), None)


def value_of(entries: Iterable[Entry], code: int) -> bytes:
    """Empty if there is no such tag."""
    entry = find(entries, code)
    return entry.value if entry else b""


def is_imagej(description: bytes) -> bool:
    return description.startswith((b"ImageJ=", b"SCIFIO="))


@dataclass(frozen=True)
class Dialect:
    order: Literal["<", ">"] = "<"
    is_big: bool = False  # BigTIFF

    def numbers(self, entry: Entry) -> list[Any]:
        return np.frombuffer(entry.value, self.order + _NUMBER_TYPES[entry.kind]).tolist()

    def entry(self, code: int, kind: int, numbers: Sequence[float]) -> Entry:
        return Entry(code, kind, np.array(numbers, self.order + _NUMBER_TYPES[kind]).tobytes())

    def read(self, file: File, offset: int) -> Directory:
        """Damage reads as absent tags, since it need not stop a restoration."""
        file.seek(0, io.SEEK_END)
        return self._read(file, offset, file.tell(), {offset}, 0)

    def append(self, file: File, entries: Iterable[Entry], placed: Entry | None = None) -> int:
        """Write a directory at the end of the file, and return its offset. The value of `placed` is there already."""
        counter, row, pointer = self._structs
        rows = []
        for entry in sorted(entries, key=lambda entry: entry.code):
            if entry.children is not None:
                entry = self.pointer(entry.code, self.append(file, entry.children, placed))
            value = entry.value
            if placed and entry.code == placed.code:
                value = pointer.pack(placed.offset)
            elif len(value) > pointer.size:
                value = pointer.pack(append_aligned(file, value))
            rows.append(row.pack(entry.code, entry.kind, entry.count, value))
        return append_aligned(file, counter.pack(len(rows)) + b"".join(rows) + pointer.pack(0))

    def pointer(self, code: int, offset: int) -> Entry:
        kinds = (LONG, LONG8) if code in _POINTER_TAGS else _POINTER_KINDS
        return self.entry(code, kinds[self.is_big], [offset])

    @property
    def _structs(self) -> list[struct.Struct]:
        """For the number of entries, an entry, and an offset."""
        codes = ("Q", "HHQ8s", "Q") if self.is_big else ("H", "HHI4s", "I")
        return [struct.Struct(self.order + code) for code in codes]

    def _read(self, file: File, offset: int, size: int, seen: set[int], depth: int) -> Directory:
        counter, row, pointer = self._structs
        if not 8 <= offset <= size - counter.size:
            return Directory()
        file.seek(offset)
        first = offset + counter.size
        count = min(counter.unpack(file.read(counter.size))[0], (size - first) // row.size)
        rows = file.read(count * row.size)
        (following,) = pointer.unpack(file.read(pointer.size).ljust(pointer.size, b"\0"))
        directory = Directory(link=first + len(rows), following=following)
        room = 2 * size  # damaged entries could each claim the whole file
        for index, (code, kind, items, inline) in enumerate(row.iter_unpack(rows)):
            length = items * ITEM_SIZES.get(kind, 0)
            start = first + (index + 1) * row.size - pointer.size
            if length > pointer.size:
                (start,) = pointer.unpack(inline)
            if kind not in ITEM_SIZES or start + length > size or length > room:
                directory.unreadable.append(code)
                continue
            room -= length
            file.seek(start)
            entry = Entry(code, kind, file.read(length), offset=start)
            if code in _POINTER_TAGS or kind in _POINTER_KINDS:
                target = self.numbers(entry)[0] if items == 1 else offset
                below = Directory()
                if isinstance(target, int) and target not in seen and depth < _DEEPEST:
                    seen.add(target)
                    below = self._read(file, target, size, seen, depth + 1)
                directory.unreadable += below.unreadable if below.link else [code]
                if not below.link:
                    continue
                entry = Entry(code, kind, b"", tuple(below.entries))
            directory.entries.append(entry)
        return directory


def append_aligned(file: File, data: bytes) -> int:
    """Write at the next even offset, and return it."""
    file.seek(0, io.SEEK_END)
    file.write(bytes(file.tell() % 2))
    offset: int = file.tell()
    file.write(data)
    return offset
