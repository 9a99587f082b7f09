"""FITS, through the `fits` extra. The science images are restored, and the data of the other units are copied."""

import gzip
import io
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO, cast

import numpy as np

from adpdeblur import __version__
from adpdeblur.formats.codecs.fits.bayer import Mosaic
from adpdeblur.formats.codecs.fits.header import (
    BLOCK,
    Window,
    check_structure,
    crop_header,
    mend_cards,
    scene_of,
    to_physical,
    to_stored,
)
from adpdeblur.formats.codecs.fits.units import (
    Source,
    Unit,
    astropy,
    empty_primary,
    is_ancillary,
    relabel_as_inputs,
    science_images,
    stated_variance,
    uncertainty_of,
)
from adpdeblur.formats.errors import LARGEST_STREAM_BYTES, Refusal, Warn, check_size
from adpdeblur.formats.picture import Metadata, Page, Picture, with_gaps
from adpdeblur.formats.streams import in_memory, read_at

__all__ = ["read", "stated_variance", "write"]

_SCALING_KEYS = ("BSCALE", "BZERO", "BLANK")

_BYTES_PER_PIXEL, _HEADER_BYTES = 32, 1 << 24  # ample for three planes of doubles


# Reading


def read(file: BinaryIO, limit: int) -> Picture:
    fits, warnings = astropy(), list[str]()
    check_structure(file)
    with fits.open(file, memmap=False, do_not_scale_image_data=True) as read_units:
        headers = [mend_cards(unit.header, lambda _: None) for unit in read_units]
        shapes = [tuple(unit.shape) if unit.is_image and all(unit.shape) else () for unit in read_units]
        restored = science_images(headers, shapes)
        if not restored:
            raise Refusal("this FITS file holds no image; save a spectrum as .npy or CSV")
        images = [index for index, shape in enumerate(shapes) if len(shape) >= 2]
        for index in images:
            *leading, height, width = shapes[index]
            planes = 1 if math.prod(leading) == 3 else math.prod(leading)
            check_size(width, height, limit, planes * len(restored) if index in restored else planes)
        units = _read_units(file, read_units, headers, shapes, restored)
        pages, scenes = list[Page](), []
        for index in restored:
            own = _read_pages(file, read_units[index], units, index, warnings.append)
            source = own[0].metadata.native
            scene = scene_of(source.header, source.shape[:-2] if len(own) > 1 else ())
            scenes.append(replace(scene, pages=scene.pages + len(pages)))
            pages += own
    others = [units[at].name for at in images if at not in restored and not is_ancillary(headers[at])]
    if others:
        warnings.append(
            f"its further images ({', '.join(dict.fromkeys(others))}) are not marked as chips or exposures like the "
            "first, so they are copied as they are"
        )
    return Picture(pages, "fits", list(dict.fromkeys(warnings))).with_metadata(scenes=tuple(scenes))


def _read_units(
    file: BinaryIO, read_units: Any, headers: Sequence[Any], shapes: Sequence[tuple[int, ...]], restored: Sequence[int]
) -> tuple[Unit, ...]:
    units = []
    for index, unit in enumerate(read_units):
        place = unit.fileinfo()
        start, stop = place["hdrLoc"], place["datLoc"] + place["datSpan"]
        content = b"" if index in restored else read_at(file, start, stop - start).ljust(stop - start, b"\0")
        uncertainty = uncertainty_of(index, headers, shapes, restored)
        units.append(Unit(content, unit.name or f"number {index}", shapes[index], place["datSpan"] > 0, uncertainty))
    rest = read_at(file, stop)
    if rest:
        if rest.startswith(b"XTENSION"):
            raise EOFError
        units.append(Unit(rest, "the bytes after the last unit"))
    return tuple(units)


def _read_pages(file: BinaryIO, image: Any, units: tuple[Unit, ...], index: int, warn: Warn) -> list[Page]:
    """Of astropy's `image`, which is unit `index`."""
    header, place = mend_cards(image.header, warn), image.fileinfo()
    if not read_at(file, place["hdrLoc"], place["datLoc"] - place["hdrLoc"]).isascii():
        warn("FITS allows only ASCII, so other characters in the header became question marks")
    data, blank = to_physical(image.data, header)
    stack = data.reshape(-1, *data.shape[-2:])
    is_colour = data.shape[:-2] == (3,)
    mosaic = None if is_colour else Mosaic.of(header, stack[0], warn)
    source = Source(header, data.shape, units, index, isinstance(image, astropy().CompImageHDU), mosaic)
    name = "the FITS header and other units" if len(units) > 1 else "the FITS header"
    layers = [np.moveaxis(stack, 0, -1)] if is_colour else list(stack[..., None])
    return [_page(layer, blank, Metadata(native=source, native_name=name)) for layer in layers]


def _page(layer: np.ndarray, blank: int | None, metadata: Metadata) -> Page:
    source = metadata.native
    page = Page(layer, None, metadata)
    if blank is not None:
        page = with_gaps(page, blank)
    pixels, gaps = page.pixels, page.gaps
    if source.mosaic:
        pixels = source.mosaic.interpolated(pixels[..., 0])
        gaps = None if gaps is None else np.broadcast_to(gaps, pixels.shape)
    rows = slice(None, None, -1 if source.is_bottom_up else 1)
    return replace(page, pixels=np.ascontiguousarray(pixels[rows]), gaps=None if gaps is None else gaps[rows])


# Writing


def write(pages: list[Page], file: BinaryIO, tiled: bool = False) -> list[str]:
    warnings: list[str] = []
    first = pages[0].metadata
    source = first.native or Source(astropy().Header(), (), (Unit(b"", "PRIMARY"),))
    treatment = first.scenes[0].treatment if first.scenes else ""
    images = defaultdict(list)  # the pages of each unit
    for page in pages:
        images[(page.metadata.native or source).index].append(page)
    is_begun = False
    for index, unit in enumerate(source.units):
        if index in images:
            own = images[index][0].metadata.native or source
            is_tiled = tiled or own.is_tiled
            is_primary = not (is_begun or is_tiled)  # a compressed image can only be an extension
            content = _encode_image(images[index], own, treatment, is_primary, is_tiled, warnings.append)
        elif unit.content:
            content = _encode_other_unit(unit, pages[0], source, treatment, warnings.append)
        else:  # a merge of several images leaves one
            continue
        file.write(content if is_begun or content.startswith(b"SIMPLE") else empty_primary() + content)
        is_begun = True
    return warnings


def _encode_image(
    pages: list[Page], source: Source, treatment: str, is_primary: bool, tiled: bool, warn: Warn
) -> bytes:
    page = pages[0]
    window, header = _window(page, source), source.header.copy()
    data = _data(pages, source, window)
    if page.is_cropped and source.shape:
        crop_header(header, window, warn)
        if source.mosaic:
            rows_after = source.shape[-2] - window.rows.stop
            source.mosaic.move_pattern(header, window.rows.start, rows_after, window.columns.start)
    if treatment:
        _add_history(header, treatment)
        header.remove("ERRDATA", ignore_missing=True)  # ESO's pointer to the unit of errors
    _renew_range(header, data, page.metadata.no_data)
    stored = to_stored(data, page.metadata.no_data, header)
    repeated = _repeated_keys(header)
    if tiled and repeated:
        warn(f"only the first card of {', '.join(repeated)} could be kept in a compressed image")
    return _encode_unit(stored, header, is_primary, tiled)


def _encode_other_unit(unit: Unit, page: Page, source: Source, treatment: str, warn: Warn) -> bytes:
    """A unit that is not restored, kept true of `page`, which is."""
    if page.is_cropped:
        unit = replace(unit, content=_crop_unit(unit, source, _window(page, source), warn))
    if treatment and unit.uncertainty:
        return relabel_as_inputs(unit, warn).content
    if treatment and unit.is_primary and not unit.has_data:  # it speaks for the whole file
        with unit.opened() as read:
            header = mend_cards(read.header, warn)
        _add_history(header, treatment)
        return _encode_unit(None, header, is_primary=True, tiled=False)
    return unit.content


def _add_history(header: Any, treatment: str) -> None:
    header.add_history(f"The data were {treatment} by adpdeblur {__version__}.")
    header.add_history("Earlier cards on the PSF and the noise describe its input.")


def _window(page: Page, source: Source) -> Window:
    (left, top), (width, height) = page.corner, page.size
    first_row = (page.whole_size or page.size)[1] - top - height if source.is_bottom_up else top
    return Window(slice(left, left + width), slice(first_row, first_row + height))


def _data(pages: list[Page], source: Source, window: Window) -> np.ndarray:
    planes = [np.moveaxis(page.pixels[::-1] if source.is_bottom_up else page.pixels, -1, 0) for page in pages]
    if source.mosaic:
        planes = [source.mosaic.sampled(colour, window.rows.start, window.columns.start)[None] for colour in planes]
    data = np.stack(planes)
    leading = source.shape[:-2]
    if math.prod(leading) != math.prod(data.shape[:2]):
        leading = tuple(side for side in data.shape[:2] if side > 1)
    return np.ascontiguousarray(data.reshape(*leading, *data.shape[2:]))


def _repeated_keys(header: Any) -> list[str]:
    return [key for key, count in Counter(header.keys()).items() if count > 1 and key not in ("", "COMMENT", "HISTORY")]


def _renew_range(header: Any, data: np.ndarray, blank: float | None) -> None:
    for key, choose in [("DATAMIN", np.min), ("DATAMAX", np.max)]:
        if key in header:
            valid = data[np.isfinite(data) & (data != blank)]
            if valid.size:
                header[key] = choose(valid).item()


def _crop_unit(unit: Unit, source: Source, window: Window, warn: Warn) -> bytes:
    """Weights, masks and variances must stay aligned with the image. A bare header may hold its coordinates."""
    if unit.has_data and unit.shape[-2:] != source.shape[-2:]:
        warn(f"the FITS unit {unit.name} was copied as it is, and still refers to the whole image")
        return unit.content
    with unit.opened() as read:
        header = mend_cards(read.header, warn)
        crop_header(header, window, warn)
        if not unit.has_data and (header == read.header or not read.is_image):
            return unit.content
        data = np.ascontiguousarray(read.data[..., window.rows, window.columns]) if unit.has_data else None
        return _encode_unit(data, header, unit.is_primary, tiled=isinstance(read, astropy().CompImageHDU))


def _encode_unit(stored: np.ndarray | None, header: Any, is_primary: bool, tiled: bool) -> bytes:
    fits = astropy()
    if tiled and stored is not None:
        # Both are lossless. By default floats would be quantised.
        method = "RICE_1" if stored.dtype.kind != "f" and stored.itemsize <= 4 else "GZIP_2"
        unit = fits.CompImageHDU(stored, header, compression_type=method, quantize_level=0)
    else:
        unit = (fits.PrimaryHDU if is_primary else fits.ImageHDU)(stored, header)
    for key in _SCALING_KEYS:  # astropy removes them, taking the numbers to be scaled already
        if key in header:
            unit.header[key] = header[key], header.comments[key]
    if is_primary and "EXTEND" in header:
        unit.header.set("EXTEND", header["EXTEND"], after=f"NAXIS{unit.header['NAXIS'] or ''}")
    written = io.BytesIO()
    units = fits.HDUList([unit] if is_primary else [fits.PrimaryHDU(), unit])
    units.writeto(written, output_verify="silentfix+ignore", checksum="CHECKSUM" in header or "DATASUM" in header)
    return written.getvalue()[0 if is_primary else BLOCK :]


# Inside gzip: .fits.gz


def read_gzipped(file: BinaryIO, limit: int) -> Picture:
    with gzip.GzipFile(fileobj=file, mode="rb") as unpacked:
        content = in_memory(unpacked, min(LARGEST_STREAM_BYTES, _BYTES_PER_PIXEL * limit + _HEADER_BYTES))
    return read(content, limit)


def write_gzipped(pages: list[Page], file: BinaryIO) -> list[str]:
    with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed:
        return write(pages, cast(BinaryIO, packed))


# Compressed in tiles, as fpack does it: .fits.fz


def read_tiled(file: BinaryIO, limit: int) -> Picture:
    """The compression goes with the suffix, so a result that is called `.fits` has none."""
    picture = read(file, limit)
    pages = [
        replace(page, metadata=replace(page.metadata, native=replace(page.metadata.native, is_tiled=False)))
        for page in picture.pages
    ]
    return replace(picture, pages=pages)


def write_tiled(pages: list[Page], file: BinaryIO) -> list[str]:
    return write(pages, file, tiled=True)
