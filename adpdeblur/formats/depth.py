"""A picture with another number of bits a sample, and with metadata that is true of its new numbers."""

from dataclasses import replace

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats.catalogue import FORMATS, Format
from adpdeblur.formats.convert import fit_light, levels_to_show
from adpdeblur.formats.picture import Page, Picture
from adpdeblur.formats.samples import Levels, by_strips, full_scale


def holds_counts(format: str) -> bool:
    """In the other formats, a float of 1 is white."""
    return format in ("tif", "npy") or format.startswith("fits")


def takes_floats(picture: Picture) -> bool:
    """Whether its file holds plain counts, which floats can stand for."""
    return holds_counts(picture.format) and all(_is_plain(page, picture.format) for page in picture.pages)


def _is_plain(page: Page, format: str) -> bool:
    native = page.metadata.native
    return page.alpha is None and not (format == "tif" and (native.palette or native.is_inverted))


def as_floats(picture: Picture) -> Picture:
    """A file of whole numbers, as if it held the same numbers in float32."""
    return replace(picture, pages=[_in_floats(page, picture.format) for page in picture.pages])


def widened(picture: Picture) -> Picture:
    """With 16 bits for each page of 8, at the same brightness, so that a restoration is not rounded to 8."""
    by_dtype = {"uint8": Levels(np.dtype(np.uint16), gain=257), "int8": Levels(np.dtype(np.int16), gain=256)}
    pages = []
    for page in picture.pages:
        levels = by_dtype.get(page.pixels.dtype.name)
        pages.append(_with_levels(page, levels, picture.format) if levels else page)
    return replace(picture, pages=pages).with_metadata(bits=None)


def with_depth(picture: Picture, bits: int) -> Picture:
    """With 8 or 16 bits a sample.

    Where the range had to be stretched, or NaN became black, the picture gains a warning.
    """
    target = FORMATS[picture.format]
    if bits == 16:
        picture = widened(picture)
    if target.name == "exr" and bits == 16:
        return _in_half_floats(picture)
    dtype = np.dtype(f"uint{bits}")
    # Camera raw gets its curve first, since 8 bits of linear light would leave the shadows in bands.
    pages = [fit_light(page, target) for page in picture.pages]
    changing = [page.pixels for page in pages if not _has_depth(page, dtype, target)]
    # Pages of one type share their levels, or a series would flicker.
    shown = {
        kind: levels_to_show([pixels for pixels in changing if pixels.dtype == kind], dtype)
        for kind in dict.fromkeys(pixels.dtype for pixels in changing)
    }
    pages = [
        page if _has_depth(page, dtype, target) else _with_levels(page, shown[page.pixels.dtype].levels, picture.format)
        for page in pages
    ]
    remarks = [f"for {bits} bits, {remark}" for each in shown.values() for remark in each.remarks]
    return replace(picture, pages=pages, warnings=[*picture.warnings, *remarks])


def _has_depth(page: Page, dtype: np.dtype, target: Format) -> bool:
    """Signed numbers and half floats stay as they are in a format that holds any type."""
    own = page.pixels.dtype
    return own == dtype or (own.itemsize == dtype.itemsize and target.is_writable and not target.dtypes)


def _in_half_floats(picture: Picture) -> Picture:
    half = np.dtype(np.float16)
    pages = [
        _with_levels(page, Levels(half, gain=1 / full_scale(page.pixels.dtype)), picture.format)
        for page in picture.pages
    ]
    return replace(picture, pages=pages)


def _with_levels(page: Page, levels: Levels, format: str) -> Page:
    alpha, no_data = page.alpha, page.metadata.no_data
    if alpha is not None:
        opacity = Levels(levels.dtype, gain=full_scale(levels.dtype) / full_scale(alpha.dtype))
        alpha = by_strips(opacity.of, levels.dtype, alpha)
    if no_data is not None:
        no_data = levels.of(np.array(no_data)).item()
    pixels = by_strips(levels.of, levels.dtype, page.pixels)
    changed = replace(page, pixels=pixels, alpha=alpha, metadata=replace(page.metadata, no_data=no_data, bits=None))
    follow = getattr(FORMATS[format].module, "with_levels", None)
    return follow(changed, levels, page.pixels.dtype) if follow and page.metadata.native else changed


def _in_floats(page: Page, format: str) -> Page:
    if page.pixels.dtype.kind == "f":
        return page
    no_data = page.metadata.no_data
    if not _is_plain(page, format):
        raise InputError("--float needs plain counts, without transparency, a palette or inverted greys; leave it out")
    page = _with_levels(page, Levels(np.dtype(np.float32)), format)
    if page.gaps is not None and no_data is not None:
        page.pixels[page.gaps] = np.nan
    # FITS marks a float that is missing by NaN alone.
    return replace(page, metadata=replace(page.metadata, no_data=no_data if format == "tif" else None))
