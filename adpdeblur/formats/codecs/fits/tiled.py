"""FITS whose image is compressed in tiles, as fpack does it: `.fits.fz`."""

from dataclasses import replace
from typing import BinaryIO

from adpdeblur.formats.codecs import fits
from adpdeblur.formats.picture import Page, Picture


def read(file: BinaryIO, limit: int) -> Picture:
    """The compression goes with the suffix, so a result that is called `.fits` has none."""
    picture = fits.read(file, limit)
    pages = [
        replace(page, metadata=replace(page.metadata, native=replace(page.metadata.native, is_tiled=False)))
        for page in picture.pages
    ]
    return replace(picture, pages=pages)


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    return fits.write(pages, file, tiled=True)
