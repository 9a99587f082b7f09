"""Small pictures inside the metadata. The old ones are blurred, and show what a crop removed."""

import io
import re
import struct
from typing import Any

import numpy as np

from adpdeblur.formats.picture import Page
from adpdeblur.formats.samples import full_scale, on_white

THUMBNAIL_SIDE = 160
# Photoshop's resources 1033 and 1036, without a name, up to their length.
_PHOTOSHOP_THUMBNAIL = re.compile(rb"8BIM\x04[\x09\x0c]\0\0(?=....\0\0\0[\0\1])", re.DOTALL)


def preview(page: Page, longest_side: int = THUMBNAIL_SIDE) -> bytes:
    """A JPEG of the page."""
    return _preview(page, longest_side)[0]


def with_photoshop_thumbnail(resources: bytes, page: Page) -> bytes:
    """Photoshop's image resources, with a thumbnail of this page if they had one."""
    for match in reversed(list(_PHOTOSHOP_THUMBNAIL.finditer(resources))):
        length = int.from_bytes(resources[match.end() : match.end() + 4])
        jpeg, (width, height) = _preview(page, THUMBNAIL_SIDE)
        row_bytes = (3 * width + 3) // 4 * 4
        body = struct.pack(">6I2H", 1, width, height, row_bytes, row_bytes * height, len(jpeg), 24, 1) + jpeg
        renewed = b"8BIM\x04\x0c\0\0" + len(body).to_bytes(4) + body + bytes(len(body) % 2)
        resources = resources[: match.start()] + renewed + resources[match.end() + 4 + length + length % 2 :]
    return resources


def _preview(page: Page, longest_side: int) -> tuple[bytes, tuple[int, int]]:
    image, file = shrunk(page, longest_side), io.BytesIO()
    image.save(file, "JPEG", quality=80)
    return file.getvalue(), image.size


def shrunk(page: Page, longest_side: int) -> Any:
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
