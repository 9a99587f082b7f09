"""BMP."""

from typing import BinaryIO

from adpdeblur.formats.codecs import pillow
from adpdeblur.formats.picture import Page, Picture


def read(file: BinaryIO, limit: int) -> Picture:
    with pillow.opened(file, limit) as image:
        warnings = []
        if image.mode in ("P", "1"):
            warnings.append("the palette cannot hold a restored picture, so it was widened to 8 bits a channel")
        return Picture([pillow.to_page(image, warnings)], "bmp", warnings)


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    pillow.to_image(pages[0]).save(file, "BMP", dpi=pages[0].metadata.dpi or (96, 96))
    return []
