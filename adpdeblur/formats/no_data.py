"""A value that stands for "no data". Such samples are set aside on reading, and put back on writing."""

import math
from dataclasses import replace

import numpy as np

from adpdeblur.formats.picture import Page


def with_gaps(page: Page, value: float) -> Page:
    """The gaps get a stand-in, or a value such as -9999 would decide the picture's range."""
    pixels = page.pixels
    stored = _as_stored(value, pixels.dtype)
    if stored is None:
        return page
    gaps = pixels == stored
    if gaps.any() and pixels.dtype.kind == "f":
        pixels = np.where(gaps, np.nan, pixels)
    elif gaps.any() and not gaps.all():
        seen = pixels[~gaps]
        pixels = np.where(gaps, np.quantile(seen[:: 1 + seen.size // 100_000], 0.5, method="lower"), pixels)
    return replace(page, pixels=pixels, gaps=gaps, metadata=replace(page.metadata, no_data=stored.item()))


def with_no_data_values(page: Page) -> Page:
    """The value is back in the gaps, and nowhere else."""
    value, dtype = page.metadata.no_data, page.pixels.dtype
    if value is None or page.gaps is None:
        return page
    if dtype.kind == "f":
        neighbour = np.nextafter(dtype.type(value), dtype.type(0 if value else 1))
    else:
        neighbour = value + (1 if value < np.iinfo(dtype).max else -1)
    pixels = page.pixels.copy()
    pixels[pixels == value] = neighbour
    pixels[page.gaps] = value
    return replace(page, pixels=pixels)


def _as_stored(value: float, dtype: np.dtype) -> np.generic | None:
    """None for NaN, which is a gap anyway, and for a value that no sample can have."""
    if math.isnan(value):
        return None
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)  # often written with too few digits
        return dtype.type(math.copysign(largest, value) if math.isclose(abs(value), largest, rel_tol=1e-5) else value)
    return dtype.type(value) if np.iinfo(dtype).min <= value <= np.iinfo(dtype).max and value == int(value) else None
