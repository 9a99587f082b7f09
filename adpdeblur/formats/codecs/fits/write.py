"""Writing an image among the units that it was read with."""

import io
import math
from collections import Counter
from typing import Any, BinaryIO

import numpy as np

from adpdeblur.formats.codecs.fits.cards import mended
from adpdeblur.formats.codecs.fits.crop import Window, crop_header
from adpdeblur.formats.codecs.fits.source import Source, Unit
from adpdeblur.formats.codecs.fits.structure import BLOCK
from adpdeblur.formats.codecs.fits.values import storable
from adpdeblur.formats.errors import Warn, import_extra
from adpdeblur.formats.picture import Page

_SCALING_KEYS = ("BSCALE", "BZERO", "BLANK")


def write(pages: list[Page], file: BinaryIO, tiled: bool = False) -> list[str]:
    warnings: list[str] = []
    page = pages[0]
    source = page.metadata.native or Source(_astropy().Header(), ())
    window, header = _window(page, source), source.header.copy()
    data = _data(pages, source, window)
    before, after = ([unit.content for unit in units] for units in (source.before, source.after))
    if page.is_cropped and source.shape:
        crop_header(header, window, warnings.append)
        if source.mosaic:
            rows_after = source.shape[-2] - window.rows.stop
            source.mosaic.move_pattern(header, window.rows.start, rows_after, window.columns.start)
        before, after = (
            [_cropped_unit(unit, source, window, warnings.append) for unit in units]
            for units in (source.before, source.after)
        )
    _renew_range(header, data, page.metadata.no_data)
    stored, tiled = storable(data, page.metadata.no_data, header), tiled or source.is_tiled
    if tiled and (repeated := _repeated_keys(header)):
        warnings.append(f"only the first card of {', '.join(repeated)} could be kept in a compressed image")
    if tiled and not before:  # a compressed image can only be an extension
        before = [_empty_primary()]
    for content in [*before, _encoded(stored, header, is_primary=not before, tiled=tiled), *after]:
        file.write(content)
    return warnings


def _astropy() -> Any:
    return import_extra("astropy.io.fits", "fits")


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
    fits, is_primary = _astropy(), unit.content.startswith(b"SIMPLE")
    content = unit.content if is_primary else _empty_primary() + unit.content
    with fits.open(io.BytesIO(content), do_not_scale_image_data=True) as units:
        read = units[0 if is_primary else 1]
        header = mended(read.header, warn)
        crop_header(header, window, warn)
        if not unit.has_data and (header == read.header or not read.is_image):
            return unit.content
        data = np.ascontiguousarray(read.data[..., window.rows, window.columns]) if unit.has_data else None
        return _encoded(data, header, is_primary, tiled=isinstance(read, fits.CompImageHDU))


def _empty_primary() -> bytes:
    return str(_astropy().PrimaryHDU().header.tostring()).encode()


def _encoded(stored: np.ndarray | None, header: Any, is_primary: bool, tiled: bool) -> bytes:
    fits = _astropy()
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
