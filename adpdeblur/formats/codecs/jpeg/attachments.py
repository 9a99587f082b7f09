"""What follows the picture in its file: previews, a gain map, other views, and a motion photo's video."""

from __future__ import annotations

import io
import re
import struct
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image

from adpdeblur.formats.codecs import pillow
from adpdeblur.formats.codecs.jpeg.segments import START, Segment, scan
from adpdeblur.formats.errors import MOST_PIXELS, Warn
from adpdeblur.formats.metadata import xmp
from adpdeblur.formats.metadata.directories import LONG
from adpdeblur.formats.metadata.exif import Exif, build
from adpdeblur.formats.metadata.previews import preview
from adpdeblur.formats.picture import Page

INDEX_LABEL = b"MPF\0"
PREVIEW, GAIN_MAP, OTHER = "a preview", "the gain map", "an attached picture or depth map"
_GAIN_MAP_MARKS = re.compile(rb"hdr-gain-map|HDRGainMap|hdrgainmap|iso:ts:21496")
_VERSION, _IMAGE_COUNT, _IMAGE_LIST = 0xB000, 0xB001, 0xB002
_PREVIEW_CLASS = 1
_MOST_PICTURES = 64
_PADDING = re.compile(rb"[\0\xff]*?(?=\xff\xd8\xff)")


@dataclass(frozen=True)
class Attached:
    kind: str
    content: bytes
    padding: bytes  # before it
    row: int | None  # in the index


@dataclass(frozen=True)
class Attachments:
    index: bytes = b""  # the multi-picture segment, after its label
    pictures: tuple[Attached, ...] = ()
    rest: bytes = b""  # readers find a video by its distance from the end of the file

    @classmethod
    def read(cls, data: bytes, end: int, index: Segment | None, packet: bytes) -> Attachments:
        block = index.body.removeprefix(INDEX_LABEL) if index else b""
        base = index.offset + len(INDEX_LABEL) if index else 0
        rows = _rows(Exif(block))
        listed = {base + row[2]: number for number, row in enumerate(rows) if number}
        pictures: list[Attached] = []
        # Any more are kept as the rest. Each is searched for, and may be decoded.
        while len(pictures) < _MOST_PICTURES and (start := _next_picture(data, end, list(listed))) is not None:
            segments, stop = scan(data, start)
            row, kind = listed.get(start), OTHER
            is_announced = _GAIN_MAP_MARKS.search(packet) and all(one.kind == PREVIEW for one in pictures)
            if row and rows[row][0] >> 16 & 0xFF == _PREVIEW_CLASS:
                kind = PREVIEW
            elif is_announced or any(_GAIN_MAP_MARKS.search(segment.body) for segment in segments):
                kind = GAIN_MAP
            pictures.append(Attached(kind, data[start:stop], data[end:start], row))
            end = stop
        return cls(block, tuple(pictures), data[end:] if data[end:].strip(b"\0\xff") else b"")

    @property
    def names(self) -> list[str]:
        return [picture.kind for picture in self.pictures] + [self._rest_name] * bool(self.rest)

    @property
    def has_video(self) -> bool:
        return b"ftyp" in self.rest

    @property
    def has_gain_map(self) -> bool:
        return any(picture.kind == GAIN_MAP for picture in self.pictures)

    def fitted(self, page: Page, warn: Warn) -> Attachments:
        """Those that are true of the page, or can be made so."""
        pictures = []
        for picture in self.pictures:
            if content := _fitted(picture, page):
                pictures.append(replace(picture, content=content))
            else:
                warn(f"{picture.kind} does not fit the crop, and was left out")
        if page.is_cropped and self.rest:
            warn(f"{self._rest_name} could show what was cropped away, and was left out")
        return Attachments(self.index, tuple(pictures), b"" if page.is_cropped else self.rest)

    def true_xmp(self, packet: bytes, read: Attachments) -> bytes:
        """Without claims of what is not there, and with the lengths of what is. `read` is what the input had."""
        absent = [xmp.VIDEO] * (not self.rest) + [xmp.GAIN_MAP] * (not self.has_gain_map)
        if not (self.pictures or self.rest):
            absent.append(xmp.DIRECTORY)
        elif self != read:
            kept = {picture.row or picture.kind: len(picture.content) for picture in self.pictures}
            lengths = {len(one.content): kept.get(one.row or one.kind) for one in read.pictures}
            packet = xmp.with_item_lengths(packet, lengths, keep_others=bool(self.rest))
        return xmp.without(packet, "|".join(absent)) if absent else packet

    def index_body(self, primary_size: int = 0, base: int = 0) -> bytes:
        """The multi-picture segment, if one is needed. Its offsets count from `base`."""
        index = Exif(self.index)
        rows, entry = _rows(index), index.entry(_IMAGE_LIST)
        if entry is None or not any(picture.row for picture in self.pictures):
            return b""
        is_whole = sum(bool(picture.row) for picture in self.pictures) == len(rows) - 1
        kept, at = [(rows[0][0], primary_size, 0, rows[0][3])], primary_size
        for picture in self.pictures:
            at += len(picture.padding)
            if picture.row:
                kept.append((rows[picture.row][0], len(picture.content), at - base, rows[picture.row][3]))
            at += len(picture.content)
        order = index.dialect.order
        table = b"".join(struct.pack(order + "4I", *row[:3], row[3] * is_whole) for row in kept)  # links between rows
        if is_whole:
            index.overwrite(entry, table)
            return INDEX_LABEL + bytes(index)
        entries = [one for one in index.first.entries if one.code == _VERSION]
        entries += [index.dialect.entry(_IMAGE_COUNT, LONG, [len(kept)]), replace(entry, value=table)]
        return INDEX_LABEL + build(entries, index.dialect, lambda _: None)

    def __bytes__(self) -> bytes:
        return b"".join(picture.padding + picture.content for picture in self.pictures) + self.rest

    @property
    def _rest_name(self) -> str:
        return "the motion photo's video" if self.has_video else "the data after the picture"


def _rows(index: Exif) -> list[tuple[int, ...]]:
    """Each picture's attributes, size, offset and links."""
    table = entry.value if (entry := index.entry(_IMAGE_LIST)) else b""
    return list(struct.iter_unpack(index.dialect.order + "4I", table[: len(table) // 16 * 16]))


def _next_picture(data: bytes, end: int, listed: list[int]) -> int | None:
    if match := _PADDING.match(data, end):
        return match.end()
    return min((start for start in listed if start >= end and data.startswith(START, start)), default=None)


def _fitted(picture: Attached, page: Page) -> bytes | None:
    if picture.kind != PREVIEW and not page.is_cropped:
        return picture.content
    if picture.kind == OTHER:
        return None
    with suppress(Exception), pillow.opened(io.BytesIO(picture.content), MOST_PIXELS) as image:  # if damaged
        return preview(page, max(image.size)) if picture.kind == PREVIEW else _cropped_map(image, picture.content, page)
    return None


def _cropped_map(image: Image.Image, content: bytes, page: Page) -> bytes:
    """Cropped as the page was. A gain map is often smaller than its picture."""
    scale = np.divide(image.size, page.whole_size or page.size)
    (left, top), (width, height) = scale * page.corner, scale * page.size
    box = (left, top, min(left + width, image.width), min(top + height, image.height))
    image = image.resize((max(1, round(width)), max(1, round(height))), Image.Resampling.BILINEAR, box)
    # Its gain parameters lie in APP1 and APP2.
    kept = [one for one in scan(content)[0] if one.marker in (0xE1, 0xE2) and not one.body.startswith(b"Exif")]
    file = io.BytesIO()
    image.save(file, "JPEG", quality=95, extra=b"".join(map(bytes, kept)))
    return file.getvalue()
