"""A picture in the file's own numbers, converted to working values only where it is looked at."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adpdeblur.estimate.levels import Scale


class Box(NamedTuple):
    top: int
    left: int
    bottom: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def grown(self, rows: int, columns: int) -> "Box":
        return Box(self.top - rows, self.left - columns, self.bottom + rows, self.right + columns)

    def within(self, other: "Box") -> "Box":
        return Box(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))

    def inside(self, outer: "Box") -> tuple[slice, slice]:
        """Where this box lies in an array that holds `outer`."""
        top, left = outer[:2]
        return slice(self.top - top, self.bottom - top), slice(self.left - left, self.right - left)


@dataclass(frozen=True)
class Scene:
    pixels: np.ndarray  # H×W×C
    scale: Scale
    mask: np.ndarray | None = None  # H×W, False where a pixel is transparent

    @property
    def box(self) -> Box:
        return Box(0, 0, *self.pixels.shape[:2])

    def observed(self, box: Box) -> np.ndarray:
        """h×w: False at transparent, NaN and infinite pixels."""
        seen = np.ones(box.shape, bool) if self.mask is None else self.mask[box.slices]
        return seen & np.isfinite(self.pixels[box.slices]).all(2) if self.pixels.dtype.kind == "f" else seen

    def clipped(self, box: Box) -> np.ndarray:
        """C×h×w: True at the white level. JPEG leaves clipped areas a few levels below it."""
        pixels, white = self.pixels[box.slices], self.scale.white
        if white is None or not (at_white := pixels >= pixels.dtype.type(white - white // 85)).any():
            return np.zeros((pixels.shape[2], *pixels.shape[:2]), bool)
        return np.ascontiguousarray(at_white.transpose(2, 0, 1))

    def crop(self, box: Box) -> tuple[Tensor, Tensor]:
        """Working values (C, h, w), zero where nothing was observed, and the mask (1, h, w)."""
        values = torch.from_numpy(self.scale.to_unit(self.pixels[box.slices].transpose(2, 0, 1)))
        seen = self.observed(box)
        if seen.all():
            return values, torch.ones(1, *box.shape)
        mask = torch.tensor(seen)[None]
        return torch.where(mask, values, 0), mask.float()

    def crops(self, boxes: list[Box]) -> tuple[Tensor, Tensor]:
        """Boxes of one shape, as a batch."""
        values, masks = zip(*map(self.crop, boxes), strict=True)
        return torch.stack(values), torch.stack(masks)
