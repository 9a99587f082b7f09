"""Reading a TIFF's pages, once they are known to be whole."""

import logging
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from adpdeblur.formats.codecs.tiff import descriptions, ome
from adpdeblur.formats.codecs.tiff.axes import Planes, scenes_of
from adpdeblur.formats.codecs.tiff.samples import to_page
from adpdeblur.formats.codecs.tiff.tags import NO_DATA, no_data_value, read_metadata
from adpdeblur.formats.errors import (
    Damaged,
    IsCameraRaw,
    Refusal,
    Warn,
    check_page_count,
    check_pixel_count,
    check_size,
)
from adpdeblur.formats.metadata.directories import Dialect, Directory, Entry
from adpdeblur.formats.metadata.exif import ORIENTATION
from adpdeblur.formats.metadata.orientation import turn_scenes, upright
from adpdeblur.formats.picture import Metadata, Page, Picture, with_gaps
from adpdeblur.formats.samples import full_scale
from adpdeblur.formats.streams import read_at, size_of

_METAMORPH_PLANES = 33629
# What acquisition programs put between the file's header and its first page: an offset, and the mark found there.
_PREAMBLES = {"Micro-Manager's summary and display settings": (8, 54773648), "ScanImage's header": (16, 117637889)}

_SHARED_BYTES = 1 << 28  # pages may share a value, such as a colour profile, and each gets its own copy
_JPEG_FRAME = re.compile(rb"\xff[\xc0-\xc3]\0[\x0b\x0e\x11\x14].(..)(..)", re.DOTALL)
_TOO_SHORT = "a page holds too few pixels for its size"
_LARGEST_TILE = 4096 * 4096  # pixels, where it is far larger than its page


def read(stream: BinaryIO, limit: int) -> Picture:
    warnings: list[str] = []
    warn = warnings.append
    dialect, directories = _directories_of(stream)
    stream.seek(0)
    with tifffile.TiffFile(stream, name="input.tif", is_scanimage=False) as file:
        every = [page.aspage() for page in file.pages]
        if _is_camera_raw(stream, every):
            raise IsCameraRaw
        if len(every) < len(directories) or 1 < len(every) < descriptions.imagej_count(every[0].description.encode()):
            raise Damaged("some of its pages are missing")
        main = [page for page in every if not (page.is_reduced or page.is_mask)] or every
        for page in main:
            check_size(page.imagewidth, page.imagelength, limit, min(page.size, 1))
        counts = [_plane_count(page, len(main)) for page in main]
        # Samples count too, so that a thousand bands cannot pass as one picture.
        sizes = (max(page.imagewidth * page.imagelength, page.size // 4) for page in main)
        check_pixel_count(sum(size * count for size, count in zip(sizes, counts, strict=True)), limit)
        check_page_count(sum(counts))
        mask = _mask_page(every, main)
        for page in main if mask is None else [*main, mask]:
            _check_segments(page)
        if len(main) + (mask is not None) < len(every) or any(page.subifds for page in main):
            warn("its previews, pyramid levels and their masks were left out")
        for name, (offset, mark) in _PREAMBLES.items():
            if read_at(stream, offset, 4) == mark.to_bytes(4, "little" if file.byteorder == "<" else "big"):
                warn(f"{name} could not be kept")
        pages: list[Page] = []
        planes: Planes = {}
        for page, count in zip(main, counts, strict=True):
            metadata = read_metadata(page, directories[page.offset], dialect, warn)
            planes[page.offset] = range(len(pages), len(pages) + count)
            if page is main[0]:
                first_source = metadata.native
                metadata = metadata if every[: len(main)] == main else _without_ome(metadata, warn)
            for plane in _planes(page, count):
                pages.append(
                    _with_masks_and_turn(to_page(page, plane, metadata, file.is_imagej, warn), page, mask, warn)
                )
                metadata = _for_further_planes(metadata)
        scenes = turn_scenes(scenes_of(stream, main[0], first_source, planes), pages[0].metadata.turn)
    return Picture(pages, "tif", list(dict.fromkeys(warnings))).with_metadata(scenes=scenes)


def _is_camera_raw(stream: BinaryIO, pages: list[tifffile.TiffPage]) -> bool:
    first = pages[0]
    below = [page.aspage() for page in first.pages or ()] if "Make" in first.tags else []
    is_canon = read_at(stream, 8, 3) == b"CR\2"
    sensor = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
    return first.is_dng or is_canon or any(page.photometric in sensor for page in [*pages, *below])


def _plane_count(page: tifffile.TiffPage, page_count: int) -> int:
    """MetaMorph, ImageJ and tifffile can give a whole stack the tags of one page."""
    description = page.description.encode()
    record = descriptions.shape_record(description)
    if record.get("truncated"):
        return max(1, math.prod(record["shape"]) // page.size)
    if page_count > 1:
        return 1
    planes = page.tags.get(_METAMORPH_PLANES)  # its single pictures have none
    return max(1, planes.count if planes else descriptions.imagej_count(description))


def _planes(page: tifffile.TiffPage, count: int) -> Iterator[np.ndarray]:
    if page.imagedepth > 1 or page.dtype is None or page.dtype.kind not in "biuf":
        raise Refusal("volumes and complex samples in TIFF are not read; save real values, one slice a page")
    if count == 1:
        yield _decode(page)
        return
    if not page.is_final:
        raise Refusal("this stack is compressed and lists only its first page; save it as OME-TIFF")
    if page.dataoffsets[0] + count * page.nbytes > page.parent.filehandle.size:
        raise EOFError
    stack = page.parent.filehandle.read_array(
        page.dtype.newbyteorder(page.parent.byteorder), count * page.size, page.dataoffsets[0]
    )
    yield from stack.reshape(count, *page.shape)


def _for_further_planes(metadata: Metadata) -> Metadata:
    entries = tuple(entry for entry in metadata.native.entries if entry.code in (ORIENTATION, NO_DATA))
    return replace(
        metadata,
        exif=None,
        xmp=None,
        photoshop=None,
        native=replace(metadata.native, entries=entries),
        native_name=None,
    )


def _without_ome(metadata: Metadata, warn: Warn) -> Metadata:
    entries = tuple(entry for entry in metadata.native.entries if not ome.describes(entry.value))
    if len(entries) < len(metadata.native.entries):
        warn("the OME metadata counts the previews among its pages, so only its axes, voxel and channels are kept")
    return replace(metadata, native=replace(metadata.native, entries=entries))


def _mask_page(every: list[tifffile.TiffPage], main: list[tifffile.TiffPage]) -> tifffile.TiffPage | None:
    """As GDAL stores which pixels of a single picture are valid."""
    size = (main[0].imagelength, main[0].imagewidth)
    masks = [page for page in every if page.is_mask and page.shape == size and page is not main[0]]
    is_usable = len(main) == 1 and not any(main[0].extrasamples) and main[0].photometric != PHOTOMETRIC.PALETTE
    return masks[0] if masks and is_usable else None


def _with_masks_and_turn(page: Page, stored: tifffile.TiffPage, mask: tifffile.TiffPage | None, warn: Warn) -> Page:
    source = page.metadata.native
    if mask is not None and page.alpha is None and source.palette is None:
        dtype = page.pixels.dtype
        alpha = _decode(mask).astype(bool).astype(dtype) * dtype.type(full_scale(dtype))
        page = replace(page, alpha=alpha, metadata=replace(page.metadata, native=replace(source, has_mask_page=True)))
    empty = _empty_places(stored)
    if empty is not None:
        warn(f"some of its {'tiles' if stored.is_tiled else 'strips'} are empty, and were ignored")
        page = replace(page, gaps=empty)
    page = upright(page, int(stored.tags.valueof(ORIENTATION, 1)))
    value = no_data_value(source.entries)
    if value is None:
        return page
    if source.palette is not None:
        return _with_index_gaps(page, value)
    if source.is_inverted and page.pixels.dtype.kind == "u":
        value = full_scale(page.pixels.dtype) - value
    return with_gaps(page, value)


def _with_index_gaps(page: Page, index: float) -> Page:
    """The pixels are left as they are, since the value is an index and they are colours."""
    colours = page.metadata.native.palette.colours
    if index not in range(len(colours)):
        return page
    return replace(page, gaps=(page.pixels == colours[int(index)]).all(2, keepdims=True))


# Damage. tifffile follows a loop of pages for ever, and fills what is missing with zeros


def _directories_of(stream: BinaryIO) -> tuple[Dialect, dict[int, Directory]]:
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


def _check_segments(page: tifffile.TiffPage) -> None:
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


def _empty_places(page: tifffile.TiffPage) -> np.ndarray | None:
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
        frame = _JPEG_FRAME.search(page.parent.filehandle.read(min(size, 4096)))
        if frame:
            yield int.from_bytes(frame[1]) * int.from_bytes(frame[2])


def _decode(page: tifffile.TiffPage) -> np.ndarray:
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
