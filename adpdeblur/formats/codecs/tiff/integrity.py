"""Finding damage before tifffile does. It follows a loop of pages for ever, and fills what is missing with zeros."""

import logging
import math
import re
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np
import tifffile

from adpdeblur.formats.errors import Damaged, check_page_count
from adpdeblur.formats.metadata.directories import Dialect, Directory, Entry
from adpdeblur.formats.streams import read_at, size_of

_SHARED_BYTES = 1 << 28  # pages may share a value, such as a colour profile, and each gets its own copy
_JPEG_FRAME = re.compile(rb"\xff[\xc0-\xc3]\0[\x0b\x0e\x11\x14].(..)(..)", re.DOTALL)
_TOO_SHORT = "a page holds too few pixels for its size"
_LARGEST_TILE = 4096 * 4096  # pixels, where it is far larger than its page


def directories_of(stream: BinaryIO) -> tuple[Dialect, dict[int, Directory]]:
    """Those of the pages, by their offsets."""
    head, size = read_at(stream, 0, 16), size_of(stream)
    dialect = Dialect("<" if head.startswith(b"II") else ">", b"+" in head[2:4])
    offset = int.from_bytes(head[8:16] if dialect.is_big else head[4:8], "little" if dialect.order == "<" else "big")
    directories: dict[int, Directory] = {}
    rows = values = 0
    while offset:
        if offset in directories:
            raise Damaged("its pages form a loop")
        directory = directories[offset] = dialect.read(stream, offset)
        if not directory.link:
            raise Damaged(f"page {len(directories)} lies outside the file")
        rows += directory.link - offset
        values += sum(len(entry.value) + 12 for entry in _with_children(directory.entries))
        if rows > size or values > size + _SHARED_BYTES:
            raise Damaged("its pages overlap")
        check_page_count(len(directories))
        offset = directory.following
    return dialect, directories


def _with_children(entries: Iterable[Entry]) -> Iterator[Entry]:
    for entry in entries:
        yield entry
        yield from _with_children(entry.children or ())


def check_segments(page: tifffile.TiffPage) -> None:
    """The strips or tiles must cover the page."""
    noun, needed = "tiles" if page.is_tiled else "strips", math.prod(page.chunked)
    segments = list(zip(page.dataoffsets, page.databytecounts, strict=False))[:needed]
    if len(segments) < needed:
        raise Damaged(f"a page has {len(segments)} of its {needed} {noun}")
    if any(start + size > page.parent.filehandle.size for start, size in segments):
        raise Damaged(f"a page's {noun} reach past the end of the file")
    claimed = [page.tilewidth * page.tilelength * page.tiledepth, *_jpeg_sizes(page, segments)]
    if max(claimed) > max(_LARGEST_TILE, 4 * page.imagewidth * page.imagelength):
        raise Damaged(f"its {noun} are far larger than the picture")
    # Old programs leave the length of a single strip at 0.
    if page.is_contiguous and 0 < sum(size for _, size in segments) < page.nbytes:
        raise Damaged(_TOO_SHORT)


def empty_places(page: tifffile.TiffPage) -> np.ndarray | None:
    """H×W×1, true in the strips or tiles that hold no data. Under a no-data value, tifffile fills them with that."""
    is_empty = [not (start and size) for start, size in zip(page.dataoffsets, page.databytecounts, strict=False)]
    if page.is_contiguous or "GDAL_NODATA" in page.tags or not any(is_empty):
        return None
    height, width = page.imagelength, page.imagewidth
    down, across = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, width)
    rows, columns = np.arange(height) // down, np.arange(width) // across
    # Planar samples each have their own.
    planes = np.reshape(is_empty[: math.prod(page.chunked)], (-1, rows[-1] + 1, columns[-1] + 1))
    grid = planes.max(0)
    return grid[np.ix_(rows, columns)][..., None] if grid.any() else None


def _jpeg_sizes(page: tifffile.TiffPage, segments: list[tuple[int, int]]) -> Iterator[int]:
    """libjpeg fills whatever size a segment's own header states."""
    for start, size in segments if page.compression == tifffile.COMPRESSION.JPEG else ():
        page.parent.filehandle.seek(start)
        if frame := _JPEG_FRAME.search(page.parent.filehandle.read(min(size, 4096))):
            yield int.from_bytes(frame[1]) * int.from_bytes(frame[2])


def decoded(page: tifffile.TiffPage) -> np.ndarray:
    """Newer releases of tifffile pad a strip that ends early, and only log that."""
    remarks: list[logging.LogRecord] = []
    filters = logging.getLogger("tifffile").filters
    filters.insert(0, remarks.append)  # type: ignore[arg-type]
    try:
        samples = page.asarray()
    finally:
        filters.remove(remarks.append)  # type: ignore[arg-type]
    if any(remark.levelno >= logging.ERROR for remark in remarks):
        raise Damaged(_TOO_SHORT)
    return samples
