"""TIFF: pages and their pixels. `tiff_tags.py` has the metadata."""

import io
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from adpdeblur.formats.codecs.tiff_palette import Palette, declare_palettes
from adpdeblur.formats.codecs.tiff_tags import Source, read_metadata, tag_options
from adpdeblur.formats.errors import CAMERA_RAW, Refusal, check_pixel_count
from adpdeblur.formats.exif import ORIENTATION, upright
from adpdeblur.formats.picture import Page, Picture
from adpdeblur.formats.samples import premultiplied, straightened

_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_FOREIGN: dict[int, str] = {PHOTOMETRIC.SEPARATED: "CMYK", PHOTOMETRIC.CIELAB: "Lab"}
_JPEG = (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)
_CLASSIC_BYTES = 2**32 - 2**26  # past this, offsets need BigTIFF


def read(stream: BinaryIO, limit: int) -> Picture:
    warnings: list[str] = []
    with tifffile.TiffFile(stream, name="input.tif") as file:
        every = [page.aspage() for page in file.pages]
        if every[0].is_dng:
            raise Refusal(CAMERA_RAW)
        pages = [page for page in every if not (page.is_reduced or page.is_mask)] or every
        # Samples count too, so that a thousand bands cannot pass as one picture.
        check_pixel_count(sum(max(page.imagewidth * page.imagelength, page.size // 4) for page in pages), limit)
        _check_whole(file, every)
        if len(pages) < len(every) or pages[0].subifds:
            warnings.append("its previews, pyramid levels and masks were left out")
        result = [_read_page(page, warnings) for page in pages]
    return Picture(result, "tif", list(dict.fromkeys(warnings)))


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    sources = [page.metadata.native or Source() for page in pages]
    if not any(source.palette and source.palette.has_two_colours for source in sources):
        return _write_pages(pages, sources, file)
    written = io.BytesIO()
    warnings = _write_pages(pages, sources, written)
    declare_palettes(written)
    file.write(written.getbuffer())
    return warnings


def _write_pages(pages: list[Page], sources: list[Source], file: BinaryIO) -> list[str]:
    warnings: list[str] = []
    is_big = sum(page.pixels.nbytes + getattr(page.alpha, "nbytes", 0) for page in pages) > _CLASSIC_BYTES
    # A handle with a name, since tifffile cannot take the number that a temporary file has for one.
    handle = tifffile.FileHandle(file, "wb", name="result.tif")
    with tifffile.TiffWriter(handle, bigtiff=is_big, byteorder=sources[0].byte_order, ome=False) as writer:
        in_one_block = False
        for page, source in zip(pages, sources, strict=True):
            data, options = _stored(page, source, warnings)
            if source.is_compressed and data.dtype != bool:
                can_predict = data.dtype.kind == "f" or data.itemsize <= 4
                options |= {"compression": "zlib", "compressionargs": {"level": 1}, "predictor": can_predict}
            intact = data.shape == source.stored_shape and len(pages) == source.page_count
            if not in_one_block:
                tags = tag_options(page.metadata, source, intact, writer, is_big, warnings)
                options |= tags | {"extratags": tags["extratags"] + options.get("extratags", [])}
            writer.write(data, metadata=None, contiguous=in_one_block, **options)
            # ImageJ reads a plain stack from the first page's offset on, with no regard for the later pages' tags.
            is_imagej = sources[0].description.startswith(b"ImageJ=")
            in_one_block = is_imagej and intact and not source.is_compressed
    return warnings


def _check_whole(file: tifffile.TiffFile, pages: list[tifffile.TiffPage]) -> None:
    """tifffile stops quietly at a broken link between pages, and fills missing strips with zeros."""
    handle = file.filehandle
    for page in pages:
        if any(start + size > handle.size for start, size in zip(page.dataoffsets, page.databytecounts, strict=False)):
            raise EOFError
    handle.seek(pages[-1].offset + file.tiff.tagnosize + len(pages[-1].tags) * file.tiff.tagsize)
    following = int.from_bytes(handle.read(file.tiff.offsetsize), "little" if file.byteorder == "<" else "big")
    if following >= handle.size:
        raise EOFError
    if (file.imagej_metadata or {}).get("images", 1) > len(pages):
        raise Refusal("this ImageJ stack lists only its first page; save it as OME-TIFF or in smaller parts")


def _read_page(page: tifffile.TiffPage, warnings: list[str]) -> Page:
    kind = page.photometric if "PhotometricInterpretation" in page.tags else PHOTOMETRIC.MINISBLACK
    if kind in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW):
        raise Refusal(CAMERA_RAW)
    if page.imagedepth > 1 or page.dtype is None or page.dtype.kind not in "biuf":
        raise Refusal("volumes and complex samples in TIFF are not read; save real values, one slice a page")
    metadata = read_metadata(page)
    orientation = int(page.tags.valueof(ORIENTATION, 1))
    if kind in _FOREIGN:
        samples, icc = _in_srgb(page, _FOREIGN[kind], warnings)
        metadata = replace(metadata, icc=icc, native=replace(metadata.native, stored_shape=()))
        return upright(Page.from_samples(samples, metadata), orientation)
    is_rgb = kind == PHOTOMETRIC.RGB or (kind == PHOTOMETRIC.YCBCR and page.compression in _JPEG)
    if not (is_rgb or kind in (*_GREY, PHOTOMETRIC.PALETTE)):
        raise Refusal(f"its colour space, {getattr(kind, 'name', kind)}, is not read; convert it to RGB first")
    samples = np.atleast_3d(np.moveaxis(page.asarray(), 0, -1) if page.axes == "SYX" else page.asarray())
    extra = page.extrasamples[-1] if page.extrasamples else None
    is_bare_rgba = is_rgb and samples.shape[2] == 4 and extra is None
    has_alpha = is_bare_rgba or extra in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
    source = replace(metadata.native, is_premultiplied=extra == EXTRASAMPLE.ASSOCALPHA, is_grey=kind in _GREY)
    if kind == PHOTOMETRIC.PALETTE or page.bitspersample < 8:
        if samples.shape[2] > 1:
            raise Refusal("a TIFF with both a palette and alpha is not read; save it as RGBA")
        palette = Palette.of(page, kind)
        source, samples = replace(source, palette=palette), palette.widened(samples[..., 0])
    source = replace(source, is_inverted=kind == PHOTOMETRIC.MINISWHITE)
    result = Page.from_samples(samples, replace(metadata, native=source), has_alpha=has_alpha)
    if source.is_premultiplied and result.alpha is not None:
        result = replace(result, pixels=straightened(result.pixels, result.alpha))
    if source.is_inverted and source.palette is None:
        result = replace(result, pixels=_inverted(result.pixels))
    return upright(result, orientation)


def _in_srgb(page: tifffile.TiffPage, space: str, warnings: list[str]) -> tuple[np.ndarray, bytes]:
    from PIL import Image

    from adpdeblur.formats.codecs import pillow

    if page.bitspersample != 8 or page.extrasamples:
        raise Refusal(f"{space} is read only with 8 bits and no alpha; convert it to RGB first")
    samples = np.moveaxis(page.asarray(), 0, -1) if page.axes == "SYX" else page.asarray()
    image = Image.frombytes(space.upper(), (page.imagewidth, page.imagelength), samples.tobytes())
    converted, icc = pillow.to_srgb(image, page.iccprofile, warnings)
    return pillow.to_array(converted), icc


def _inverted(pixels: np.ndarray) -> np.ndarray:
    """Floats and signed values have no white to count down from, so they stay as stored."""
    return ~pixels if pixels.dtype.kind == "u" else pixels


def _stored(page: Page, source: Source, warnings: list[str]) -> tuple[np.ndarray, dict[str, Any]]:
    """The array to write, and how it is to be understood."""
    if source.palette is not None:
        if narrowed := source.palette.narrowed(page.pixels):
            return narrowed
        warnings.append("the palette or bit depth cannot hold the restored picture, so it has 8 bits a channel")
    is_inverted = source.is_inverted and source.palette is None
    pixels = _inverted(page.pixels) if is_inverted else page.pixels
    if source.is_premultiplied and page.alpha is not None:
        pixels = premultiplied(pixels, page.alpha, pixels.dtype)
    is_rgb = pixels.shape[2] >= 3 and not source.is_grey
    extras = ["unspecified"] * (pixels.shape[2] - (3 if is_rgb else 1))
    if page.alpha is not None:
        extras.append("assocalpha" if source.is_premultiplied else "unassalpha")
    options: dict[str, Any] = {"photometric": "rgb" if is_rgb else "miniswhite" if is_inverted else "minisblack"}
    samples = replace(page, pixels=pixels).samples
    if samples.shape[2] == 1:
        return samples[..., 0], options
    options |= {"extrasamples": extras or None, "planarconfig": "separate" if source.is_planar else "contig"}
    return np.moveaxis(samples, -1, 0) if source.is_planar else samples, options
