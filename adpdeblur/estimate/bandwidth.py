"""How far a blurred picture can be shrunk without losing what stands above its noise."""

import math

import torch

from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.windows import textured_windows
from adpdeblur.operators.fourier import power

_WINDOW, _WINDOWS = 256, 6
_DIRECTIONS = 8
_STANDS_OUT = 3.0  # times the noise's amplitude
_LEAST_NOISE = 0.004  # fainter detail drowns in the error of a kernel that was searched for
_MOST = 16


def spare_factor(observation: Observation, noise: float | None = None) -> int:
    """`noise` is the σ of the channels' mean. Without it, the calmest direction at 4 px a wave stands in."""
    side = min(_WINDOW, *observation.box.shape)
    values, weights = observation.crops(textured_windows(observation, (side, side), _WINDOWS))
    grey = filled(values.clamp(-100, 100).mean(1, keepdim=True), weights)[:, 0]
    line = torch.hann_window(side)
    taper = torch.outer(line, line) / line.square().sum()
    density = power(torch.fft.rfft2((grey - grey.mean((1, 2), keepdim=True)) * taper)).mean(0)
    down, right = torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side)
    radius = torch.hypot(down, right)
    direction = (torch.atan2(down, right) / math.pi * _DIRECTIONS).round().long() % _DIRECTIONS

    def amplitudes(frequency: float) -> torch.Tensor:
        """By direction, since a streak leaves all the detail across it."""
        ring = (radius / frequency).log().abs() < 0.15
        counts = direction[ring].bincount(minlength=_DIRECTIONS)
        return (direction[ring].bincount(density[ring], _DIRECTIONS) / counts.clamp(min=1)).sqrt()

    floor = _STANDS_OUT * (noise or max(float(amplitudes(0.25).min()), _LEAST_NOISE))
    # A factor needs emptiness from well inside its own band, which ends at 0.5 / factor.
    return next((factor for factor in range(1, _MOST) if amplitudes(0.45 / (factor + 2)).max() > floor), _MOST)
