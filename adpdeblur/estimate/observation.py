"""What was seen: the file's own numbers, a weight for each, and their noise."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.levels import Scale
from adpdeblur.estimate.photons import Photons
from adpdeblur.operators.tone import ToneCurve

_MISMATCH_ERROR = 0.01


class Noise(NamedTuple):
    sigma: float = 0.01  # in working values, at a weight of 1. The default serves where nothing can be read
    processed: bool = False  # not white: compressed, demosaiced or denoised, or mixed with the kernel's own error
    sensor: float | None = None  # the white part, if the rest can only be the kernel's error
    mismatch: float = 0.0  # of the model: from 0, where it was seen to hold, to 1
    photons: Photons | None = None  # if it grows with the light; σ is then that of the darkest level

    def at_least_its_mismatch(self) -> "Noise":
        """A doubtful model errs by more than a clean picture's noise."""
        least = _MISMATCH_ERROR * self.mismatch**2
        return self._replace(sigma=max(self.sigma, least), sensor=self.sensor and max(self.sensor, least))


@dataclass(frozen=True)
class Observation:
    """Of a signal, a picture or a volume. Only the parts that are looked at become working values."""

    pixels: np.ndarray  # the axes of space, then the channels
    scale: Scale
    weights: np.ndarray | None = None  # σ over each place's own error, from 0 (unknown) to 1; a mask may be boolean
    noise: Noise = field(default_factory=Noise)
    curve: ToneCurve = field(default_factory=ToneCurve)
    is_measured: bool = False  # by a microscope or a telescope: the values are light, and nothing may be invented
    photons: Photons | None = None  # its sensor, in the file's numbers, if the noise is Poisson
    saturation: float | None = None  # the file's number from which measured data are clipped, if that is not white

    @property
    def box(self) -> Box:
        return Box.of(self.pixels.shape[:-1])

    @property
    def axes(self) -> int:
        return self.pixels.ndim - 1

    @property
    def channels(self) -> int:
        return self.pixels.shape[-1]

    def part(self, box: Box) -> "Observation":
        return replace(
            self, pixels=self.pixels[box.slices], weights=None if self.weights is None else self.weights[box.slices]
        )

    def with_noise(self, noise: Noise) -> "Observation":
        return replace(self, noise=noise)

    def counting(self, photons: Photons, factor: float = 1.0) -> "Observation":
        """With Poisson noise, given in the file's numbers. `factor` allows for the kernel's error."""
        photons = photons.in_working_values(self.scale)
        return self.with_noise(Noise(photons.variance**0.5 * factor, photons=photons))

    def without(self, places: np.ndarray) -> "Observation":
        """With a weight of 0 where `places` is true."""
        if not places.any():
            return self
        return replace(self, weights=~places if self.weights is None else self.weights * ~places)

    def observed(self, box: Box) -> np.ndarray:
        """False where the weight is 0, and at NaN and infinite values."""
        seen = np.ones(box.shape, bool) if self.weights is None else self.weights[box.slices] > 0
        return seen & np.isfinite(self.pixels[box.slices]).all(-1) if self.pixels.dtype.kind == "f" else seen

    def clipped(self, box: Box) -> np.ndarray:
        """(C, ...): True at the white level. JPEG leaves clipped areas a few levels below it."""
        pixels, white = self.pixels[box.slices], self.scale.white
        level = self.saturation if self.saturation is not None or white is None else white - white // 85
        if level is None or not (at_white := pixels >= (int(level) if pixels.dtype.kind != "f" else level)).any():
            return np.zeros((self.channels, *box.shape), bool)
        return np.ascontiguousarray(np.moveaxis(at_white, -1, 0))

    def crop(self, box: Box) -> tuple[Tensor, Tensor]:
        """Working values (C, ...), zero where nothing was observed, and their weights (1, ...)."""
        values = torch.from_numpy(self.scale.to_unit(np.moveaxis(self.pixels[box.slices], -1, 0)))
        seen = self.observed(box)
        weights = torch.from_numpy(seen if self.weights is None else seen * self.weights[box.slices])[None].float()
        return values if seen.all() else torch.where(weights > 0, values, 0), weights

    def crops(self, boxes: list[Box]) -> tuple[Tensor, Tensor]:
        """Boxes of one shape, as a batch."""
        values, weights = zip(*map(self.crop, boxes), strict=True)
        return torch.stack(values), torch.stack(weights)
