"""Rewriting EXIF and XMP so that they are true of the pixels that are written."""

import re
from dataclasses import replace

from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata import xmp
from adpdeblur.formats.metadata.exif import SUBJECT_TAGS, Exif
from adpdeblur.formats.metadata.maker_note import MAKER_NOTE
from adpdeblur.formats.metadata.previews import preview
from adpdeblur.formats.picture import Metadata, Page

_SIZE_TAGS = [(256, 257), (40962, 40963)]
_XMP_SIZES = [("tiff:ImageWidth", "tiff:ImageLength"), ("exif:PixelXDimension", "exif:PixelYDimension")]
_PANORAMA_CORNER = ("GPano:CroppedAreaLeftPixels", "GPano:CroppedAreaTopPixels")
_PANORAMA_SIZE = ("GPano:CroppedAreaImageWidthPixels", "GPano:CroppedAreaImageHeightPixels")
_REGIONS = re.compile(rb"mwg-rs:Regions|MP:RegionInfo|Iptc4xmpExt:ImageRegion")
_EMBEDDED_JPEG = re.compile(rb"\xff\xd8\xff[\xc4\xdb\xe0\xe1].*\xff\xd9", re.DOTALL)


def renewed(page: Page, keeps_attachments: bool, warn: Warn) -> Metadata:
    """`keeps_attachments` leaves the claims of a video or a gain map to the codec, which writes them."""
    metadata = page.metadata
    if metadata.exif:
        metadata = replace(metadata, exif=_renewed_exif(Exif(metadata.exif), page, warn))
    if metadata.xmp:
        packet = metadata.xmp if keeps_attachments else xmp.without(metadata.xmp, xmp.ATTACHMENTS)
        metadata = replace(metadata, xmp=_renewed_xmp(packet, page, warn))
    return metadata


def _renewed_exif(exif: Exif, page: Page, warn: Warn) -> bytes:
    for codes in _SIZE_TAGS:
        for code, side in zip(codes, page.size, strict=True):
            exif.set(code, [side])
    if page.is_cropped:
        _crop_exif(exif, page, warn)
    if exif.has_thumbnail and not exif.replace_thumbnail(preview(page)):
        warn("the EXIF thumbnail was left out, as there is no room for a new one")
    return bytes(exif)


def _crop_exif(exif: Exif, page: Page, warn: Warn) -> None:
    for code in SUBJECT_TAGS:
        if len(place := exif.get(code)) >= 2:
            x, y = place[0] - page.corner[0], place[1] - page.corner[1]
            is_inside = 0 <= x < page.size[0] and 0 <= y < page.size[1]
            exif.set(code, [x, y, *place[2:]] if is_inside else [0] * len(place))
            if not is_inside:
                warn("the subject that EXIF marks lies outside the crop, so the mark was cleared")
    if (note := exif.entry(MAKER_NOTE)) and _EMBEDDED_JPEG.search(note.value):
        exif.overwrite(note, _EMBEDDED_JPEG.sub(lambda match: bytes(len(match[0])), note.value))
        warn("the preview in the EXIF maker note showed what was cropped away, and was erased")


def _renewed_xmp(packet: bytes, page: Page, warn: Warn) -> bytes:
    if (bare := xmp.without(packet, xmp.THUMBNAILS)) != packet:
        warn("the thumbnail in the XMP showed the input, and was left out")
    if (page.is_cropped or page.metadata.turn != 1) and _REGIONS.search(bare):
        warn("the face and region marks in the XMP still refer to the input, before it was turned or cropped")
    numbers = {name: side for names in _XMP_SIZES for name, side in zip(names, page.size, strict=True)}
    if page.is_cropped:
        numbers |= dict(zip(_PANORAMA_SIZE, page.size, strict=True))
        for name, shift in zip(_PANORAMA_CORNER, page.corner, strict=True):
            numbers[name] = (xmp.number(bare, name) or 0) + shift
    return xmp.with_numbers(bare, numbers)
