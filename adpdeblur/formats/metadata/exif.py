"""EXIF blocks. Tags are patched where they lie, which keeps the maker note and whatever is not understood."""

import io
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata import maker_note
from adpdeblur.formats.metadata.directories import (
    EXIF_DIRECTORY,
    GPS_DIRECTORY,
    LONG,
    SHORT,
    Dialect,
    Entry,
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


def without_prefix(exif: bytes | None) -> bytes | None:
    return exif.removeprefix(b"Exif\0\0") if exif else None


def names_a_camera(exif: bytes | None) -> bool:
    """By an exposure time, which scanners and editors do not write."""
    return exif is not None and Exif(exif).entry(_EXPOSURE_TIME) is not None


def build(entries: Sequence[Entry], dialect: Dialect, warn: Warn) -> bytes:
    """A block of these tags, whose values are in the byte order of `dialect`."""
    file = io.BytesIO()
    file.write((b"II*\0" if dialect.order == "<" else b"MM\0*") + bytes(4))
    first = Dialect(dialect.order).append(file, entries, maker_note.place(file, entries, dialect.order, warn))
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
        if (entry := self.entry(code)) and len(self._whole_numbers(entry)) == len(numbers):
            with suppress(OverflowError):
                self.overwrite(entry, self.dialect.entry(code, entry.kind, numbers).value)

    def overwrite(self, entry: Entry, value: bytes) -> None:
        if len(value) == len(entry.value):
            self.data[entry.offset : entry.offset + len(value)] = value

    def without_maker_note(self) -> bytes:
        def kept(entry: Entry) -> Entry:
            if entry.children is None:
                return entry
            return replace(entry, children=tuple(one for one in entry.children if one.code != maker_note.MAKER_NOTE))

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
        self.data[self.first.link : self.first.link + 4] = struct.pack(self.dialect.order + "I", following * fits)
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
