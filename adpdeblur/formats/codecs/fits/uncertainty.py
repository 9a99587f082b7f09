"""A FITS file's own account of its noise. It holds for the input, and not for a result."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adpdeblur.formats.codecs.fits.cards import mended
from adpdeblur.formats.codecs.fits.roles import OF_THE_INPUT
from adpdeblur.formats.codecs.fits.source import Source, Unit
from adpdeblur.formats.codecs.fits.values import physical
from adpdeblur.formats.errors import Warn
from adpdeblur.formats.picture import Picture


class Variance(NamedTuple):
    values: np.ndarray  # H×W×C, upright and cropped like the page. Infinite where the file gives none.
    is_relative: bool  # it comes from weights, and so is known only up to a factor
    unit: str  # the name of the unit that it came from


def stated_variance(picture: Picture, number: int = 0) -> Variance | None:
    """The variance of page `number`, from the file's unit of variances, errors or weights. A Bayer mosaic has C = 1."""
    page = picture.pages[number]
    source = page.metadata.native
    if not isinstance(source, Source):
        return None
    stated = [
        (unit, kind)
        for unit in source.units
        if (kind := unit.uncertainty) and kind.is_total and kind.image == source.index
        if unit.shape in (source.shape, source.shape[-2:])
    ]
    if not stated:
        return None
    unit, kind = min(stated, key=lambda pair: pair[1].is_relative)
    with unit.opened() as read:
        stored, blank = physical(read.data, read.header)
    planes = np.broadcast_to(stored, source.shape).reshape(-1, *source.shape[-2:])
    if source.shape[:-2] == (3,):
        plane = np.moveaxis(planes, 0, -1)
    else:
        earlier = sum(other.metadata.native.index == source.index for other in picture.pages[:number])
        plane = planes[earlier, ..., None]
    (left, top), (width, height) = page.corner, page.size
    plane = (plane[::-1] if source.is_bottom_up else plane)[top : top + height, left : left + width]
    is_known = (plane > 0) & np.isfinite(plane) & (plane != blank)
    values = np.power(plane, kind.power, out=np.full(plane.shape, np.inf), where=is_known, dtype=float)
    return Variance(values, kind.is_relative, unit.name)


def relabel_as_inputs(unit: Unit, warn: Warn) -> Unit:
    """The same numbers, under labels by which no program takes them for the uncertainty of a result."""
    with unit.opened(disable_image_compression=True) as read:
        data = unit.content[len(unit.content) - read.fileinfo()["datSpan"] :]
        header = read.header = mended(read.header, warn)
        name = OF_THE_INPUT + str(header.get("EXTNAME") or "ERR").strip()
        header["EXTNAME"] = name
        for key in ("EXTTYPE", "HDUCLAS2"):
            if key in header:
                header[key] = f"{OF_THE_INPUT}{header[key]}"
        header.add_comment("This describes the noise of adpdeblur's input, and not of its result.")
        if "CHECKSUM" in header:
            read.add_checksum()
        content = read.header.tostring().encode() + data
    warn(f"the FITS unit {unit.name} describes the input's noise, so it is called {name} in the result")
    return replace(unit, content=content, name=name)
