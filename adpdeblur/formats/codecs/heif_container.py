"""The container of HEIC and AVIF (ISO/IEC 23008-12): items, their properties, and references between them.

Pictures, their tiles, depth maps, gain maps, EXIF and XMP are all items. No library writes back those that it does not
know, so they are kept here as bytes.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from adpdeblur.formats.errors import Damaged, Refusal

_IN_FILE, _IN_META = 0, 1  # where an item's data lies
_REWRITTEN = {b"pitm", b"iinf", b"iloc", b"iref", b"iprp", b"idat", b"grpl"}
_MOST_ITEMS = 20_000  # so that a result can number them all in 16 bits


class Box(NamedTuple):
    kind: bytes
    body: bytes
    is_essential: bool = False  # of a property that a reader must understand

    def __bytes__(self) -> bytes:
        return struct.pack(">I4s", 8 + len(self.body), self.kind) + self.body


class Reference(NamedTuple):
    """dimg: made from these, auxl: a map that belongs to them, thmb: their thumbnail, cdsc: their metadata."""

    kind: bytes
    targets: tuple[int, ...]


class Group(NamedTuple):
    """altr: alternatives, of which a viewer shows the first that it knows. ster: a stereo pair. And others."""

    kind: bytes
    number: int
    members: tuple[int, ...]
    head: bytes  # version and flags
    tail: bytes
    properties: tuple[Box, ...] = ()


@dataclass(frozen=True)
class Item:
    kind: bytes
    data: bytes = field(repr=False)
    label: bytes = b"\0"  # its name, and for the kind "mime" its media type
    is_hidden: bool = False
    is_in_meta: bool = False
    properties: tuple[Box, ...] = ()
    references: tuple[Reference, ...] = ()

    def find(self, kind: bytes, start: bytes | tuple[bytes, ...] = b"") -> bytes | None:
        """The body of its first such property."""
        return next((box.body for box in self.properties if box.kind == kind and box.body.startswith(start)), None)

    def targets(self, kind: bytes) -> list[int]:
        return [target for reference in self.references if reference.kind == kind for target in reference.targets]


@dataclass(frozen=True)
class Container:
    brands: bytes
    items: dict[int, Item]  # by their numbers
    primary: int
    groups: tuple[Group, ...] = ()
    in_meta: tuple[Box, ...] = ()  # the other boxes beside the items
    after: tuple[Box, ...] = ()  # the file's other boxes, such as a motion photo's video

    @classmethod
    def read(cls, data: bytes) -> Container:
        outer = list(boxes(data))
        bodies = {box.kind: box.body for box in outer}
        if b"meta" not in bodies and b"moov" in bodies:
            raise Refusal("it holds a video and no still picture; extract its frames as PNG")
        meta = list(boxes(bodies[b"meta"][4:]))
        parts = {box.kind: box.body for box in meta}
        properties = _read_properties(parts[b"iprp"])
        contents = _read_contents(parts[b"iloc"], data, parts.get(b"idat", b""))
        references = _read_references(parts.get(b"iref", bytes(4)))
        items = {}
        for entry in boxes(parts[b"iinf"][8 if parts[b"iinf"][0] else 6 :]):
            fields = _Fields(entry.body)
            number = fields.take(4 if fields.version > 2 else 2)
            kind, label = fields.rest[2:6], fields.rest[6:]
            content, place = contents.get(number, (b"", _IN_FILE))
            items[number] = Item(
                kind,
                content,
                label,
                is_hidden=bool(fields.flags & 1),
                is_in_meta=place == _IN_META,
                properties=properties.get(number, ()),
                references=references.get(number, ()),
            )
        groups = tuple(_read_group(box, properties) for box in boxes(parts.get(b"grpl", b"")))
        if len(items) + len(groups) > _MOST_ITEMS:
            raise Damaged(f"it lists {len(items):,} items")
        return cls(
            brands=outer[0].body,
            items=items,
            primary=int.from_bytes(parts[b"pitm"][4:]),
            groups=groups,
            in_meta=tuple(box for box in meta if box.kind not in _REWRITTEN),
            after=tuple(box for box in outer[1:] if box.kind not in (b"meta", b"mdat", b"free", b"skip")),
        )

    def __bytes__(self) -> bytes:
        brands = bytes(Box(b"ftyp", self.brands))
        start = len(brands) + len(self._meta(0)) + 8
        contents = Box(b"mdat", b"".join(item.data for item in self.items.values() if not item.is_in_meta))
        return b"".join([brands, self._meta(start), bytes(contents), *map(bytes, self.after)])

    def referring(self, kind: bytes, target: int) -> list[int]:
        return [number for number, item in self.items.items() if target in item.targets(kind)]

    def with_inputs(self, numbers: Iterable[int]) -> set[int]:
        """These items, and all that they are made from."""
        found, waiting = set(), list(numbers)
        while waiting:
            number = waiting.pop()
            if number not in found and number in self.items:
                found.add(number)
                waiting += self.items[number].targets(b"dimg")
        return found

    def only(self, kept: set[int]) -> Container:
        """Without the other items, and without any mention of them."""
        groups = [group._replace(members=tuple(one for one in group.members if one in kept)) for group in self.groups]
        # A list of alternatives may shrink, but half a stereo pair or a pyramid with gaps is nothing.
        groups = [
            new
            for new, old in zip(groups, self.groups, strict=True)
            if new == old or (new.kind == b"altr" and len(new.members) > 1)
        ]
        known = kept | {group.number for group in groups}
        items = {}
        for number, item in self.items.items():
            if number in kept:
                left = (Reference(kind, tuple(one for one in to if one in known)) for kind, to in item.references)
                items[number] = replace(item, references=tuple(one for one in left if one.targets))
        return replace(self, items=items, groups=tuple(groups))

    def _meta(self, start: int) -> bytes:
        """`start` is where the items' data begins in the file. Numbers take 16 bits if all fit."""
        numbers = [*self.items, *(group.number for group in self.groups)]
        is_wide = max(numbers) > 0xFFFF
        width = 4 if is_wide else 2
        count = len(self.items).to_bytes(width)
        entries, places, references, at = [], [], [], {_IN_FILE: start, _IN_META: 0}
        for number, item in self.items.items():
            own, place = number.to_bytes(width), _IN_META if item.is_in_meta else _IN_FILE
            entries.append(_full(b"infe", 2 + is_wide, item.is_hidden, own + bytes(2) + item.kind + item.label))
            if item.data:
                places.append(own + struct.pack(">HHHII", place, 0, 1, at[place], len(item.data)))
                at[place] += len(item.data)
            for kind, targets in item.references:
                listed = b"".join(target.to_bytes(width) for target in targets)
                references.append(bytes(Box(kind, own + len(targets).to_bytes(2) + listed)))
        groups = [
            bytes(Box(kind, head + struct.pack(f">II{len(members)}I", number, len(members), *members) + tail))
            for kind, number, members, head, tail, _ in self.groups
        ]
        inner = b"".join(item.data for item in self.items.values() if item.is_in_meta)
        parts = [
            *map(bytes, self.in_meta),
            _full(b"pitm", is_wide, 0, self.primary.to_bytes(width)),
            _full(b"iinf", is_wide, 0, count + b"".join(entries)),
            _full(b"iref", is_wide, 0, b"".join(references)) if references else b"",
            self._properties(is_wide),
            bytes(Box(b"grpl", b"".join(groups))) if groups else b"",
            bytes(Box(b"idat", inner)) if inner else b"",
            _full(b"iloc", 1 + is_wide, 0, b"\x44\0" + len(places).to_bytes(width) + b"".join(places)),
        ]
        return _full(b"meta", 0, 0, b"".join(parts))

    def _properties(self, is_wide: bool) -> bytes:
        owners = {number: item.properties for number, item in self.items.items()}
        owners |= {group.number: group.properties for group in self.groups}
        distinct = dict.fromkeys(bytes(box) for own in owners.values() for box in own)
        indices = {box: index for index, box in enumerate(distinct, 1)}
        size = 1 if len(indices) < 128 else 2  # the top bit of an index marks it as essential
        rows = [
            number.to_bytes(4 if is_wide else 2)
            + bytes([len(own)])
            + b"".join((indices[bytes(box)] | box.is_essential << 8 * size - 1).to_bytes(size) for box in own)
            for number, own in sorted(owners.items())
            if own
        ]
        table = _full(b"ipma", is_wide, size - 1, len(rows).to_bytes(4) + b"".join(rows))
        return bytes(Box(b"iprp", bytes(Box(b"ipco", b"".join(distinct))) + table))


def boxes(data: bytes) -> Iterator[Box]:
    """It stops at whatever is no box, as some programs leave at the end of a file."""
    at = 0
    while at + 8 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, at)
        start = at + (16 if size == 1 else 8)
        end = at + (int.from_bytes(data[at + 8 : start]) if size == 1 else size or len(data) - at)
        if not start <= end <= len(data):
            return
        yield Box(kind, data[start:end])
        at = end


def _full(kind: bytes, version: int, flags: int, body: bytes) -> bytes:
    return bytes(Box(kind, (version << 24 | flags).to_bytes(4) + body))


class _Fields:
    """The numbers in a box that begins with a version and flags, one after another."""

    def __init__(self, body: bytes) -> None:
        self._body, self._at = body, 0
        self.version, self.flags = self.take(1), self.take(3)

    def take(self, size: int) -> int:
        self._at += size
        if self._at > len(self._body):
            raise Damaged("its list of items ends early")
        return int.from_bytes(self._body[self._at - size : self._at])

    @property
    def rest(self) -> bytes:
        return self._body[self._at :]


def _read_properties(body: bytes) -> dict[int, tuple[Box, ...]]:
    listed, *tables = boxes(body)
    every, owners = list(boxes(listed.body)), {}
    for fields in (_Fields(table.body) for table in tables if table.kind == b"ipma"):
        size = 1 + (fields.flags & 1)
        for _ in range(fields.take(4)):
            number = fields.take(4 if fields.version else 2)
            marks = [divmod(fields.take(size), 1 << 8 * size - 1) for _ in range(fields.take(1))]
            owners[number] = tuple(every[index - 1]._replace(is_essential=bool(top)) for top, index in marks if index)
    return owners


def _read_contents(body: bytes, file: bytes, in_meta: bytes) -> dict[int, tuple[bytes, int]]:
    """Each item's data, and where it lay."""
    fields, contents = _Fields(body), {}
    (offset_size, length_size), (base_size, index_size) = divmod(fields.take(1), 16), divmod(fields.take(1), 16)
    width = 4 if fields.version == 2 else 2
    room = 2 * len(file) + (1 << 26)  # items may share their data, and damaged ones could each claim the whole file
    for _ in range(fields.take(width)):
        number = fields.take(width)
        place = fields.take(2) & 15 if fields.version else _IN_FILE
        is_elsewhere, base = fields.take(2), fields.take(base_size)
        store, extents = {_IN_FILE: file, _IN_META: in_meta}[place], []
        for _ in range(fields.take(2)):
            fields.take(index_size if fields.version else 0)
            start = base + fields.take(offset_size)
            length = fields.take(length_size) or len(store) - start
            room -= max(length, 64)
            if is_elsewhere or not start <= start + length <= len(store) or room < 0:
                raise Damaged("some of its data lies outside the file")
            extents.append(store[start : start + length])
        contents[number] = b"".join(extents), place
    return contents


def _read_references(body: bytes) -> dict[int, tuple[Reference, ...]]:
    references: dict[int, tuple[Reference, ...]] = {}
    width = 4 if body[0] else 2
    for box in boxes(body[4:]):
        fields = _Fields(bytes(4) + box.body)
        number = fields.take(width)
        targets = tuple(fields.take(width) for _ in range(fields.take(2)))
        references[number] = (*references.get(number, ()), Reference(box.kind, targets))
    return references


def _read_group(box: Box, properties: dict[int, tuple[Box, ...]]) -> Group:
    fields = _Fields(box.body)
    number = fields.take(4)
    members = tuple(fields.take(4) for _ in range(fields.take(4)))
    return Group(box.kind, number, members, box.body[:4], fields.rest, properties.get(number, ()))
