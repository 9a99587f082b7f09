"""WebP. It is written lossless, unless the source was a lossy WebP."""

import struct
from typing import Any, BinaryIO

from adpdeblur.formats.codecs import pillow
from adpdeblur.formats.picture import Page, Picture

_LOSSY = "lossy"


def read(file: BinaryIO, limit: int) -> Picture:
    is_lossy = _is_lossy(file)
    with pillow.opened(file, limit) as image:
        warnings = pillow.first_frame_warning(image)
        page = pillow.to_page(image, warnings, _LOSSY if is_lossy else None)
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


def _is_lossy(file: BinaryIO) -> bool:
    file.seek(12)
    while len(header := file.read(8)) == 8:
        kind, length = struct.unpack("<4sI", header)
        if kind == b"VP8 ":
            return True
        file.seek(length + length % 2, 1)
    return False
