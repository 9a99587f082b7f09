"""WebP. It is written lossless, unless the source was a lossy WebP."""

import struct
from typing import Any, BinaryIO

from adpdeblur.formats.codecs import pillow
from adpdeblur.formats.picture import Page, Picture
from adpdeblur.formats.streams import read_at

_LOSSY = "lossy"
_KNOWN_CHUNKS = {b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP "}


def read(file: BinaryIO, limit: int) -> Picture:
    kinds = _chunk_kinds(file)
    with pillow.opened(file, limit) as image:
        warnings = pillow.first_frame_warning(image)
        page = pillow.to_page(image, warnings, _LOSSY if b"VP8 " in kinds else None)
    if unknown := [kind.decode("ascii", "replace") for kind in kinds if kind not in _KNOWN_CHUNKS]:
        warnings.append(f"WebP's chunks ({', '.join(unknown)}) could not be kept")
    return Picture([page], "webp", warnings)


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    page, warnings = pages[0], []
    metadata, icc = page.metadata, page.metadata.icc
    if icc and page.pixels.shape[2] == 1:
        icc, warnings = None, ["the grey ICC profile could not be kept in WebP, which is always RGB"]
    # When lossless, `quality` is the effort spent.
    options: dict[str, Any] = {"quality": 95} if metadata.native == _LOSSY else {"lossless": True, "quality": 20}
    pillow.to_image(page).save(
        file,
        "WEBP",
        method=2,
        exact=True,
        icc_profile=icc,
        exif=metadata.exif or b"",
        xmp=metadata.xmp or b"",
        **options,
    )
    return warnings


def _chunk_kinds(file: BinaryIO) -> list[bytes]:
    kinds, end = [], 8 + int.from_bytes(read_at(file, 4, 8)[:4], "little")
    while file.tell() < end and len(header := file.read(8)) == 8:
        kind, length = struct.unpack("<4sI", header)
        kinds.append(kind)
        file.seek(length + length % 2, 1)
    return kinds
