"""JPEG, written at high quality and without chroma subsampling, which would blur again what was restored."""

from __future__ import annotations

import io
import re
import struct
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from PIL import Image

from adpdeblur.formats.codecs import pillow
from adpdeblur.formats.errors import MOST_PIXELS, Warn
from adpdeblur.formats.metadata import xmp
from adpdeblur.formats.metadata.directories import LONG
from adpdeblur.formats.metadata.exif import LARGEST_IN_JPEG, Exif, build
from adpdeblur.formats.metadata.orientation import turn_pixels
from adpdeblur.formats.metadata.renewal import preview
from adpdeblur.formats.picture import Page, Picture
from adpdeblur.formats.streams import read_at

_START = b"\xff\xd8\xff"
_END, _COMMENT = 0xD9, 0xFE
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")  # not a stuffed byte, a restart or filling

_INDEX_LABEL = b"MPF\0"
_PREVIEW, _GAIN_MAP, _OTHER = "a preview", "the gain map", "an attached picture or depth map"
_GAIN_MAP_MARKS = re.compile(rb"hdr-gain-map|HDRGainMap|hdrgainmap|iso:ts:21496")
_VERSION, _IMAGE_COUNT, _IMAGE_LIST = 0xB000, 0xB001, 0xB002
_PREVIEW_CLASS = 1
_MOST_PICTURES = 64
_PADDING = re.compile(rb"[\0\xff]*?(?=\xff\xd8\xff)")

_QUALITY = 95
_APP2, _APP11, _APP13 = 0xE2, 0xEB, 0xED
_FEWEST_LOST_BLOCKS = 4  # a shorter run of flat mid-grey can be chance
_LARGEST_BODY, _LARGEST_XMP = 65_533, 65_504
# `Metadata` holds these, or the encoder writes its own.
_REWRITTEN = (b"JFIF\0", b"Exif\0", b"http://ns.adobe.com/xap/1.0/\0", b"ICC_PROFILE\0", b"Adobe\0", _INDEX_LABEL)
_PHOTOSHOP, _EXTENDED_XMP = b"Photoshop 3.0\0", b"http://ns.adobe.com/xmp/extension/\0"
_ISO_GAIN_MAP = b"urn:iso:std:iso:ts:21496"


# Segments


class Segment(NamedTuple):
    marker: int
    body: bytes
    offset: int = 0  # of the body

    def __bytes__(self) -> bytes:
        return struct.pack(">BBH", 0xFF, self.marker, len(self.body) + 2) + self.body

    @property
    def name(self) -> str:
        if self.marker == _COMMENT:
            return "comments"
        label = re.match(rb"[ -~]{3,40}", self.body)
        return f"APP{self.marker - 0xE0}" + (f" ({label[0].decode()})" if label else "")


def _scan(data: bytes, start: int = 0) -> tuple[list[Segment], int]:
    """The application segments and comments of the picture that begins at `start`, and the offset of its end."""
    segments, at = list[Segment](), start + 2
    while match := _MARKER.search(data, at):
        marker, at = match[0][1], match.end()
        if marker == _END:
            return segments, at
        length = max(2, int.from_bytes(data[at : at + 2]))
        if 0xE0 <= marker <= 0xEF or marker == _COMMENT:
            segments.append(Segment(marker, data[at + 2 : at + length], at + 2))
        at += length
    return segments, len(data)


# What follows the picture in its file: previews, a gain map, other views, and a motion photo's video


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
        block = index.body.removeprefix(_INDEX_LABEL) if index else b""
        base = index.offset + len(_INDEX_LABEL) if index else 0
        rows = _rows(Exif(block))
        listed = {base + row[2]: number for number, row in enumerate(rows) if number}
        pictures: list[Attached] = []
        # Any more are kept as the rest. Each is searched for, and may be decoded.
        for _ in range(_MOST_PICTURES):
            start = _next_picture(data, end, list(listed))
            if start is None:
                break
            segments, stop = _scan(data, start)
            row, kind = listed.get(start), _OTHER
            is_announced = _GAIN_MAP_MARKS.search(packet) and all(one.kind == _PREVIEW for one in pictures)
            if row and rows[row][0] >> 16 & 0xFF == _PREVIEW_CLASS:
                kind = _PREVIEW
            elif is_announced or any(_GAIN_MAP_MARKS.search(segment.body) for segment in segments):
                kind = _GAIN_MAP
            pictures.append(Attached(kind, data[start:stop], data[end:start], row))
            end = stop
        return cls(block, tuple(pictures), data[end:] if data[end:].strip(b"\0\xff") else b"")

    @property
    def names(self) -> list[str]:
        kinds = [picture.kind for picture in self.pictures]
        return [*kinds, self._rest_name] if self.rest else kinds

    @property
    def has_video(self) -> bool:
        return b"ftyp" in self.rest

    @property
    def has_gain_map(self) -> bool:
        return any(picture.kind == _GAIN_MAP for picture in self.pictures)

    def fitted(self, page: Page, warn: Warn) -> Attachments:
        """Those that are true of the page, or can be made so."""
        pictures = []
        for picture in self.pictures:
            content = _fit_attached(picture, page)
            if content:
                pictures.append(replace(picture, content=content))
            else:
                warn(f"{picture.kind} does not fit the crop, and was left out")
        if page.is_cropped and self.rest:
            warn(f"{self._rest_name} could show what was cropped away, and was left out")
        return Attachments(self.index, tuple(pictures), b"" if page.is_cropped else self.rest)

    def true_xmp(self, packet: bytes, read: Attachments) -> bytes:
        """Without claims of what is not there, and with the lengths of what is. `read` is what the input had."""
        absent = [] if self.rest else [xmp.VIDEO]
        if not self.has_gain_map:
            absent.append(xmp.GAIN_MAP)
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
        table = b"".join(
            struct.pack(order + "4I", attributes, size, offset, links if is_whole else 0)
            for attributes, size, offset, links in kept
        )
        if is_whole:
            index.overwrite(entry, table)
            return _INDEX_LABEL + bytes(index)
        entries = [one for one in index.first.entries if one.code == _VERSION]
        entries += [index.dialect.entry(_IMAGE_COUNT, LONG, [len(kept)]), replace(entry, value=table)]
        return _INDEX_LABEL + build(entries, index.dialect, lambda _: None)

    def __bytes__(self) -> bytes:
        return b"".join(picture.padding + picture.content for picture in self.pictures) + self.rest

    @property
    def _rest_name(self) -> str:
        return "the motion photo's video" if self.has_video else "the data after the picture"


def _rows(index: Exif) -> list[tuple[int, ...]]:
    """Each picture's attributes, size, offset and links."""
    entry = index.entry(_IMAGE_LIST)
    table = entry.value if entry else b""
    return list(struct.iter_unpack(index.dialect.order + "4I", table[: len(table) // 16 * 16]))


def _next_picture(data: bytes, end: int, listed: list[int]) -> int | None:
    match = _PADDING.match(data, end)
    if match:
        return match.end()
    return min((start for start in listed if start >= end and data.startswith(_START, start)), default=None)


def _fit_attached(picture: Attached, page: Page) -> bytes | None:
    if picture.kind != _PREVIEW and not page.is_cropped:
        return picture.content
    if picture.kind == _OTHER:
        return None
    with suppress(Exception), pillow.open_image(io.BytesIO(picture.content), MOST_PIXELS) as image:  # if damaged
        return (
            preview(page, max(image.size)) if picture.kind == _PREVIEW else _crop_gain_map(image, picture.content, page)
        )
    return None


def _crop_gain_map(image: Image.Image, content: bytes, page: Page) -> bytes:
    """Cropped as the page was. A gain map is often smaller than its picture."""
    scale = np.divide(image.size, page.whole_size or page.size)
    (left, top), (width, height) = scale * page.corner, scale * page.size
    box = (left, top, min(left + width, image.width), min(top + height, image.height))
    image = image.resize((max(1, round(width)), max(1, round(height))), Image.Resampling.BILINEAR, box)
    # Its gain parameters lie in APP1 and APP2.
    kept = [one for one in _scan(content)[0] if one.marker in (0xE1, 0xE2) and not one.body.startswith(b"Exif")]
    file = io.BytesIO()
    image.save(file, "JPEG", quality=95, extra=b"".join(map(bytes, kept)))
    return file.getvalue()


# Reading and writing


@dataclass(frozen=True)
class Source:
    segments: tuple[Segment, ...] = ()
    attachments: Attachments = field(default_factory=Attachments)


def read(file: BinaryIO, limit: int) -> Picture:
    warnings: list[str] = []
    with pillow.open_image(file, limit) as image:
        source, resources = _source(read_at(file, 0), image.info.get("xmp", b""), warnings.append)
        page = pillow.to_page(image, warnings)
        lost = _lost_tail(image)
        if lost is not None:
            page = replace(page, gaps=turn_pixels(lost[..., None], page.metadata.turn))
            warnings.append(
                "it ends in plain grey, as a JPEG does that has lost some of its data; that part was ignored"
            )
    names = [f"JPEG's {segment.name}" for segment in source.segments] + source.attachments.names
    return Picture([page], "jpg", list(dict.fromkeys(warnings))).with_metadata(
        photoshop=resources or None, native=source, native_name=", ".join(dict.fromkeys(names)) or None
    )


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    warnings: list[str] = []
    page, warn = pages[0], warnings.append
    metadata, source = page.metadata, page.metadata.native or Source()
    attachments = source.attachments.fitted(page, warn)
    segments = _fit_segments(source.segments, page, attachments, warn)
    options: dict[str, Any] = {"icc_profile": metadata.icc}
    if metadata.dpi:
        options["dpi"] = metadata.dpi
    exif = _small_enough(metadata.exif, warn) if metadata.exif else None
    if exif:
        options["exif"] = b"Exif\0\0" + exif
    if metadata.xmp:
        packet = attachments.true_xmp(metadata.xmp, source.attachments)
        if any(segment not in segments for segment in source.segments if segment.body.startswith(_EXTENDED_XMP)):
            packet = xmp.without(packet, xmp.EXTENSION)
        if len(packet) > _LARGEST_XMP:
            warn("XMP of over 64 kB could not be kept in JPEG")
        else:
            options["xmp"] = packet
    encoded = io.BytesIO()
    pillow.to_image(page).save(encoded, "JPEG", quality=_QUALITY, subsampling="4:4:4", **options)
    file.write(_with_segments(encoded.getvalue(), segments, attachments))
    file.write(bytes(attachments))
    return warnings


def _lost_tail(image: Any) -> np.ndarray | None:
    """H×W as stored, true from the block where the data stops early.

    libjpeg fills the remaining blocks with mid-grey, and Pillow does not pass its warning on.
    """
    width, height = image.size
    grey = 127 if image.mode == "CMYK" else 128  # Pillow inverts the inks
    if (np.asarray(image.crop((max(0, width - 4), height - 1, width, height))) != grey).any():
        return None
    across, down = (8 * max(layer[axis] for layer in image.layer) if image.layers > 1 else 8 for axis in (1, 2))
    is_grey = (np.atleast_3d(pillow.to_array(image)) == grey).all(2)
    # Colour is interpolated across the edges of blocks, so each is judged without its upper and left edge.
    is_grey[:-1:down] = is_grey[:, :-1:across] = True
    by_rows = np.logical_and.reduceat(is_grey, np.arange(0, height, down), axis=0)
    blocks = np.logical_and.reduceat(by_rows, np.arange(0, width, across), axis=1)
    order = np.arange(blocks.size).reshape(blocks.shape)
    last = order[~blocks].max(initial=-1)  # the block in which the data stopped is wrong too
    if last < 0 or blocks.size - 1 - last < min(blocks.shape[1], _FEWEST_LOST_BLOCKS):
        return None
    return (order >= last).repeat(down, 0).repeat(across, 1)[:height, :width]


def _source(data: bytes, packet: bytes, warn: Warn) -> tuple[Source, bytes]:
    """With Photoshop's resources."""
    segments, end = _scan(data)
    index = next((segment for segment in segments if segment.body.startswith(_INDEX_LABEL)), None)
    is_signed = any(segment.marker == _APP11 and b"c2pa" in segment.body[:100] for segment in segments)
    kept, resources = [], b""
    for segment in segments:
        body = segment.body
        if body.startswith(b"JFXX\0") or (body.startswith(b"JFIF\0") and any(body[12:14])):
            warn("the JFIF thumbnail showed the input, and was left out")
        elif is_signed and segment.marker == _APP11:
            warn("the content credentials sign the old pixels, and were left out")
        elif body.startswith(_PHOTOSHOP):
            resources += body.removeprefix(_PHOTOSHOP)
        elif not body.startswith(_REWRITTEN):
            kept.append(segment)
    return Source(tuple(kept), Attachments.read(data, end, index, packet)), resources


def _fit_segments(segments: tuple[Segment, ...], page: Page, attachments: Attachments, warn: Warn) -> list[Segment]:
    fitted = []
    extension = b"".join(segment.body for segment in segments if segment.body.startswith(_EXTENDED_XMP))
    for segment in segments:
        if page.is_cropped and segment.body.startswith(_EXTENDED_XMP) and xmp.holds_pictures(extension):
            warn("the extended XMP holds a picture or depth map that does not fit the crop, and was left out")
        elif page.is_cropped and _START in segment.body:
            warn(f"the picture in JPEG's {segment.name} could show what was cropped away, and was left out")
        elif attachments.has_gain_map or not segment.body.startswith(_ISO_GAIN_MAP):
            fitted.append(segment)
    if page.metadata.comment:
        fitted.append(Segment(_COMMENT, page.metadata.comment[:_LARGEST_BODY]))
    resources, room = page.metadata.photoshop or b"", _LARGEST_BODY - len(_PHOTOSHOP)
    return fitted + [Segment(_APP13, _PHOTOSHOP + resources[at : at + room]) for at in range(0, len(resources), room)]


def _small_enough(exif: bytes, warn: Warn) -> bytes | None:
    if len(exif) <= LARGEST_IN_JPEG:
        return exif
    smaller = Exif(exif).without_maker_note()
    if len(smaller) <= LARGEST_IN_JPEG:
        warn("EXIF of over 64 kB could be kept in JPEG only without its maker note and thumbnail")
        return smaller
    warn("EXIF of over 64 kB could not be kept in JPEG")
    return None


def _with_segments(encoded: bytes, segments: list[Segment], attachments: Attachments) -> bytes:
    """They follow the encoder's own, since some readers take the first APP1 after the EXIF for the XMP."""
    last = _scan(encoded)[0][-1]
    split = last.offset + len(last.body)
    head = encoded[:split] + b"".join(map(bytes, segments))
    draft = attachments.index_body()
    if draft:
        size = len(head) + len(bytes(Segment(_APP2, draft))) + len(encoded) - split
        head += bytes(Segment(_APP2, attachments.index_body(size, len(head) + 4 + len(_INDEX_LABEL))))
    return head + encoded[split:]
