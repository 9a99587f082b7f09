"""FITS, through the `fits` extra. The first image is restored, and the other units are copied."""

import io
import math
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from adpdeblur.formats.errors import Refusal, check_size, import_extra
from adpdeblur.formats.picture import Metadata, Page, Picture


@dataclass(frozen=True)
class Source:
    units: list[Any]  # the file's other units, in order
    index: int  # where the image goes among them
    header: Any
    shape: tuple[int, ...]

    @property
    def is_bottom_up(self) -> bool:
        """Viewers draw the first row at the bottom, unless the header says otherwise."""
        return str(self.header.get("ROWORDER", "")).strip().upper() != "TOP-DOWN"


def read(file: BinaryIO, limit: int) -> Picture:
    fits = import_extra("astropy.io.fits", "fits")
    with fits.open(file, memmap=False) as units:
        images = [index for index, unit in enumerate(units) if unit.is_image and len(unit.shape) >= 2]
        if not images:
            raise Refusal("this FITS file holds no image; save a spectrum as .npy or CSV")
        for shape in (units[index].shape for index in images):
            planes = math.prod(shape[:-2])
            check_size(shape[-1], shape[-2], limit, 1 if planes == 3 else planes)
        image = units[images[0]]
        data = image.data
        others = [unit.copy() for unit in units if unit is not image]
        source = Source(others, images[0], image.header.copy(), data.shape)
    stack = data.reshape(-1, *data.shape[-2:])[:, :: -1 if source.is_bottom_up else 1]
    metadata = Metadata(native=source, native_name="the FITS header")
    layers = [np.moveaxis(stack, 0, -1)] if data.shape[:-2] == (3,) else list(stack)
    warnings = [f"only the first of its {len(images)} images is restored"] if len(images) > 1 else []
    return Picture([Page.from_samples(layer, metadata, has_alpha=False) for layer in layers], "fits", warnings)


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    fits = import_extra("astropy.io.fits", "fits")
    data = np.stack([np.moveaxis(page.pixels, -1, 0) for page in pages])
    data = data.reshape(*(side for side in data.shape[:2] if side > 1), *data.shape[2:])
    if data.dtype == np.float16:
        data = data.astype(np.float32)
    source = pages[0].metadata.native or Source([], 0, fits.Header(), data.shape)
    if math.prod(source.shape[:-2]) == math.prod(data.shape[:-2]):
        data = data.reshape(*source.shape[:-2], *data.shape[-2:])
    header = _header(source, pages[0], data.dtype)
    data = np.ascontiguousarray(data[..., ::-1, :]) if source.is_bottom_up else data
    image = (fits.ImageHDU if source.index else fits.PrimaryHDU)(data, header)
    units = fits.HDUList([*source.units[: source.index], image, *source.units[source.index :]])
    written = io.BytesIO()  # astropy fails on files opened in a mode that it does not know, such as "x+b"
    units.writeto(written, output_verify="silentfix+ignore", checksum="CHECKSUM" in header or "DATASUM" in header)
    file.write(written.getbuffer())
    return []


def _header(source: Source, page: Page, dtype: np.dtype) -> Any:
    header = source.header.copy()
    if dtype.kind == "f":
        header.remove("BLANK", ignore_missing=True)
    # A crop moves the reference pixel, or the sky coordinates would be wrong.
    left, top = page.corner
    first_row = source.shape[-2] - top - len(page.pixels) if source.is_bottom_up else top
    for key, shift in [("CRPIX1", left), ("CRPIX2", first_row)]:
        if shift and key in header:
            header[key] -= shift
    return header
