"""Rewriting EXIF, XMP and Photoshop's resources so that they are true of the pixels that are written."""

import re
from dataclasses import replace

import numpy as np

from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata import regions, xmp
from adpdeblur.formats.metadata.exif import RESOLUTION_TAGS, Exif, with_orientation
from adpdeblur.formats.metadata.maker_note import MAKER_NOTE
from adpdeblur.formats.metadata.previews import preview, with_photoshop_thumbnail
from adpdeblur.formats.picture import Metadata, Page

_SIZE_TAGS = [(256, 257), (40962, 40963)]
_SUBJECT_TAGS = (37396, 41492)  # its area and its location: x and y, and perhaps a size
_XMP_SIZES = [("tiff:ImageWidth", "tiff:ImageLength"), ("exif:PixelXDimension", "exif:PixelYDimension")]
_PANORAMA_CORNER = ("GPano:CroppedAreaLeftPixels", "GPano:CroppedAreaTopPixels")
_PANORAMA_SIZE = ("GPano:CroppedAreaImageWidthPixels", "GPano:CroppedAreaImageHeightPixels")
_EMBEDDED_JPEG = re.compile(rb"\xff\xd8\xff[\xc4\xdb\xe0\xe1].*\xff\xd9", re.DOTALL)


def renewed(page: Page, keeps_attachments: bool, warn: Warn) -> Metadata:
    """`keeps_attachments` leaves the claims of a video or a gain map to the codec, which writes them."""
    metadata = page.metadata
    if metadata.exif:
        metadata = replace(metadata, exif=_renewed_exif(Exif(metadata.exif), page, warn))
    if metadata.xmp:
        packet = metadata.xmp if keeps_attachments else xmp.without(metadata.xmp, xmp.ATTACHMENTS)
        metadata = replace(metadata, xmp=renewed_xmp(packet, page, warn))
    if metadata.photoshop:
        metadata = replace(metadata, photoshop=with_photoshop_thumbnail(metadata.photoshop, page))
    return metadata


def stating_orientation(metadata: Metadata, orientation: int, warn: Warn) -> Metadata:
    packet = metadata.xmp and xmp.with_numbers(metadata.xmp, {"tiff:Orientation": orientation})
    return replace(metadata, exif=with_orientation(metadata.exif, orientation, warn), xmp=packet)


def _has_moved(page: Page) -> bool:
    return page.is_cropped or page.metadata.turn != 1


def _renewed_exif(exif: Exif, page: Page, warn: Warn) -> bytes:
    for codes in _SIZE_TAGS:
        for code, side in zip(codes, page.size, strict=True):
            exif.set(code, [side])
    across, down = map(exif.entry, RESOLUTION_TAGS[:2])
    if across and down and page.metadata.turn >= 5:
        exif.overwrite(across, down.value)
        exif.overwrite(down, across.value)
    if _has_moved(page):
        _move_subject(exif, page)
    if page.is_cropped and (note := exif.entry(MAKER_NOTE)) and _EMBEDDED_JPEG.search(note.value):
        exif.overwrite(note, _EMBEDDED_JPEG.sub(lambda match: bytes(len(match[0])), note.value))
        warn("the preview in the EXIF maker note showed what was cropped away, and was erased")
    if exif.has_thumbnail and not exif.replace_thumbnail(preview(page)):
        warn("the EXIF thumbnail was left out, as there is no room for a new one")
    return bytes(exif)


def _move_subject(exif: Exif, page: Page) -> None:
    """The mark of a subject that was cropped away is cleared."""
    for code in _SUBJECT_TAGS:
        if len(place := exif.get(code)) >= 2:
            middle = regions.Placement(page).point(np.add(place[:2], 0.5))  # of that pixel
            size = place[2:][::-1] if page.metadata.turn >= 5 else place[2:]
            is_inside = (middle > 0).all() and (middle < page.size).all()
            exif.set(code, [*middle.astype(int).tolist(), *size] if is_inside else [0] * len(place))


def renewed_xmp(packet: bytes, page: Page, warn: Warn) -> bytes:
    if (bare := xmp.without(packet, xmp.THUMBNAILS)) != packet:
        warn("the thumbnail in the XMP showed the input, and was left out")
    if _has_moved(page):
        bare = regions.moved(bare, regions.Placement(page))
    numbers = {name: side for names in _XMP_SIZES for name, side in zip(names, page.size, strict=True)}
    if page.is_cropped:
        numbers |= dict(zip(_PANORAMA_SIZE, page.size, strict=True))
        for name, shift in zip(_PANORAMA_CORNER, page.corner, strict=True):
            numbers[name] = (xmp.number(bare, name) or 0) + shift
    return xmp.with_numbers(bare, numbers)
