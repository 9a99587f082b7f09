"""JPEG, written at high quality and without chroma subsampling, which would blur again what was restored."""

import io
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np

from adpdeblur.formats.codecs import pillow
from adpdeblur.formats.codecs.jpeg.attachments import INDEX_LABEL, Attachments
from adpdeblur.formats.codecs.jpeg.segments import START, Segment, scan
from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata import xmp
from adpdeblur.formats.metadata.exif import LARGEST_IN_JPEG, Exif
from adpdeblur.formats.metadata.previews import with_photoshop_thumbnail
from adpdeblur.formats.picture import Page, Picture
from adpdeblur.formats.streams import read_at

QUALITY = 95
_APP2, _APP11, _APP13 = 0xE2, 0xEB, 0xED
_LARGEST_BODY, _LARGEST_XMP = 65_533, 65_504
# `Metadata` holds these, or the encoder writes its own.
_REWRITTEN = (b"JFIF\0", b"Exif\0", b"http://ns.adobe.com/xap/1.0/\0", b"ICC_PROFILE\0", b"Adobe\0", INDEX_LABEL)
_PHOTOSHOP, _EXTENDED_XMP = b"Photoshop 3.0\0", b"http://ns.adobe.com/xmp/extension/\0"
_ISO_GAIN_MAP = b"urn:iso:std:iso:ts:21496"


@dataclass(frozen=True)
class Source:
    segments: tuple[Segment, ...] = ()
    attachments: Attachments = field(default_factory=Attachments)


def read(file: BinaryIO, limit: int) -> Picture:
    warnings: list[str] = []
    with pillow.opened(file, limit) as image:
        source = _source(read_at(file, 0), image.info.get("xmp", b""), warnings.append)
        names = [f"JPEG's {segment.name}" for segment in source.segments] + source.attachments.names
        page = pillow.to_page(image, warnings, source, ", ".join(dict.fromkeys(names)) or None)
    if _ends_in_grey(page):
        warnings.append("it ends in plain grey, as a JPEG does that has lost some of its data; check the input")
    return Picture([page], "jpg", list(dict.fromkeys(warnings)))


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    warnings: list[str] = []
    page, warn = pages[0], warnings.append
    metadata, source = page.metadata, page.metadata.native or Source()
    attachments = source.attachments.fitted(page, warn)
    segments = _fitted_segments(source.segments, page, attachments, warn)
    options: dict[str, Any] = {"icc_profile": metadata.icc}
    if metadata.dpi:
        options["dpi"] = metadata.dpi
    if metadata.exif and (exif := _small_enough(metadata.exif, warn)):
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
    pillow.to_image(page).save(encoded, "JPEG", quality=QUALITY, subsampling="4:4:4", **options)
    file.write(_with_segments(encoded.getvalue(), segments, attachments))
    file.write(bytes(attachments))
    return warnings


def _ends_in_grey(page: Page) -> bool:
    """libjpeg fills in mid-grey where the data stops early, and Pillow does not pass its warning on."""
    edges: dict[int, Any] = {1: np.s_[-1], 3: np.s_[0], 6: np.s_[:, 0], 8: np.s_[:, -1]}  # by orientation
    last_row = page.pixels[edges.get(page.metadata.turn, -1)]
    return bool((last_row == 128).all() and (page.pixels[::16, ::16] != 128).any())


def _source(data: bytes, packet: bytes, warn: Warn) -> Source:
    segments, end = scan(data)
    index = next((segment for segment in segments if segment.body.startswith(INDEX_LABEL)), None)
    is_signed = any(segment.marker == _APP11 and b"c2pa" in segment.body[:100] for segment in segments)
    kept = []
    for segment in segments:
        body = segment.body
        if body.startswith(b"JFXX\0") or (body.startswith(b"JFIF\0") and any(body[12:14])):
            warn("the JFIF thumbnail showed the input, and was left out")
        elif is_signed and segment.marker == _APP11:
            warn("the content credentials sign the old pixels, and were left out")
        elif not body.startswith(_REWRITTEN):
            kept.append(segment)
    return Source(tuple(kept), Attachments.read(data, end, index, packet))


def _fitted_segments(segments: tuple[Segment, ...], page: Page, attachments: Attachments, warn: Warn) -> list[Segment]:
    fitted, resources = [], b""
    extension = b"".join(segment.body for segment in segments if segment.body.startswith(_EXTENDED_XMP))
    has_moved = page.is_cropped or page.metadata.turn != 1
    for segment in segments:
        if segment.body.startswith(_PHOTOSHOP):
            resources += segment.body.removeprefix(_PHOTOSHOP)
        elif has_moved and segment.body.startswith(_EXTENDED_XMP) and xmp.holds_pictures(extension):
            warn("the extended XMP holds a picture or depth map that does not fit the result, and was left out")
        elif page.is_cropped and START in segment.body:
            warn(f"the picture in JPEG's {segment.name} could show what was cropped away, and was left out")
        elif attachments.has_gain_map or not segment.body.startswith(_ISO_GAIN_MAP):
            fitted.append(segment)
    resources, room = with_photoshop_thumbnail(resources, page), _LARGEST_BODY - len(_PHOTOSHOP)
    return fitted + [Segment(_APP13, _PHOTOSHOP + resources[at : at + room]) for at in range(0, len(resources), room)]


def _small_enough(exif: bytes, warn: Warn) -> bytes | None:
    if len(exif) <= LARGEST_IN_JPEG:
        return exif
    if len(smaller := Exif(exif).without_maker_note()) <= LARGEST_IN_JPEG:
        warn("EXIF of over 64 kB could be kept in JPEG only without its maker note and thumbnail")
        return smaller
    warn("EXIF of over 64 kB could not be kept in JPEG")
    return None


def _with_segments(encoded: bytes, segments: list[Segment], attachments: Attachments) -> bytes:
    """They follow the encoder's own, since some readers take the first APP1 after the EXIF for the XMP."""
    last = scan(encoded)[0][-1]
    split = last.offset + len(last.body)
    head = encoded[:split] + b"".join(map(bytes, segments))
    if draft := attachments.index_body():
        size = len(head) + len(bytes(Segment(_APP2, draft))) + len(encoded) - split
        head += bytes(Segment(_APP2, attachments.index_body(size, len(head) + 4 + len(INDEX_LABEL))))
    return head + encoded[split:]
