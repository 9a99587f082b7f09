"""EXIF orientation, and the few tags that must follow the pixels.

Tags are patched where they lie. Rebuilding the block would move the maker's notes, whose offsets are absolute.
"""

import re
import struct
from contextlib import suppress
from dataclasses import replace

import numpy as np

from adpdeblur.formats.picture import Page

ORIENTATION, EXIF_DIRECTORY, GPS_DIRECTORY = 274, 34665, 34853
_PIXEL_WIDTH, _PIXEL_HEIGHT = 40962, 40963
_SHORT, _LONG = 3, 4
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))[2-8]""")


def without_prefix(exif: bytes | None) -> bytes | None:
    return exif.removeprefix(b"Exif\0\0") if exif else None


def upright(page: Page, orientation: int | None = None) -> Page:
    """The page as a viewer shows it, with metadata that says so. `orientation` overrides the page's own EXIF."""
    metadata = page.metadata
    block = _Block(metadata.exif or b"")
    tagged = block.get(block.first, ORIENTATION) or 1
    orientation = orientation or tagged
    if tagged != 1:
        block.set(block.first, ORIENTATION, 1)
        block.unlink_thumbnail()  # it would be left lying on its side
        metadata = replace(metadata, exif=bytes(block.data))
    if metadata.xmp and (tagged, orientation) != (1, 1):
        metadata = replace(metadata, xmp=_XMP_ORIENTATION.sub(rb"\g<1>1", metadata.xmp))
    if not 2 <= orientation <= 8:
        return replace(page, metadata=metadata)
    if metadata.dpi and orientation >= 5:
        metadata = replace(metadata, dpi=metadata.dpi[::-1])
    alpha = None if page.alpha is None else _turned(page.alpha[..., None], orientation)[..., 0]
    return Page(_turned(page.pixels, orientation), alpha, metadata)


def with_size(exif: bytes, width: int, height: int) -> bytes:
    block = _Block(exif)
    directory = block.get(block.first, EXIF_DIRECTORY)
    block.set(directory, _PIXEL_WIDTH, width)
    block.set(directory, _PIXEL_HEIGHT, height)
    return bytes(block.data)


def _turned(pixels: np.ndarray, orientation: int) -> np.ndarray:
    # Moving a pixel as one item is twice as fast as moving its channels.
    items = np.ascontiguousarray(pixels).view(f"V{pixels.shape[2] * pixels.itemsize}")
    if orientation >= 5:
        items = items.swapaxes(0, 1)
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    return items[::down, ::across].copy().view(pixels.dtype)


class _Block:
    """Whole-number tags of an EXIF block. Damage reads as an absent tag, since it need not stop a restoration."""

    def __init__(self, exif: bytes) -> None:
        self.data = bytearray(exif)
        self.order = "<" if exif.startswith(b"II") else ">"
        self.first = self._unpack("I", 4)

    def get(self, directory: int, tag: int) -> int:
        field = self._field(directory, tag)
        return self._unpack(*field) if field else 0

    def set(self, directory: int, tag: int, value: int) -> None:
        if field := self._field(directory, tag):
            self._pack(*field, value)

    def unlink_thumbnail(self) -> None:
        self._pack("I", self.first + 2 + 12 * self._unpack("H", self.first), 0)

    def _field(self, directory: int, tag: int) -> tuple[str, int] | None:
        for index in range(self._unpack("H", directory) if directory else 0):
            entry = directory + 2 + 12 * index
            if self._unpack("H", entry) == tag and (kind := self._unpack("H", entry + 2)) in (_SHORT, _LONG):
                return "H" if kind == _SHORT else "I", entry + 8
        return None

    def _unpack(self, code: str, offset: int) -> int:
        try:
            return int(struct.unpack_from(self.order + code, self.data, offset)[0])
        except struct.error:
            return 0

    def _pack(self, code: str, offset: int, value: int) -> None:
        with suppress(struct.error):
            struct.pack_into(self.order + code, self.data, offset, value)
