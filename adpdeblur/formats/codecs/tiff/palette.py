"""TIFF pages of palette indices or of fewer than 8 bits. They are widened to 8 bits, and go back if they still fit."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

_LARGEST_RAMP_STEP = 8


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
            if "ColorMap" in (tags := page.aspage().tags):
                tags["PhotometricInterpretation"].overwrite(int(PHOTOMETRIC.PALETTE))
