"""Between a TIFF page's stored samples and the picture that they show: palettes, alpha and colour spaces."""

import io
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from adpdeblur.formats.errors import Refusal, Warn
from adpdeblur.formats.metadata.directories import Dialect, Entry
from adpdeblur.formats.picture import Metadata, Page
from adpdeblur.formats.samples import premultiply, unpremultiply

_LARGEST_RAMP_STEP = 8

_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_FOREIGN: dict[int, str] = {PHOTOMETRIC.SEPARATED: "CMYK", PHOTOMETRIC.CIELAB: "Lab"}
_JPEG = (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


@dataclass(frozen=True)
class Palette:
    colours: np.ndarray  # uint8 for each stored value: N×1 for greys, or N×3
    kind: int
    colour_map: np.ndarray | None  # as stored

    @classmethod
    def of(cls, page: tifffile.TiffPage, kind: int) -> "Palette":
        if kind != PHOTOMETRIC.PALETTE or page.colormap is None:
            ramp = np.linspace(0, 255, 2**page.bitspersample).round().astype(np.uint8)[:, None]
            return cls(ramp[::-1] if kind == PHOTOMETRIC.MINISWHITE else ramp, kind, None)
        # Some writers store 8-bit colours in the 16-bit table.
        colours = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
        return cls(colours[:, :1] if (colours == colours[:, :1]).all() else colours, kind, page.colormap)

    def is_a_lookup_table(self, is_imagej: bool) -> bool:
        """Whether the stored values are intensities: by ImageJ's convention, or since the colours form a ramp."""
        if self.colour_map is None or len(self.colours) != 256:
            return False
        steps = np.diff(self.colours.astype(int), axis=0)
        is_ramp = abs(steps).max() <= _LARGEST_RAMP_STEP and steps.min() >= 0 and steps.any(axis=1).mean() > 0.9
        return is_imagej or bool(is_ramp)

    @property
    def is_plain_grey(self) -> bool:
        return np.array_equal(self.colours.ravel(), np.arange(256))

    def widened(self, indices: np.ndarray) -> np.ndarray:
        return self.colours[indices.astype(np.uint8) if indices.dtype == bool else indices]

    def narrowed(self, pixels: np.ndarray) -> tuple[np.ndarray, dict[str, Any]] | None:
        """The indices and the options to write them with, if the palette has every colour of the picture."""
        colours = self.colours
        if pixels.dtype != np.uint8 or pixels.shape[2] != colours.shape[1] or len(colours) not in (2, 256):
            return None
        weights = 256 ** np.arange(colours.shape[1], dtype=np.uint32)
        known, first = np.unique(colours @ weights, return_index=True)
        indices = first.astype(np.uint8)[np.searchsorted(known, pixels @ weights).clip(max=len(known) - 1)]
        if not np.array_equal(colours[indices], pixels):
            return None
        if len(colours) == 256:
            return indices, {"photometric": self.kind, "colormap": self.colour_map}
        if self.colour_map is None:
            return indices.astype(bool), {"photometric": self.kind}
        table = (320, "H", 6, self.colour_map.ravel().tolist(), True)
        return indices.astype(bool), {"photometric": PHOTOMETRIC.MINISBLACK, "extratags": [table]}

    @property
    def has_two_colours(self) -> bool:
        return self.colour_map is not None and len(self.colours) == 2


def declare_palettes(written: io.BytesIO) -> None:
    """tifffile writes two-colour pages only as black and white, so their kind is corrected afterwards."""
    written.seek(0)
    with tifffile.TiffFile(written) as file:
        for page in file.pages:
            tags = page.aspage().tags
            if "ColorMap" in tags:
                tags["PhotometricInterpretation"].overwrite(int(PHOTOMETRIC.PALETTE))


@dataclass(frozen=True)
class Source:
    """The defaults serve a picture that came from another format."""

    dialect: Dialect | None = None
    entries: tuple[Entry, ...] = ()  # all tags but those of the layout, and those that `Metadata` holds
    resolution: tuple[Any, Any, int] | None = None
    shape: tuple[int, ...] = ()  # as stored
    is_compressed: bool = True
    is_planar: bool = False
    is_grey: bool = False
    is_inverted: bool = False
    extra_samples: tuple[int, ...] = ()  # the kind of each sample after the colours
    has_mask_page: bool = False  # its alpha was a page of its own
    palette: Palette | None = None
    lookup_table: np.ndarray | None = field(default=None, repr=False)  # only says how intensities are shown


def to_page(stored: tifffile.TiffPage, plane: np.ndarray, metadata: Metadata, is_imagej: bool, warn: Warn) -> Page:
    kind = stored.photometric if "PhotometricInterpretation" in stored.tags else PHOTOMETRIC.MINISBLACK
    samples = np.atleast_3d(np.moveaxis(plane, 0, -1) if stored.axes == "SYX" else plane)
    if kind in _FOREIGN:
        samples, icc = _in_srgb(stored, samples, _FOREIGN[kind], warn)
        return Page.from_samples(samples, replace(metadata, icc=icc))
    is_rgb = kind == PHOTOMETRIC.RGB or (kind == PHOTOMETRIC.YCBCR and stored.compression in _JPEG)
    if not (is_rgb or kind in (*_GREY, PHOTOMETRIC.PALETTE)):
        raise Refusal(f"its colour space, {getattr(kind, 'name', kind)}, is not read; convert it to RGB first")
    colours = min(3 if is_rgb else 1, samples.shape[2])
    extras = _extra_samples(stored, samples.shape[2] - colours, is_rgb)
    source = replace(
        metadata.native, is_grey=kind in _GREY, is_inverted=kind == PHOTOMETRIC.MINISWHITE, extra_samples=extras
    )
    if kind == PHOTOMETRIC.PALETTE or stored.bitspersample < 8:
        if samples.shape[2] > 1:
            raise Refusal("a TIFF with both a palette and alpha is not read; save it as RGBA")
        palette = Palette.of(stored, kind)
        if palette.is_a_lookup_table(is_imagej):
            return _intensities(samples, palette, replace(metadata, native=source))
        source = replace(source, palette=palette, is_inverted=False)
        return Page.from_samples(palette.widened(samples[..., 0]), replace(metadata, native=source))
    alpha, index = None, _alpha_index(extras)
    if index is not None:
        alpha, samples = samples[..., colours + index].copy(), np.delete(samples, colours + index, 2)
        if extras[index] == EXTRASAMPLE.ASSOCALPHA:
            samples[..., :colours] = unpremultiply(samples[..., :colours], alpha)
    pixels = np.ascontiguousarray(_invert(samples) if source.is_inverted else samples)
    return Page(pixels, alpha, replace(metadata, native=source))


def to_stored(page: Page, source: Source, warn: Warn) -> tuple[np.ndarray, dict[str, Any]]:
    """The array to write, and tifffile's options that say how it is to be understood."""
    if source.lookup_table is not None:
        return page.pixels[..., 0], {"photometric": "palette", "colormap": source.lookup_table}
    if source.palette is not None:
        narrowed = source.palette.narrowed(page.pixels)
        if narrowed:
            return narrowed
        if page.pixels.dtype == np.uint8:  # more were asked for
            warn("the palette or bit depth cannot hold the restored picture, so it has 8 bits a channel")
    samples = _invert(page.pixels) if source.is_inverted else page.pixels
    is_rgb = samples.shape[2] >= 3 and not source.is_grey
    colours = 3 if is_rgb else 1
    extras = list(source.extra_samples) or [EXTRASAMPLE.UNSPECIFIED] * (samples.shape[2] - colours)
    if page.alpha is not None and not source.has_mask_page:
        index = _alpha_index(source.extra_samples)
        if index is None:
            index, extras = len(extras), [*extras, EXTRASAMPLE.UNASSALPHA]
        samples = np.insert(samples, colours + index, page.alpha, 2)
        if extras[index] == EXTRASAMPLE.ASSOCALPHA:
            samples[..., :colours] = premultiply(samples[..., :colours], page.alpha, samples.dtype)
    options: dict[str, Any] = {"photometric": "rgb" if is_rgb else "miniswhite" if source.is_inverted else "minisblack"}
    if samples.shape[2] == 1:
        return samples[..., 0], options
    options |= {"extrasamples": extras or None, "planarconfig": "separate" if source.is_planar else "contig"}
    return np.moveaxis(samples, -1, 0) if source.is_planar else samples, options


def _extra_samples(stored: tifffile.TiffPage, count: int, is_rgb: bool) -> tuple[int, ...]:
    if is_rgb and count == 1 and not stored.extrasamples:  # RGBA, as older writers left it
        return (EXTRASAMPLE.UNASSALPHA,)
    declared = [kind if kind in _ALPHAS else EXTRASAMPLE.UNSPECIFIED for kind in stored.extrasamples[:count]]
    return (*[EXTRASAMPLE.UNSPECIFIED] * (count - len(declared)), *declared)


def _alpha_index(extras: tuple[int, ...]) -> int | None:
    return next((index for index, kind in enumerate(extras) if kind in _ALPHAS), None)


def _intensities(samples: np.ndarray, palette: Palette, metadata: Metadata) -> Page:
    names = [metadata.native_name, None if palette.is_plain_grey else "the lookup table"]
    source = replace(metadata.native, lookup_table=palette.colour_map)
    return Page(samples, None, replace(metadata, native=source, native_name=", ".join(filter(None, names)) or None))


def _in_srgb(stored: tifffile.TiffPage, samples: np.ndarray, space: str, warn: Warn) -> tuple[np.ndarray, bytes]:
    from PIL import Image

    from adpdeblur.formats.codecs import pillow

    if stored.bitspersample != 8 or stored.extrasamples:
        raise Refusal(f"{space} is read only with 8 bits and no alpha; convert it to RGB first")
    image = Image.frombytes(space.upper(), (stored.imagewidth, stored.imagelength), samples.tobytes())
    converted, icc = pillow.to_srgb(image, stored.iccprofile, warn)
    return pillow.to_array(converted), icc


def _invert(pixels: np.ndarray) -> np.ndarray:
    """Floats and signed values have no white to count down from, so they stay as stored."""
    return ~pixels if pixels.dtype.kind == "u" else pixels
