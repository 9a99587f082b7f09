"""Rewriting EXIF, XMP and Photoshop's resources so that they are true of the pixels that are written."""

import io
import re
import struct
from dataclasses import replace
from typing import Any

import numpy as np

from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata import regions, xmp
from adpdeblur.formats.metadata.exif import MAKER_NOTE, RESOLUTION_TAGS, Exif, with_orientation
from adpdeblur.formats.picture import Metadata, Page
from adpdeblur.formats.samples import full_scale, on_white

_SIZE_TAGS = [(256, 257), (40962, 40963)]
_SUBJECT_TAGS = (37396, 41492)  # its area and its location: x and y, and perhaps a size
_XMP_SIZES = [("tiff:ImageWidth", "tiff:ImageLength"), ("exif:PixelXDimension", "exif:PixelYDimension")]
_PANORAMA_CORNER = ("GPano:CroppedAreaLeftPixels", "GPano:CroppedAreaTopPixels")
_PANORAMA_SIZE = ("GPano:CroppedAreaImageWidthPixels", "GPano:CroppedAreaImageHeightPixels")
_EMBEDDED_JPEG = re.compile(rb"\xff\xd8\xff[\xc4\xdb\xe0\xe1].*\xff\xd9", re.DOTALL)

_THUMBNAIL_SIDE = 160
# Photoshop's resources 1033 and 1036, without a name, up to their length.
_PHOTOSHOP_THUMBNAIL = re.compile(rb"8BIM\x04[\x09\x0c]\0\0(?=....\0\0\0[\0\1])", re.DOTALL)


def renew_metadata(page: Page, keeps_attachments: bool, warn: Warn) -> Metadata:
    """`keeps_attachments` leaves the claims of a video or a gain map to the codec, which writes them."""
    metadata = page.metadata
    if metadata.exif:
        metadata = replace(metadata, exif=_renew_exif(Exif(metadata.exif), page, warn))
    if metadata.xmp:
        packet = metadata.xmp if keeps_attachments else xmp.without(metadata.xmp, xmp.ATTACHMENTS)
        metadata = replace(metadata, xmp=renew_xmp(packet, page, warn))
    if metadata.photoshop:
        metadata = replace(metadata, photoshop=with_photoshop_thumbnail(metadata.photoshop, page))
    return metadata


def state_orientation(metadata: Metadata, orientation: int, warn: Warn) -> Metadata:
    packet = metadata.xmp and xmp.with_numbers(metadata.xmp, {"tiff:Orientation": orientation})
    return replace(metadata, exif=with_orientation(metadata.exif, orientation, warn), xmp=packet)


def _has_moved(page: Page) -> bool:
    return page.is_cropped or page.metadata.turn != 1


def _renew_exif(exif: Exif, page: Page, warn: Warn) -> bytes:
    for codes in _SIZE_TAGS:
        for code, side in zip(codes, page.size, strict=True):
            exif.set(code, [side])
    across, down = map(exif.entry, RESOLUTION_TAGS[:2])
    if across and down and page.metadata.turn >= 5:
        exif.overwrite(across, down.value)
        exif.overwrite(down, across.value)
    if _has_moved(page):
        _move_subject(exif, page)
    note = exif.entry(MAKER_NOTE)
    if page.is_cropped and note and _EMBEDDED_JPEG.search(note.value):
        exif.overwrite(note, _EMBEDDED_JPEG.sub(lambda match: bytes(len(match[0])), note.value))
        warn("the preview in the EXIF maker note showed what was cropped away, and was erased")
    if exif.has_thumbnail and not exif.replace_thumbnail(preview(page)):
        warn("the EXIF thumbnail was left out, as there is no room for a new one")
    return bytes(exif)


def _move_subject(exif: Exif, page: Page) -> None:
    """The mark of a subject that was cropped away is cleared."""
    for code in _SUBJECT_TAGS:
        place = exif.get(code)
        if len(place) >= 2:
            middle = regions.Placement(page).point(np.add(place[:2], 0.5))  # of that pixel
            size = place[2:][::-1] if page.metadata.turn >= 5 else place[2:]
            is_inside = (middle > 0).all() and (middle < page.size).all()
            exif.set(code, [*middle.astype(int).tolist(), *size] if is_inside else [0] * len(place))


def renew_xmp(packet: bytes, page: Page, warn: Warn) -> bytes:
    bare = xmp.without(packet, xmp.THUMBNAILS)
    if bare != packet:
        warn("the thumbnail in the XMP showed the input, and was left out")
    if _has_moved(page):
        bare = regions.move_all(bare, regions.Placement(page))
    numbers = {name: side for names in _XMP_SIZES for name, side in zip(names, page.size, strict=True)}
    if page.is_cropped:
        numbers |= dict(zip(_PANORAMA_SIZE, page.size, strict=True))
        for name, shift in zip(_PANORAMA_CORNER, page.corner, strict=True):
            numbers[name] = (xmp.number(bare, name) or 0) + shift
    return xmp.with_numbers(bare, numbers)


# Previews. The old ones are blurred, and show what a crop removed


def preview(page: Page, longest_side: int = _THUMBNAIL_SIDE) -> bytes:
    """A JPEG of the page."""
    return _preview(page, longest_side)[0]


def with_photoshop_thumbnail(resources: bytes, page: Page) -> bytes:
    """Photoshop's image resources, with a thumbnail of this page if they had one."""
    for match in reversed(list(_PHOTOSHOP_THUMBNAIL.finditer(resources))):
        length = int.from_bytes(resources[match.end() : match.end() + 4])
        jpeg, (width, height) = _preview(page, _THUMBNAIL_SIDE)
        row_bytes = (3 * width + 3) // 4 * 4
        body = struct.pack(">6I2H", 1, width, height, row_bytes, row_bytes * height, len(jpeg), 24, 1) + jpeg
        renewed = b"8BIM\x04\x0c\0\0" + len(body).to_bytes(4) + body + bytes(len(body) % 2)
        resources = resources[: match.start()] + renewed + resources[match.end() + 4 + length + length % 2 :]
    return resources


def _preview(page: Page, longest_side: int) -> tuple[bytes, tuple[int, int]]:
    image, file = shrink(page, longest_side), io.BytesIO()
    image.save(file, "JPEG", quality=80)
    return file.getvalue(), image.size


def shrink(page: Page, longest_side: int) -> Any:
    """As one of Pillow's images, in 8-bit RGB."""
    from PIL import Image

    step = max(1, max(page.size) // (3 * longest_side))
    pixels = page.pixels[::step, ::step, : 3 if page.pixels.shape[2] >= 3 else 1]
    white = full_scale(pixels.dtype)
    if page.alpha is not None:
        pixels = on_white(pixels, page.alpha[::step, ::step, None])
    if pixels.dtype != np.uint8:
        pixels = np.nan_to_num(pixels * (255 / white)).clip(0, 255).round().astype(np.uint8)
    image = Image.fromarray(pixels if pixels.shape[2] == 3 else pixels[..., 0])
    image.thumbnail((longest_side, longest_side))
    return image.convert("RGB")
