"""Reading the science images of a FITS file, and setting the other units aside."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from adpdeblur.formats.codecs.fits import roles
from adpdeblur.formats.codecs.fits.axes import scene_of
from adpdeblur.formats.codecs.fits.bayer import Mosaic
from adpdeblur.formats.codecs.fits.cards import mended
from adpdeblur.formats.codecs.fits.source import Source, Unit, astropy
from adpdeblur.formats.codecs.fits.structure import check_structure
from adpdeblur.formats.codecs.fits.values import physical
from adpdeblur.formats.errors import Refusal, Warn, check_size
from adpdeblur.formats.no_data import with_gaps
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.streams import read_at


def read(file: BinaryIO, limit: int) -> Picture:
    fits, warnings = astropy(), list[str]()
    check_structure(file)
    with fits.open(file, memmap=False, do_not_scale_image_data=True) as read_units:
        headers = [mended(unit.header, lambda _: None) for unit in read_units]
        shapes = [tuple(unit.shape) if unit.is_image and all(unit.shape) else () for unit in read_units]
        restored = roles.science_images(headers, shapes)
        if not restored:
            raise Refusal("this FITS file holds no image; save a spectrum as .npy or CSV")
        images = [index for index, shape in enumerate(shapes) if len(shape) >= 2]
        for index in images:
            *leading, height, width = shapes[index]
            planes = 1 if math.prod(leading) == 3 else math.prod(leading)
            check_size(width, height, limit, planes * len(restored) if index in restored else planes)
        units = _units(file, read_units, headers, shapes, restored)
        pages, scenes = list[Page](), []
        for index in restored:
            own = _pages(file, read_units[index], units, index, warnings.append)
            source = own[0].metadata.native
            scene = scene_of(source.header, source.shape[:-2] if len(own) > 1 else ())
            scenes.append(replace(scene, pages=scene.pages + len(pages)))
            pages += own
    if others := [units[at].name for at in images if at not in restored and not roles.is_ancillary(headers[at])]:
        warnings.append(
            f"its further images ({', '.join(dict.fromkeys(others))}) are not marked as chips or exposures like the "
            "first, so they are copied as they are"
        )
    return Picture(pages, "fits", list(dict.fromkeys(warnings))).with_metadata(scenes=tuple(scenes))


def _units(
    file: BinaryIO, read_units: Any, headers: Sequence[Any], shapes: Sequence[tuple[int, ...]], restored: Sequence[int]
) -> tuple[Unit, ...]:
    units = []
    for index, unit in enumerate(read_units):
        place = unit.fileinfo()
        start, stop = place["hdrLoc"], place["datLoc"] + place["datSpan"]
        content = b"" if index in restored else read_at(file, start, stop - start).ljust(stop - start, b"\0")
        uncertainty = roles.uncertainty_of(index, headers, shapes, restored)
        units.append(Unit(content, unit.name or f"number {index}", shapes[index], place["datSpan"] > 0, uncertainty))
    if rest := read_at(file, stop):
        if rest.startswith(b"XTENSION"):
            raise EOFError
        units.append(Unit(rest, "the bytes after the last unit"))
    return tuple(units)


def _pages(file: BinaryIO, image: Any, units: tuple[Unit, ...], index: int, warn: Warn) -> list[Page]:
    """Of astropy's `image`, which is unit `index`."""
    header, place = mended(image.header, warn), image.fileinfo()
    if not read_at(file, place["hdrLoc"], place["datLoc"] - place["hdrLoc"]).isascii():
        warn("FITS allows only ASCII, so other characters in the header became question marks")
    data, blank = physical(image.data, header)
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
