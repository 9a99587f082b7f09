"""JPEG, written at high quality and without chroma subsampling, which would blur again what was restored."""

import io
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO

import numpy as np

from adpdeblur.formats.codecs import pillow
from adpdeblur.formats.codecs.jpeg.attachments import INDEX_LABEL, Attachments
from adpdeblur.formats.codecs.jpeg.segments import COMMENT, START, Segment, scan
from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata import xmp
from adpdeblur.formats.metadata.exif import LARGEST_IN_JPEG, Exif
from adpdeblur.formats.metadata.orientation import turned
from adpdeblur.formats.picture import Page, Picture
from adpdeblur.formats.streams import read_at

QUALITY = 95
_APP2, _APP11, _APP13 = 0xE2, 0xEB, 0xED
_FEWEST_LOST_BLOCKS = 4  # a shorter run of flat mid-grey can be chance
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
        source, resources = _source(read_at(file, 0), image.info.get("xmp", b""), warnings.append)
        page = pillow.to_page(image, warnings)
        if (lost := _lost_tail(image)) is not None:
            page = replace(page, gaps=turned(lost[..., None], page.metadata.turn))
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
    segments, end = scan(data)
    index = next((segment for segment in segments if segment.body.startswith(INDEX_LABEL)), None)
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


def _fitted_segments(segments: tuple[Segment, ...], page: Page, attachments: Attachments, warn: Warn) -> list[Segment]:
    fitted = []
    extension = b"".join(segment.body for segment in segments if segment.body.startswith(_EXTENDED_XMP))
    for segment in segments:
        if page.is_cropped and segment.body.startswith(_EXTENDED_XMP) and xmp.holds_pictures(extension):
            warn("the extended XMP holds a picture or depth map that does not fit the crop, and was left out")
        elif page.is_cropped and START in segment.body:
            warn(f"the picture in JPEG's {segment.name} could show what was cropped away, and was left out")
        elif attachments.has_gain_map or not segment.body.startswith(_ISO_GAIN_MAP):
            fitted.append(segment)
    if page.metadata.comment:
        fitted.append(Segment(COMMENT, page.metadata.comment[:_LARGEST_BODY]))
    resources, room = page.metadata.photoshop or b"", _LARGEST_BODY - len(_PHOTOSHOP)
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
