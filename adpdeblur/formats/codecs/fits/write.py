"""Writing images among the units that they were read with."""

import io
import math
from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from adpdeblur import __version__
from adpdeblur.formats.codecs.fits.cards import mended
from adpdeblur.formats.codecs.fits.crop import Window, crop_header
from adpdeblur.formats.codecs.fits.source import Source, Unit, astropy, empty_primary
from adpdeblur.formats.codecs.fits.structure import BLOCK
from adpdeblur.formats.codecs.fits.uncertainty import relabel_as_inputs
from adpdeblur.formats.codecs.fits.values import storable
from adpdeblur.formats.errors import Warn
from adpdeblur.formats.picture import Page

_SCALING_KEYS = ("BSCALE", "BZERO", "BLANK")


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
            content = _image(images[index], own, treatment, is_primary, is_tiled, warnings.append)
        elif unit.content:
            content = _other_unit(unit, pages[0], source, treatment, warnings.append)
        else:  # a merge of several images leaves one
            continue
        file.write(content if is_begun or content.startswith(b"SIMPLE") else empty_primary() + content)
        is_begun = True
    return warnings


def _image(pages: list[Page], source: Source, treatment: str, is_primary: bool, tiled: bool, warn: Warn) -> bytes:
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
    stored = storable(data, page.metadata.no_data, header)
    if tiled and (repeated := _repeated_keys(header)):
        warn(f"only the first card of {', '.join(repeated)} could be kept in a compressed image")
    return _encoded(stored, header, is_primary, tiled)


def _other_unit(unit: Unit, page: Page, source: Source, treatment: str, warn: Warn) -> bytes:
    """A unit that is not restored, kept true of `page`, which is."""
    if page.is_cropped:
        unit = replace(unit, content=_cropped_unit(unit, source, _window(page, source), warn))
    if treatment and unit.uncertainty:
        return relabel_as_inputs(unit, warn).content
    if treatment and unit.is_primary and not unit.has_data:  # it speaks for the whole file
        with unit.opened() as read:
            header = mended(read.header, warn)
        _add_history(header, treatment)
        return _encoded(None, header, is_primary=True, tiled=False)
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
        if key in header and (valid := data[np.isfinite(data) & (data != blank)]).size:
            header[key] = choose(valid).item()


def _cropped_unit(unit: Unit, source: Source, window: Window, warn: Warn) -> bytes:
    """Weights, masks and variances must stay aligned with the image. A bare header may hold its coordinates."""
    if unit.has_data and unit.shape[-2:] != source.shape[-2:]:
        warn(f"the FITS unit {unit.name} was copied as it is, and still refers to the whole image")
        return unit.content
    with unit.opened() as read:
        header = mended(read.header, warn)
        crop_header(header, window, warn)
        if not unit.has_data and (header == read.header or not read.is_image):
            return unit.content
        data = np.ascontiguousarray(read.data[..., window.rows, window.columns]) if unit.has_data else None
        return _encoded(data, header, unit.is_primary, tiled=isinstance(read, astropy().CompImageHDU))


def _encoded(stored: np.ndarray | None, header: Any, is_primary: bool, tiled: bool) -> bytes:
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
