"""Reading the first image of a FITS file, and setting the other units aside."""

import math
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from adpdeblur.formats.codecs.fits.axes import scene_of
from adpdeblur.formats.codecs.fits.bayer import Mosaic
from adpdeblur.formats.codecs.fits.cards import mended
from adpdeblur.formats.codecs.fits.source import Source, Unit
from adpdeblur.formats.codecs.fits.structure import check_structure
from adpdeblur.formats.codecs.fits.values import physical
from adpdeblur.formats.errors import Refusal, check_size, import_extra
from adpdeblur.formats.no_data import with_gaps
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.streams import read_at


def read(file: BinaryIO, limit: int) -> Picture:
    fits, warnings = import_extra("astropy.io.fits", "fits"), list[str]()
    check_structure(file)
    with fits.open(file, memmap=False, do_not_scale_image_data=True) as units:
        images = [index for index, unit in enumerate(units) if len(_shape(unit)) >= 2]
        if not images:
            raise Refusal("this FITS file holds no image; save a spectrum as .npy or CSV")
        for shape in (units[index].shape for index in images):
            planes = math.prod(shape[:-2])
            check_size(shape[-1], shape[-2], limit, 1 if planes == 3 else planes)
        image = units[images[0]]
        header, place = mended(image.header, warnings.append), image.fileinfo()
        if not read_at(file, place["hdrLoc"], place["datLoc"] - place["hdrLoc"]).isascii():
            warnings.append("FITS allows only ASCII, so other characters in the header became question marks")
        others = _other_units(file, units, images[0])
        data, blank = physical(image.data, header)
        is_tiled = isinstance(image, fits.CompImageHDU)
    stack = data.reshape(-1, *data.shape[-2:])
    is_colour = data.shape[:-2] == (3,)
    mosaic = None if is_colour else Mosaic.of(header, stack[0], warnings.append)
    source = Source(header, data.shape, others[: images[0]], others[images[0] :], is_tiled, mosaic)
    scene = scene_of(header, () if is_colour else data.shape[:-2])
    metadata = Metadata(
        native=source, native_name="the FITS header" + " and other units" * bool(others), scenes=(scene,)
    )
    layers = [np.moveaxis(stack, 0, -1)] if is_colour else list(stack[..., None])
    if len(images) > 1:
        warnings.append(f"only the first of its {len(images)} images is restored")
    return Picture([_page(layer, blank, metadata) for layer in layers], "fits", warnings)


def _shape(unit: Any) -> tuple[int, ...]:
    return tuple(unit.shape) if unit.is_image and all(unit.shape) else ()


def _other_units(file: BinaryIO, units: Any, skipped: int) -> tuple[Unit, ...]:
    others = []
    for index, unit in enumerate(units):
        place = unit.fileinfo()
        start, stop = place["hdrLoc"], place["datLoc"] + place["datSpan"]
        if index != skipped:
            content = read_at(file, start, stop - start).ljust(stop - start, b"\0")
            others.append(Unit(content, unit.name or f"number {index}", _shape(unit), place["datSpan"] > 0))
    if rest := read_at(file, stop):
        if rest.startswith(b"XTENSION"):
            raise EOFError
        others.append(Unit(rest, "the bytes after the last unit"))
    return tuple(others)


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
