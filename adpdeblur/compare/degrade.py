"""Makes test pictures with known truth."""

import numpy as np
import torch

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.levels import Scale, as_type, full_scale
from adpdeblur.estimate.observation import Observation
from adpdeblur.operators.fourier import fast_length, from_spectrum, spectrum_of, transfer
from adpdeblur.restore.layout import kernel_planes, with_channels

_MOST_PHOTONS = 1e18  # that NumPy can draw


def blur(
    pixels: np.ndarray,
    kernel: np.ndarray,
    noise: float = 0.0,
    seed: int = 0,
    *,
    gain: float | None = None,
    offset: float = 0.0,
    volume: bool = False,
) -> np.ndarray:
    """True convolution with mirrored borders, plus Gaussian noise (full scale = 1), in the picture's own type.

    With a `gain`, the light above `offset` is counted in photons first. Both are in the picture's own numbers.
    """
    picture = with_channels(pixels, volume=volume)
    planes = kernel_planes(kernel, picture).float()
    rng, scale, reaches = np.random.default_rng(seed), Scale(picture.dtype), [size // 2 for size in planes.shape[1:]]
    result = np.empty(picture.shape, picture.dtype)
    for channel in range(picture.shape[-1]):
        sharp = Observation(picture[..., channel, None], scale)
        values = filled(*sharp.crops([sharp.box]))[0, 0].numpy()
        wide = torch.from_numpy(np.pad(values, [(reach, reach) for reach in reaches], "symmetric"))
        grid = tuple(map(fast_length, wide.shape))
        blurred = from_spectrum(spectrum_of(wide, grid) * transfer(planes[channel % len(planes)], grid), grid)
        noisy = blurred[Box.of(values.shape, reaches).slices].numpy()
        if gain:
            photons = (scale.from_unit(noisy).astype(float) - offset).clip(0) / gain
            counted = rng.poisson(photons.clip(max=_MOST_PHOTONS)) + (photons - _MOST_PHOTONS).clip(0)
            noisy = noisy + (counted - photons) * (gain / full_scale(picture.dtype))
        noisy = noisy + np.float32(noise) * rng.standard_normal(noisy.shape, np.float32)
        stored = as_type(scale.from_unit(noisy), picture.dtype)
        result[..., channel] = np.where(sharp.observed(sharp.box), stored, picture[..., channel])
    return result.reshape(pixels.shape)
