"""BMP."""

from typing import BinaryIO

from adpdeblur.formats.codecs import pillow
from adpdeblur.formats.picture import Page, Picture

_V5_HEADER_BYTES = 124


def read(file: BinaryIO, limit: int) -> Picture:
    head = file.read(74)
    has_profile = head[14:15] == bytes([_V5_HEADER_BYTES]) and head[70:] in (b"DEBM", b"KNIL")  # embedded or linked
    warnings = ["the ICC profile could not be kept"] if has_profile else []
    with pillow.opened(file, limit) as image:
        if image.mode in ("P", "1"):
            warnings.append("the palette cannot hold a restored picture, so it was widened")
        return Picture([pillow.to_page(image, warnings)], "bmp", warnings)


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    pillow.to_image(pages[0]).save(file, "BMP", dpi=pages[0].metadata.dpi or (96, 96))
    return []
