"""Poisson-Gaussian noise, which grows with the light, and the weights that follow from it."""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.levels import Scale, full_scale
from adpdeblur.operators.smoothing import binomial

_PASSES = 3
_MODEL_ERROR = 0.02  # of the light: no PSF or flat field is known better


class Photons(NamedTuple):
    """variance = `variance` + `gain` · (level − `low`), from the darkest level up."""

    gain: float
    low: float
    variance: float
    offset: float = -math.inf  # the level without any light

    def _mapped(self, factor: float, shift: float) -> "Photons":
        gain, low, variance, offset = self
        return Photons(gain * factor, low * factor + shift, variance * factor**2, offset * factor + shift)

    def in_working_values(self, scale: Scale) -> "Photons":
        return self._mapped(1 / (scale.span * full_scale(scale.dtype)), -scale.offset / scale.span)

    def in_file_numbers(self, scale: Scale) -> "Photons":
        return self._mapped(scale.span * full_scale(scale.dtype), scale.offset * full_scale(scale.dtype))

    def sigma(self, level: Tensor) -> Tensor:
        return (self.variance + self.gain * (level - self.low).clamp(min=0)).sqrt()

    def weights(self, values: Tensor, known: Tensor) -> Tensor:
        """From 0 to 1, for a batch (B, C, ...).

        The light at a place is predicted from its neighbours alone. A weight that knew the sample's own noise would
        favour the low draws, and lose about a photon in every pixel.
        """
        axes = values.dim() - 2
        values = filled(values, known)
        padded = functional.pad(values, [_PASSES] * 2 * axes, "replicate")
        around = functional.pad(binomial(padded, _PASSES), [-_PASSES] * 2 * axes)
        own = (math.comb(2 * _PASSES, _PASSES) / 4**_PASSES) ** axes
        level = (around - own * values) / (1 - own)
        return self.variance**0.5 / self.sigma(level).hypot(_MODEL_ERROR * (level - self.low).clamp(min=0))
