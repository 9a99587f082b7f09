"""Wide blurs on coarser grids.

A picture is restored at the resolution that its blur has left, and then returns to its own size. A long blur also
rings at wavelengths that the network cannot see, and further than any margin. Downsampled, it is a short one, so a
coarse solution gives the unrolled network its low frequencies.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.kernels.description import length_of
from adpdeblur.observation.box import Box
from adpdeblur.observation.layout import kernel_array
from adpdeblur.observation.observation import Observation, Scale
from adpdeblur.observation.pyramid import (
    ALIASING,
    average_blocks,
    block_means,
    downsample_box,
    estimate_oversampling,
    parts_of,
    upsample,
    upsample_kernel,
)
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.filters import local_mean
from adpdeblur.operators.fourier import laplacian, power, transfer
from adpdeblur.operators.threads import map_in_threads
from adpdeblur.restore.highlights import Highlights

_LEAST_BLUR, _LEAST_SIDE = 12, 256  # in downsampled pixels
_MOST_GRAIN = 0.008
_RIM = 3  # downsampled pixels by which a refined kernel may outgrow the given one


def choose_factor(observation: Observation, blur: Blur) -> int:
    """For a blur that is known in full detail."""
    if observation.axes != 2:
        return 1
    length = length_of(kernel_array(blur.narrowest))
    most = min(int(length / _LEAST_BLUR), min(observation.box.shape) // _LEAST_SIDE)
    if most < 2:
        return 1
    return min(most, estimate_oversampling(observation, observation.noise.sigma / math.sqrt(observation.channels)))


def at_full_size(given: Blur, learned: Blur, factor: int) -> Blur:
    """The given blur at its full size, with the change that was learned at the small one."""
    if factor == 1:
        return learned
    full, small = given.parameter, learned.parameter.cpu()
    change = small - _reframe(given.downsample(factor).parameter, small.shape[-2:])
    if not change.any():
        return given.with_parameter(full.expand(len(small), *full.shape[1:]))
    shape = tuple(size + 2 * _RIM * factor for size in full.shape[-2:])
    kernel = _reframe(full, shape) + _reframe(upsample_kernel(change, factor), shape)
    return given.with_parameter(kernel / kernel.sum((-2, -1), keepdim=True))


@dataclass(frozen=True)
class Pyramid:
    """An observation at its own size, and downsampled by `factor`. With a factor of 1 the two are the same."""

    full: Observation
    small: Observation
    factor: int

    def noise(self, given: float | None) -> float | None:
        """What is left of white noise of this σ."""
        if given is None or self.factor == 1:
            return given
        return math.hypot(given / self.factor, ALIASING * self.full.scale.span)

    def from_values(self, values: Tensor) -> np.ndarray:
        """The picture, for working values (C, h, w) at the small size."""
        small = np.empty_like(self.small.pixels)
        for part in parts_of(self.small.box, 1):
            small[part.slices] = self.small.to_pixels(part, values[:, *part.slices])
        return self.upsample(small)

    def upsample(self, restored: np.ndarray) -> np.ndarray:
        """The small restoration enlarged, under the detail that downsampling took from the picture.

        That detail is grain, and beside edges also the fine part of their trails. So where the restoration changed
        much, no more of it is kept than a calm place has.
        """
        if self.factor == 1:
            return restored
        if self.full.pixels.dtype.kind != "f" and self.small.scale.white is not None:
            restored = np.minimum(restored, self.small.scale.white)  # a highlight's excess would ring when enlarged
        # In linear light, interpolation would draw dark rims around bright things.
        full, small = (replace(each, scale=replace(each.scale, linear=False)) for each in (self.full, self.small))
        before, after = small.read_filled(), replace(small, pixels=restored).read_filled()
        parts, energy = parts_of(small.box, self.factor), torch.empty(1, *small.box.shape)

        def detail(part: Box) -> Tensor:
            values, weights = full.crop(self._large(part))
            return (values - self._upsample_part(before, part)) * weights.sign()

        def measure(part: Box) -> None:
            energy[:, *part.slices] = block_means(detail(part).square().mean(0, keepdim=True), self.factor)

        map_in_threads(measure, parts)
        energy = local_mean(energy, 2).clamp(min=1e-12)
        changed = local_mean((after - before).square().mean(0, keepdim=True), 2)
        grain = min(float(energy.median()), _MOST_GRAIN**2)
        kept = torch.maximum(energy / (energy + 4 * changed), (grain / energy).clamp(max=1).sqrt())
        result = np.empty_like(full.pixels)

        def write(part: Box) -> None:
            values = self._upsample_part(after, part) + self._upsample_part(kept, part) * detail(part)
            result[self._large(part).slices] = full.to_pixels(self._large(part), values)

        map_in_threads(write, parts)
        return result

    def _large(self, part: Box) -> Box:
        return part.upsample(self.factor).within(self.full.box)

    def _upsample_part(self, small: Tensor, part: Box) -> Tensor:
        wider = part.grow(2).within(self.small.box)
        return upsample(small[:, *wider.slices], self.factor)[:, *self._large(part).inside(wider.upsample(self.factor))]


def _reframe(kernel: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Padded or cut to this shape, around the same origin."""
    padding = []
    for new, old in zip(shape[::-1], kernel.shape[:-3:-1], strict=True):
        padding += [new // 2 - old // 2, (new - 1) // 2 - (old - 1) // 2]
    return functional.pad(kernel, padding)


_LONG_WAVE, _WIPED_OUT = 24, 0.1  # its length in pixels, and the share of its amplitude that is left
_COARSE_BLUR = 16  # the most that a kernel spans in the coarse solve
RIM = _COARSE_BLUR // 2 + 1  # downsampled pixels around the picture, from which the blur reaches in
_SEEN = 0.8  # of a block, for its mean to count
_HIGHLIGHTS_KEPT = 8_000_000  # pixels of solved highlights; any more are freed, and solved again for the tiles


def coarse_factor(kernel: Tensor) -> int:
    """1 for a blur that needs no coarse solution, since it wipes out no long wave."""
    grid = (256, 256)
    is_long = laplacian(grid, kernel) < (2 * math.pi / _LONG_WAVE) ** 2
    rings = bool(power(transfer(kernel, grid))[:, is_long].min() < _WIPED_OUT**2)
    return -(-max(kernel.shape[1:]) // _COARSE_BLUR) if rings else 1


def coarse_observation(observation: Observation, factor: int, highlights: Highlights | None) -> Observation:
    """Working values without the highlights' excess, averaged over blocks. NaN where data are missing, and in a rim."""

    def crop(box: Box) -> tuple[Tensor, Tensor]:
        values, weights = observation.crop(box)
        if highlights:
            if box.start[1] == 0 and highlights.held_pixels > _HIGHLIGHTS_KEPT:
                highlights.forget_above(box.start[0])
            like = highlights.blur.parameter
            highlights.apply(box, values := values.to(like), weights.to(like, copy=True))
        return values.cpu(), weights

    shape = downsample_box(observation.box, factor).grow(RIM).shape
    small = np.full((*shape, observation.channels), np.nan, np.float32)
    filled_blocks = Box.of([math.ceil(side / factor - _SEEN) for side in observation.box.shape])
    for part, means, _, seen in average_blocks(crop, observation.box, factor):
        kept = part.within(filled_blocks)
        known = torch.where(seen > _SEEN, means, torch.nan)[:, *kept.inside(part)]
        small[RIM:, RIM:][kept.slices] = known.permute(1, 2, 0).numpy()
    return Observation(small, Scale(small.dtype), curve=observation.curve)


@dataclass(frozen=True)
class CoarseSolution:
    values: Tensor  # (1, C, h, w), with the rim
    factor: int

    def around(self, crop: Box, frame: Frame) -> Tensor:
        """(1, C, H, W) on the crop's periodic grid. Beyond the rim, its last pixels are repeated."""
        grid = Box.of(frame.grid, [at - origin for at, origin in zip(crop.start, frame.origin, strict=True)])
        part = grid.cells(self.factor).grow(3)
        rows, columns = (
            (torch.arange(lines.start, lines.stop) + RIM).clamp(0, length - 1)
            for lines, length in zip(part.slices, self.values.shape[2:], strict=True)
        )
        large = upsample(self.values[..., rows[:, None], columns], self.factor)
        rows_kept, columns_kept = grid.inside(part.upsample(self.factor))
        return large[..., rows_kept, columns_kept]
