"""A file of whole numbers, as if it held the same numbers in float32."""

from dataclasses import replace

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats.picture import Page, Picture


def holds_counts(format: str) -> bool:
    """In the other formats, a float of 1 is white."""
    return format in ("tif", "npy") or format.startswith("fits")


def as_floats(picture: Picture) -> Picture:
    return replace(picture, pages=[_converted(page, picture.format) for page in picture.pages])


def _converted(page: Page, format: str) -> Page:
    if page.pixels.dtype.kind == "f":
        return page
    native, no_data = page.metadata.native, page.metadata.no_data
    if page.alpha is not None or (format == "tif" and (native.palette or native.is_inverted)):
        raise InputError("--float needs plain counts, without transparency, a palette or inverted greys; leave it out")
    pixels = page.pixels.astype(np.float32)
    if page.gaps is not None:
        pixels[page.gaps] = np.nan
    if format == "tif":
        from adpdeblur.formats.codecs.tiff.ome.renewal import as_floats as retyped

        entries = (replace(entry, value=retyped(entry.value)) for entry in native.entries)
        native = replace(native, entries=tuple(entries), lookup_table=None)
    # FITS marks a float that is missing by NaN alone.
    return replace(
        page,
        pixels=pixels,
        metadata=replace(page.metadata, native=native, no_data=no_data if format == "tif" else None),
    )
