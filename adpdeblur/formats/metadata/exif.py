"""EXIF blocks. Tags are patched where they lie, which keeps the maker note and whatever is not understood."""

import io
import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata.directories import (
    EXIF_DIRECTORY,
    GPS_DIRECTORY,
    ITEM_SIZES,
    LONG,
    SHORT,
    Dialect,
    Entry,
    File,
    append_aligned,
    find,
)

ORIENTATION = 274
RESOLUTION_TAGS = (282, 283, 296)  # across, down, unit
LARGEST_IN_JPEG = 65_527  # a segment, less its label
# The tags of a TIFF page that are at home in EXIF too.
SHARED_WITH_TIFF = {
    *(269, 270, 271, 272, 305, 306, 315, 316, 33432),  # name, caption, camera, software, date, artist, host, copyright
    *(18246, 18249, *range(40091, 40096)),  # rating, and Windows' title, comment, author, keywords and subject
    *(33434, 33437, 34855, 36867, 37386),  # exposure, where TIFF/EP puts it
    *(EXIF_DIRECTORY, GPS_DIRECTORY),
}
_EXPOSURE_TIME = 33434
_COMPRESSION, _JPEG_OFFSET, _JPEG_LENGTH, _STRIP_OFFSETS, _STRIP_LENGTHS = 259, 513, 514, 273, 279

MAKER_NOTE = 37500
_SELF_CONTAINED = (b"Nikon\0\2", b"Apple iOS", b"FUJIFILM", b"OLYMPUS\0", b"OM SYSTEM", b"PENTAX ", b"HDRP")
_MOST_PADDING = 1 << 15
_LONGEST_LABEL = 20  # the maker's name, before the directory


def without_prefix(exif: bytes | None) -> bytes | None:
    return exif.removeprefix(b"Exif\0\0") if exif else None


def names_a_camera(exif: bytes | None) -> bool:
    """By an exposure time, which scanners and editors do not write."""
    return exif is not None and Exif(exif).entry(_EXPOSURE_TIME) is not None


def build(entries: Sequence[Entry], dialect: Dialect, warn: Warn) -> bytes:
    """A block of these tags, whose values are in the byte order of `dialect`."""
    file = io.BytesIO()
    file.write((b"II*\0" if dialect.order == "<" else b"MM\0*") + bytes(4))
    first = Dialect(dialect.order).append(file, entries, place_maker_note(file, entries, dialect.order, warn))
    file.seek(4)
    file.write(struct.pack(dialect.order + "I", first))
    return file.getvalue()


def with_orientation(block: bytes | None, orientation: int, warn: Warn) -> bytes | None:
    """A block that lacks the tag is built anew, unless its silence says the same."""
    exif = Exif(block or b"")
    exif.set(ORIENTATION, [orientation])
    if exif.get(ORIENTATION) or orientation == 1:
        return bytes(exif) or None
    others = [entry for entry in exif.first.entries if entry.code != ORIENTATION]
    return build([*others, exif.dialect.entry(ORIENTATION, SHORT, [orientation])], exif.dialect, warn)


class Exif:
    def __init__(self, block: bytes) -> None:
        self.data = bytearray(block)
        self.dialect = Dialect("<" if block.startswith(b"II") else ">")
        (offset,) = struct.unpack(self.dialect.order + "I", block[4:8].ljust(4, b"\0"))
        self.first = self.dialect.read(io.BytesIO(block), offset)
        self._second = self.dialect.read(io.BytesIO(block), self.first.following)

    def __bytes__(self) -> bytes:
        return bytes(self.data)

    def entry(self, code: int) -> Entry | None:
        camera = find(self.first.entries, EXIF_DIRECTORY)
        return find([*self.first.entries, *((camera and camera.children) or ())], code)

    def get(self, code: int) -> list[int]:
        return self._whole_numbers(self.entry(code))

    def set(self, code: int, numbers: Sequence[int]) -> None:
        """Only a tag that is there, and has room for them."""
        entry = self.entry(code)
        if entry and len(self._whole_numbers(entry)) == len(numbers):
            with suppress(OverflowError):
                self.overwrite(entry, self.dialect.entry(code, entry.kind, numbers).value)

    def overwrite(self, entry: Entry, value: bytes) -> None:
        if len(value) == len(entry.value):
            self.data[entry.offset : entry.offset + len(value)] = value

    def without_maker_note(self) -> bytes:
        def kept(entry: Entry) -> Entry:
            if entry.children is None:
                return entry
            return replace(entry, children=tuple(one for one in entry.children if one.code != MAKER_NOTE))

        return build([kept(entry) for entry in self.first.entries], self.dialect, lambda _: None)

    @property
    def has_thumbnail(self) -> bool:
        return bool(self._thumbnail_spans())

    def replace_thumbnail(self, jpeg: bytes) -> bool:
        """The old bytes go in any case. False if the new ones would make the block too large for JPEG."""
        spans = self._thumbnail_spans()
        for start, stop in sorted(spans, reverse=True):
            self.data[start:stop] = bytes(stop - start)
            if not any(self.data[start:]) and start > max(self.first.link, self._second.link):
                del self.data[start:]
        file = io.BytesIO(self.data)
        start, stop = spans[0]
        if start + len(jpeg) <= stop <= len(self.data):
            file.seek(start)
            file.write(jpeg)
        else:
            start = append_aligned(file, jpeg)
        tags = [(_COMPRESSION, SHORT, 6), (_JPEG_OFFSET, LONG, start), (_JPEG_LENGTH, LONG, len(jpeg))]
        entries = [self.dialect.entry(code, kind, [value]) for code, kind, value in tags]
        entries += [entry for entry in self._second.entries if entry.code in RESOLUTION_TAGS]
        following = self.dialect.append(file, entries)
        fits = file.tell() <= max(LARGEST_IN_JPEG, len(self.data))
        if fits:
            self.data = bytearray(file.getvalue())
        self.data[self.first.link : self.first.link + 4] = struct.pack(
            self.dialect.order + "I", following if fits else 0
        )
        return fits

    def _thumbnail_spans(self) -> list[tuple[int, int]]:
        spans = []
        for codes in [(_JPEG_OFFSET, _JPEG_LENGTH), (_STRIP_OFFSETS, _STRIP_LENGTHS)]:
            starts, lengths = (self._whole_numbers(find(self._second.entries, code)) for code in codes)
            for start, length in zip(starts, lengths, strict=False):
                if 8 <= start < len(self.data) and length:
                    spans.append((start, min(start + length, len(self.data))))
        return spans

    def _whole_numbers(self, entry: Entry | None) -> list[int]:
        return self.dialect.numbers(entry) if entry and entry.kind in (SHORT, LONG) else []


# The maker note. Many cameras count its offsets from the start of the file, so it cannot simply be moved


def place_maker_note(file: File, entries: Iterable[Entry], order: str, warn: Warn) -> Entry | None:
    """Write the note among `entries` at its old offset if that is near and free, or else with corrected offsets."""
    exif = find(entries, EXIF_DIRECTORY)
    note = find(exif.children or (), MAKER_NOTE) if exif else None
    if note is None or len(note.value) <= 8 or note.value.startswith(_SELF_CONTAINED):
        return None
    file.seek(0, io.SEEK_END)
    padding = note.offset - file.tell()
    if 0 <= padding <= _MOST_PADDING:
        file.write(bytes(padding) + note.value)
        return note
    offset = append_aligned(file, b"")
    moved = _move_maker_note(note, offset - note.offset, order)
    if moved is None:
        warn("the EXIF maker note had to be moved, and its layout is unknown, so it may no longer be readable")
    file.write(moved or note.value)
    return replace(note, offset=offset)


def _move_maker_note(note: Entry, shift: int, order: str) -> bytes | None:
    data = bytearray(note.value)
    for start in range(0, min(_LONGEST_LABEL, len(data) - 2) + 1, 2):
        (count,) = struct.unpack_from(order + "H", data, start)
        rows = range(start + 2, start + 2 + 12 * count, 12)
        if not rows or rows.stop > len(data):
            continue
        fields = {row + 8: struct.unpack_from(order + "2xHII", data, row) for row in rows}
        if any(kind not in ITEM_SIZES for kind, _, _ in fields.values()):
            continue
        pointers = {at: offset for at, (kind, items, offset) in fields.items() if items * ITEM_SIZES[kind] > 4}
        if not all(rows.stop <= offset - note.offset < len(data) for offset in pointers.values()):
            return None
        if data[-8:-4] in (b"II*\0", b"MM\0*"):  # Canon closes the note with its own offset
            pointers[len(data) - 4] = note.offset
        for at, offset in pointers.items():
            struct.pack_into(order + "I", data, at, offset + shift)
        return bytes(data)
    return None
