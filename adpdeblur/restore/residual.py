"""Holds a restoration x against its data y, through the residual r = y − B x.

What stands out from the noise in r is light that the prior erased or made, so it goes back into x. It goes back as it
was seen, unsharpened: a wrong prior or noise level then costs sharpness, but no source.
"""

import math
import operator
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.operators.base import Operator

_SCALES = 4  # of the wavelet transform; the last has details of about 16 samples
_ABOVE_NOISE = 3.0  # times the noise's energy, from which a detail counts
_ABOVE_NOISE_IN_A_LINE = 4.5  # the same, where a burst of noise would pass for a spectral line
_SIGNIFICANT = 5.0  # σ of the smoothed residual
_GROUND = 0.02  # a quantile of the data
_PSF_ERROR = 0.05  # of the light above the ground, by which a good model may still miss


class Misses(NamedTuple):
    """How far the result, blurred again, is from the data. These are sums, so that those of several blocks add up."""

    samples: float = 0.0
    squares: float = 0.0  # of r / σ
    significant: float = 0.0  # the samples at which r is
    missed_light: float = 0.0  # |r| at those
    light: float = 0.0  # of the data, above their ground

    def add(self, other: "Misses") -> "Misses":
        return Misses._make(map(operator.add, self, other))

    @property
    def chi2(self) -> float:
        return self.squares / max(self.samples, 1)

    @property
    def unexplained(self) -> float:
        """A share of the samples."""
        return self.significant / max(self.samples, 1)

    @property
    def unexplained_light(self) -> float:
        return self.missed_light / self.light if self.light else 0.0


def _smooth(batch: Tensor, step: int) -> Tensor:
    """(1, 4, 6, 4, 1) / 16 along each axis of space of a periodic batch (B, C, ...), with taps `step` apart."""
    for axis in 2 * list(range(2, batch.dim())):
        batch = batch.roll(step, axis).add_(batch.roll(-step, axis)).add_(batch, alpha=2).mul_(0.25)
    return batch


def _starlet(batch: Tensor) -> Iterator[Tensor]:
    """The undecimated wavelet transform of Starck and Murtagh: ever coarser details, then the rest. They sum to it."""
    for scale in range(_SCALES):
        coarser = _smooth(batch, 2**scale)
        yield batch - coarser
        batch = coarser
    yield batch


@cache
def _noise_gains(axes: int) -> list[float]:
    """The variance in each band of the starlet, for white noise of variance 1. The smoothing is separable."""
    line = torch.zeros(1, 1, 2 ** (_SCALES + 3), dtype=torch.float64)
    line[..., 0] = 1
    gains = []
    for scale in range(_SCALES):
        coarser = _smooth(line, 2**scale)
        own, shared, others = (float((a * b).sum()) ** axes for a, b in [(line, line), (line, coarser), (coarser,) * 2])
        gains.append(own - 2 * shared + others)
        line = coarser
    return [*gains, float(line.square().sum()) ** axes]


def significant_part(z: Tensor) -> Tensor:
    """Of a batch (B, C, ...) in units of the assumed noise, which is 0 where it is unknown.

    Each detail keeps the share of its energy that white noise cannot have given it: in its own neighbourhood, which
    finds sources, or all over its band, which finds texture and grain. So only white noise is ever left out.
    """
    kept, is_known = torch.zeros_like(z), z != 0
    if not is_known.any():
        return kept
    noise = min(_white_variance(z, is_known), 1.0)  # too high an estimate must not hide what it has erased
    threshold = _ABOVE_NOISE_IN_A_LINE if z.dim() == 3 else _ABOVE_NOISE
    for scale, (detail, gain) in enumerate(zip(_starlet(z), _noise_gains(z.dim() - 2), strict=True)):
        energy = _smooth(detail.square(), 2**scale).div_(gain).clamp_(min=1e-30)
        if z.dim() == 3:  # a line needs a longer neighbourhood to hold as many samples
            energy = _smooth(_smooth(energy, 2 ** (scale + 1)), 2 ** (scale + 2))
        everywhere = max(1 - noise / float(_sample(energy, is_known).median()), 0.0)
        kept.addcmul_(detail, (1 - threshold * noise / energy).clamp_(min=everywhere))
    return kept


def _white_variance(z: Tensor, is_known: Tensor) -> float:
    """From second differences within each plane, which pass only the highest frequencies."""
    for axis in range(max(2, z.dim() - 2), z.dim()):
        z = z.roll(1, axis).add_(z.roll(-1, axis)).sub_(z, alpha=2).div_(math.sqrt(6))
    return float(_sample(z, is_known).square().mean())


def _sample(values: Tensor, is_known: Tensor) -> Tensor:
    known = values[is_known.expand_as(values)]
    return known[:: 2 * (len(known) // 200_000) + 1]


def reconcile(x: Tensor, data: Tensor, precision: Tensor, blur: Operator) -> Tensor:
    """x with the significant part of its residual. All are batches on one grid; `precision` is 1 / σ, or 0 if unknown.

    No place ends up darker than both x and the data, which would be a ring around a star that is too bright. Instead
    that excess is taken from the light that cast it, so that the sum is kept.
    """
    blurred = blur(x)
    returned = significant_part((data - blurred).mul_(precision))
    # A signal's errors may differ wildly, and what spills onto a useless sample must stay small.
    per_sigma = precision.maximum(blur(precision) / 10) if x.dim() == 3 else precision
    returned = torch.where(precision > 0, returned / per_sigma, 0)
    least = blurred.add_(returned).minimum(x)  # the first is the data without their noise
    above = returned.add_(x).sub_(least)
    excess, above = (-above).clamp_(min=0), above.clamp_(min=0)
    share = (excess / blur(above).clamp_(min=1e-30)).clamp_(max=1)
    return least.addcmul_(above, (1 - blur.adjoint(share)).clamp_(0, 1))


def count_misses(residual: Tensor, data: Tensor, precision: Tensor, counted: tuple[slice, ...]) -> Misses:
    """For batches as in `reconcile`, within these slices of their grid.

    The residual is significant where, smoothed, it is more than the noise and a good PSF's error explain.
    """
    is_known = (precision > 0).expand_as(data)
    if not is_known.any():
        return Misses()
    light = (data - _sample(data, is_known).quantile(_GROUND)).abs_().mul_(is_known)
    z = residual * precision
    of_noise = _SIGNIFICANT * math.sqrt(70 / 256) ** (data.dim() - 2)  # the norm of the smoothing filter
    allowed = _smooth(light * precision, 1).mul_(_PSF_ERROR).add_(of_noise)
    is_significant = is_known & (_smooth(z, 1).abs_() > allowed)
    parts = is_known, z.square_(), is_significant, residual.abs().mul_(is_significant), light
    return Misses._make(float(part[:, :, *counted].sum()) for part in parts)
