"""A picture in memory, with all that is needed to write it back."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from adpdeblur.errors import InputError


@dataclass(frozen=True)
class Metadata:
    icc: bytes | None = None
    exif: bytes | None = None  # a TIFF structure, without JPEG's "Exif" prefix
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None  # across, down
    native: Any = None  # what only the source's own format can hold; each format has its own type
    native_name: str | None = None  # that in words, if its loss deserves a warning


@dataclass(frozen=True, eq=False)
class Page:
    pixels: np.ndarray  # H×W×C, upright, without alpha, in the file's dtype; (N,) for a signal
    alpha: np.ndarray | None = None  # H×W, same dtype, never premultiplied
    metadata: Metadata = Metadata()
    corner: tuple[int, int] = (0, 0)  # x and y of the first pixel in the page that this was cropped from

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
        """H×W, true where the pixel was observed; None when no pixel is fully transparent."""
        return None if self.alpha is None or self.alpha.all() else self.alpha != 0

    def cropped(self, x: int, y: int, width: int, height: int) -> Page:
        """A view of that part. A signal counts as one row."""
        rows, columns = (1, len(self.pixels)) if self.pixels.ndim == 1 else self.pixels.shape[:2]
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
        )


@dataclass(frozen=True, eq=False)
class Picture:
    pages: list[Page]
    format: str  # the canonical suffix, without the dot
    warnings: list[str] = field(default_factory=list)  # from reading

    @property
    def is_signal(self) -> bool:
        return self.pages[0].pixels.ndim == 1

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
