"""Restores at the resolution that the blur has left, and returns to the picture's own size."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.estimate.bandwidth import spare_factor
from adpdeblur.estimate.box import Box
from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.shrinking import ALIASING, block_means, enlarged, enlarged_kernel, parts_of
from adpdeblur.kernels.description import length_of
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.smoothing import local_mean
from adpdeblur.operators.threads import all_of
from adpdeblur.restore.layout import kernel_array
from adpdeblur.restore.tiling.finishing import Restored, finished

_LEAST_BLUR, _LEAST_SIDE = 12, 256  # in shrunk pixels
_MOST_GRAIN = 0.008
_RIM = 3  # shrunk pixels by which a learned kernel may outgrow the given one


def factor_for(observation: Observation, blur: Blur) -> int:
    """For a blur that is known in full detail."""
    if observation.axes != 2:
        return 1
    length = length_of(kernel_array(blur.narrowest))
    most = min(int(length / _LEAST_BLUR), min(observation.box.shape) // _LEAST_SIDE)
    if most < 2:
        return 1
    return min(most, spare_factor(observation, observation.noise.sigma / math.sqrt(observation.channels)))


def at_full_size(given: Blur, learned: Blur, factor: int) -> Blur:
    """The given blur at its full size, with the change that was learned at the small one."""
    if factor == 1:
        return learned
    full, small = given.parameter, learned.parameter.cpu()
    change = small - _framed(given.shrunk(factor).parameter, small.shape[-2:])
    if not change.any():
        return given.with_parameter(full.expand(len(small), *full.shape[1:]))
    shape = tuple(size + 2 * _RIM * factor for size in full.shape[-2:])
    kernel = _framed(full, shape) + _framed(enlarged_kernel(change, factor), shape)
    return given.with_parameter(kernel / kernel.sum((-2, -1), keepdim=True))


@dataclass(frozen=True)
class Reduction:
    """With a factor of 1 it changes nothing."""

    full: Observation
    small: Observation
    factor: int

    def noise(self, given: float | None) -> float | None:
        """What is left of white noise of this σ."""
        if given is None or self.factor == 1:
            return given
        return math.hypot(given / self.factor, ALIASING * self.full.scale.span)

    def restored(self, small: Restored) -> Restored:
        if self.factor == 1:
            return small
        box, believed = self.full.box, small.believed
        if believed is not None:
            believed = believed.repeat(self.factor, 0).repeat(self.factor, 1)[box.slices] * self.full.observed(box)
        return Restored(self.picture(small.pixels), believed)

    def from_values(self, values: Tensor) -> np.ndarray:
        """The picture, for working values (C, h, w) at the small size."""
        small = np.empty_like(self.small.pixels)
        for part in parts_of(self.small.box, 1):
            small[part.slices] = finished(self.small, part, values[:, *part.slices])
        return self.restored(Restored(small)).pixels

    def picture(self, restored: np.ndarray) -> np.ndarray:
        """The small restoration enlarged, under the detail that shrinking took from the picture.

        That detail is grain, and beside edges also the fine part of their trails. So where the restoration changed
        much, no more of it is kept than a calm place has.
        """
        if self.full.pixels.dtype.kind != "f" and self.small.scale.white is not None:
            restored = np.minimum(restored, self.small.scale.white)  # a lamp's excess would ring when enlarged
        # In linear light, interpolation would draw dark rims around bright things.
        full, small = (replace(each, scale=replace(each.scale, linear=False)) for each in (self.full, self.small))
        before, after = (filled(*each.crops([small.box]))[0] for each in (small, replace(small, pixels=restored)))
        parts, energy = parts_of(small.box, self.factor), torch.empty(1, *small.box.shape)

        def detail(part: Box) -> Tensor:
            values, weights = full.crop(self._large(part))
            return (values - self._enlarged(before, part)) * weights.sign()

        def measure(part: Box) -> None:
            energy[:, *part.slices] = block_means(detail(part).square().mean(0, keepdim=True), self.factor)

        all_of(measure, parts)
        energy = local_mean(energy, 2).clamp(min=1e-12)
        changed = local_mean((after - before).square().mean(0, keepdim=True), 2)
        grain = min(float(energy.median()), _MOST_GRAIN**2)
        kept = torch.maximum(energy / (energy + 4 * changed), (grain / energy).clamp(max=1).sqrt())
        result = np.empty_like(full.pixels)

        def write(part: Box) -> None:
            values = self._enlarged(after, part) + self._enlarged(kept, part) * detail(part)
            result[self._large(part).slices] = finished(full, self._large(part), values)

        all_of(write, parts)
        return result

    def _large(self, part: Box) -> Box:
        return part.scaled(self.factor).within(self.full.box)

    def _enlarged(self, small: Tensor, part: Box) -> Tensor:
        wider = part.grown(2).within(self.small.box)
        return enlarged(small[:, *wider.slices], self.factor)[:, *self._large(part).inside(wider.scaled(self.factor))]


def _framed(kernel: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Padded or cut to this shape, around the same origin."""
    padding = []
    for new, old in zip(shape[::-1], kernel.shape[:-3:-1], strict=True):
        padding += [new // 2 - old // 2, (new - 1) // 2 - (old - 1) // 2]
    return functional.pad(kernel, padding)
