"""A picture in memory, with all that is needed to write it back: its pages, frames and gaps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats.metadata.colour import ColourTag
from adpdeblur.formats.samples import full_scale
from adpdeblur.formats.scenes import Scene, Voxel, hold_each_page_once


@dataclass(frozen=True)
class Metadata:
    icc: bytes | None = None
    exif: bytes | None = None  # a TIFF structure, without JPEG's "Exif" prefix
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None  # across, down
    native: Any = None  # what only the source's own format can hold; each format has its own type
    native_name: str | None = None  # that in words, if its loss deserves a warning
    turn: int = 1  # the EXIF orientation that made the pixels upright; EXIF and XMP describe them as they were stored
    colour: ColourTag | None = None  # where a tag states colours other than sRGB's; it overrides `icc`
    photoshop: bytes | None = None  # its image resources, among them the IPTC record
    comment: bytes | None = None
    bits: int | None = None  # of each sample in the file, if fewer than the dtype over whose range they are spread
    duration: float | None = None  # in seconds, of a frame of an animation
    plays: int = 0  # how often that is shown; 0 is for ever
    no_data: float | None = None  # the value that the file has in `Page.gaps`
    exposure: float | None = None  # if set, the pixels are linear light, to be shown with this gain and sRGB's curve
    stays_linear: bool = False  # that light is written as it is, under its own profile
    file_name: str = ""  # of the result, set for writing
    scenes: tuple[Scene, ...] = ()  # of the whole file
    given_voxel: Voxel | None = None  # to be written in place of the file's own
    positions: np.ndarray | None = None  # (N,), of a whole signal's samples along its axis
    axis_name: str = ""
    variance: np.ndarray | None = None  # (N,), of those samples, from a column of errors; infinite where it has none


@dataclass(frozen=True, eq=False)
class Page:
    pixels: np.ndarray  # H×W×C, upright, without alpha, in the file's dtype; (N,) for a signal
    alpha: np.ndarray | None = None  # H×W, same dtype, never premultiplied
    metadata: Metadata = Metadata()
    corner: tuple[int, int] = (0, 0)  # x and y of the first pixel in the page that this was cropped from
    whole_size: tuple[int, int] | None = None  # the width and height of that page
    gaps: np.ndarray | None = None  # like pixels, true where the file has no data; pixels may hold a stand-in

    @classmethod
    def from_samples(cls, samples: np.ndarray, metadata: Metadata, *, has_alpha: bool | None = None) -> Page:
        """From H×W or H×W×C as decoders give it. Unless told, the last of 2 or 4 channels is alpha."""
        samples = np.atleast_3d(samples.astype(samples.dtype.newbyteorder("="), copy=False))
        if samples.shape[2] in (2, 4) if has_alpha is None else has_alpha:
            return cls(np.ascontiguousarray(samples[..., :-1]), samples[..., -1].copy(), metadata)
        return cls(np.ascontiguousarray(samples), None, metadata)

    @property
    def samples(self) -> np.ndarray:
        """H×W×C with alpha last, as encoders take it."""
        return np.ascontiguousarray(self.pixels) if self.alpha is None else np.dstack([self.pixels, self.alpha])

    @property
    def mask(self) -> np.ndarray | None:
        """H×W, true where the pixel was observed; None when none is fully transparent or a gap."""
        seen = None if self.alpha is None or self.alpha.all() else self.alpha != 0
        if self.gaps is None or not self.gaps.any():
            return seen
        is_whole = np.logical_not(self.gaps.any(2))
        return is_whole if seen is None else seen & is_whole

    @property
    def size(self) -> tuple[int, int]:
        """Width and height. A signal counts as one row."""
        return (len(self.pixels), 1) if self.pixels.ndim == 1 else (self.pixels.shape[1], len(self.pixels))

    @property
    def positions(self) -> np.ndarray | None:
        """Of a signal's samples along its axis, if its file has one."""
        whole = self.metadata.positions
        return None if whole is None else whole[self.corner[0] :][: len(self.pixels)]

    @property
    def is_cropped(self) -> bool:
        return self.whole_size not in (None, self.size)

    def cropped(self, x: int, y: int, width: int, height: int) -> Page:
        """A view of that part."""
        columns, rows = self.size
        if min(x, y) < 0 or min(width, height) < 1 or x + width > columns or y + height > rows:
            raise InputError(
                f"region {x},{y},{width},{height} is not within the {columns}×{rows} picture; give X,Y,W,H inside it"
            )
        window = np.s_[y : y + height, x : x + width]
        return replace(
            self,
            pixels=self.pixels[window[1] if self.pixels.ndim == 1 else window],
            alpha=None if self.alpha is None else self.alpha[window],
            corner=(self.corner[0] + x, self.corner[1] + y),
            whole_size=self.whole_size or self.size,
            gaps=None if self.gaps is None else self.gaps[window],
        )


@dataclass(frozen=True, eq=False)
class Picture:
    pages: list[Page]
    format: str  # the canonical suffix, without the dot
    warnings: list[str] = field(default_factory=list)  # from reading

    @property
    def is_signal(self) -> bool:
        return self.pages[0].pixels.ndim == 1

    @property
    def is_animation(self) -> bool:
        return len(self.pages) > 1 and self.pages[0].metadata.duration is not None

    @property
    def is_fits(self) -> bool:
        return self.format.startswith("fits")

    @property
    def is_linear_light(self) -> bool:
        """Known only of camera raw files."""
        return self.pages[0].metadata.exposure is not None

    @property
    def scenes(self) -> tuple[Scene, ...]:
        """Every page lies in one of them. Where the file names no axes, the pages run along depth."""
        scenes, count = self.pages[0].metadata.scenes, len(self.pages)
        return scenes if hold_each_page_once(scenes, count) else (Scene.along_depth(count),)

    def with_metadata(self, **changes: Any) -> Picture:
        """On every page."""
        return replace(self, pages=[replace(page, metadata=replace(page.metadata, **changes)) for page in self.pages])

    @classmethod
    def from_array(cls, array: np.ndarray) -> Picture:
        """From (N,), H×W or H×W×C. The last of four channels is alpha."""
        array = np.asarray(array)
        if array.ndim not in (1, 2, 3) or array.size == 0 or array.dtype.kind not in "uif":
            raise InputError(f"a {array.dtype.name} array of shape {array.shape} is no picture; give H×W or H×W×C")
        if array.ndim == 1:
            return cls([Page(array)], "npy")
        page = Page.from_samples(array, Metadata(), has_alpha=array.shape[2:] == (4,))
        fits_png = page.pixels.dtype in (np.uint8, np.uint16) and page.pixels.shape[2] in (1, 3)
        return cls([page], "png" if fits_png else "tif")


# Animations


def as_animation(frames: Sequence[tuple[Page, float]], plays: int) -> list[Page]:
    """From each whole frame and the seconds for which it is shown. `plays` is 0 for an endless loop."""
    pages = [page for page, _ in frames]
    if all(page.alpha is None or page.alpha.min() == full_scale(page.alpha.dtype) for page in pages):
        pages = [replace(page, alpha=None) for page in pages]
    if len(pages) == 1:
        return pages
    scenes = (Scene.of(np.arange(len(pages)), "T"),)
    return [
        replace(page, metadata=replace(page.metadata, duration=seconds, plays=plays, scenes=scenes))
        for page, (_, seconds) in zip(pages, frames, strict=True)
    ]


# A value that stands for "no data" is set aside on reading, and put back on writing


def with_gaps(page: Page, value: float) -> Page:
    """The gaps get a stand-in, or a value such as -9999 would decide the picture's range."""
    pixels = page.pixels
    stored = _in_dtype(value, pixels.dtype)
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


def _in_dtype(value: float, dtype: np.dtype) -> np.generic | None:
    """None for NaN, which is a gap anyway, and for a value that no sample can have."""
    if math.isnan(value):
        return None
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)  # often written with too few digits
        return dtype.type(math.copysign(largest, value) if math.isclose(abs(value), largest, rel_tol=1e-5) else value)
    return dtype.type(value) if np.iinfo(dtype).min <= value <= np.iinfo(dtype).max and value == int(value) else None
