"""FITS inside gzip: `.fits.gz`."""

import gzip
from typing import BinaryIO, cast

from adpdeblur.formats.codecs import fits
from adpdeblur.formats.errors import LARGEST_STREAM_BYTES
from adpdeblur.formats.picture import Page, Picture
from adpdeblur.formats.streams import in_memory

_BYTES_PER_PIXEL, _HEADER_BYTES = 32, 1 << 24  # ample for three planes of doubles


def read(file: BinaryIO, limit: int) -> Picture:
    with gzip.GzipFile(fileobj=file, mode="rb") as unpacked:
        content = in_memory(unpacked, min(LARGEST_STREAM_BYTES, _BYTES_PER_PIXEL * limit + _HEADER_BYTES))
    return fits.read(content, limit)


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed:
        return fits.write(pages, cast(BinaryIO, packed))
