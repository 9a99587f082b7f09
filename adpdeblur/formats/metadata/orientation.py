"""Turning a page upright, with the metadata that depends on it."""

from dataclasses import replace

import numpy as np

from adpdeblur.formats.metadata import xmp
from adpdeblur.formats.metadata.exif import ORIENTATION, RESOLUTION_TAGS, SUBJECT_TAGS, Exif
from adpdeblur.formats.picture import Page

_UPSIDE_DOWN, _MIRRORED = (3, 4, 7, 8), (2, 3, 6, 7)  # after the axes are swapped, from 5 on


def upright(page: Page, orientation: int | None = None) -> Page:
    """The page as a viewer shows it, with metadata that says so. `orientation` overrides the page's own EXIF."""
    metadata = page.metadata
    exif = Exif(metadata.exif or b"")
    tagged = (exif.get(ORIENTATION) or [1])[0] or 1
    orientation = orientation or tagged
    if 2 <= orientation <= 8:
        alpha = None if page.alpha is None else turned(page.alpha[..., None], orientation)[..., 0]
        page = replace(page, pixels=turned(page.pixels, orientation), alpha=alpha)
        metadata = replace(metadata, turn=orientation)
        if metadata.dpi and orientation >= 5:
            metadata = replace(metadata, dpi=metadata.dpi[::-1])
    if metadata.exif and (tagged, orientation) != (1, 1):
        _turn_tags(exif, orientation if orientation != 1 else tagged, *page.size)
        metadata = replace(metadata, exif=bytes(exif))
    if metadata.xmp and (tagged, orientation) != (1, 1):
        metadata = replace(metadata, xmp=xmp.with_numbers(metadata.xmp, {"tiff:Orientation": 1}))
    return replace(page, metadata=metadata)


def turned(pixels: np.ndarray, orientation: int) -> np.ndarray:
    # Moving a pixel as one item is twice as fast as moving its channels.
    items = np.ascontiguousarray(pixels).view(f"V{pixels.shape[2] * pixels.itemsize}")
    if orientation >= 5:
        items = items.swapaxes(0, 1)
    down, across = (-1 if orientation in flipped else 1 for flipped in (_UPSIDE_DOWN, _MIRRORED))
    return items[::down, ::across].copy().view(pixels.dtype)


def _turn_tags(exif: Exif, orientation: int, width: int, height: int) -> None:
    exif.set(ORIENTATION, [1])
    across, down = map(exif.entry, RESOLUTION_TAGS[:2])
    if across and down and orientation >= 5:
        exif.overwrite(across, down.value)
        exif.overwrite(down, across.value)
    for code in SUBJECT_TAGS:
        if len(place := exif.get(code)) >= 2:
            x, y, *size = place
            if orientation >= 5:
                x, y, size = y, x, size[::-1]
            x = width - 1 - x if orientation in _MIRRORED else x
            y = height - 1 - y if orientation in _UPSIDE_DOWN else y
            exif.set(code, [x, y, *size])
