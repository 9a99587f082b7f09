"""Makes test pictures with known truth."""

import numpy as np
import torch
from torch import Tensor

from adpdeblur.kernels.fields import KernelField
from adpdeblur.observation.box import Box
from adpdeblur.observation.layout import kernel_planes, with_channels
from adpdeblur.observation.observation import Observation, Scale, fill_holes, full_scale, round_to_type
from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.fourier import fast_length, from_spectrum, spectrum_of, transfer
from adpdeblur.operators.varying import blur_of, layers_of, map_of_nodes

_MOST_PHOTONS = 1e18  # that NumPy can draw
_TILE = 1024  # under a field, whose spectra for a whole picture would fill the memory


def blur(
    pixels: np.ndarray,
    kernel: np.ndarray | KernelField,
    noise: float = 0.0,
    seed: int = 0,
    *,
    gain: float | None = None,
    offset: float = 0.0,
    volume: bool = False,
) -> np.ndarray:
    """True convolution with mirrored borders, plus Gaussian noise (full scale = 1), in the picture's own type.

    With a `gain`, the light above `offset` gets Poisson noise first. Both are in the picture's own numbers.
    """
    picture = with_channels(pixels, volume=volume)
    rng, scale = np.random.default_rng(seed), Scale(picture.dtype)
    result = np.empty(picture.shape, picture.dtype)
    for channel in range(picture.shape[-1]):
        sharp = Observation(picture[..., channel, None], scale)
        values = fill_holes(*sharp.crops([sharp.box]))[0, 0].numpy()
        if isinstance(kernel, KernelField):
            noisy = _apply_field(values, kernel, channel, picture.shape[-1])
        else:
            planes = kernel_planes(kernel, picture).float()
            noisy = _convolve(values, planes[channel % len(planes)])
        if gain:
            photons = (scale.from_unit(noisy).astype(float) - offset).clip(0) / gain
            counted = rng.poisson(photons.clip(max=_MOST_PHOTONS)) + (photons - _MOST_PHOTONS).clip(0)
            noisy = noisy + (counted - photons) * (gain / full_scale(picture.dtype))
        noisy = noisy + np.float32(noise) * rng.standard_normal(noisy.shape, np.float32)
        stored = round_to_type(scale.from_unit(noisy), picture.dtype)
        result[..., channel] = np.where(sharp.observed(sharp.box), stored, picture[..., channel])
    return result.reshape(pixels.shape)


def _mirror(values: np.ndarray, reaches: list[int]) -> Tensor:
    return torch.from_numpy(np.pad(values, [(reach, reach) for reach in reaches], "symmetric"))


def _convolve(values: np.ndarray, kernel: Tensor) -> np.ndarray:
    reaches = [size // 2 for size in kernel.shape]
    wide = _mirror(values, reaches)
    grid = tuple(map(fast_length, wide.shape))
    blurred = from_spectrum(spectrum_of(wide, grid) * transfer(kernel, grid), grid)
    return blurred[Box.of(values.shape, reaches).slices].numpy()


def _apply_field(values: np.ndarray, given: KernelField, channel: int, channels: int) -> np.ndarray:
    """x, plus what the nodes' kernels and the layers each change of it by their blend weights. For one channel."""
    field = blur_of(given, channels)
    field = field.with_parameter(field.parameter[channel % len(field.parameter), None])
    blurs = [field.to(torch.float32)]
    if given.layers is not None:
        blurs.append(layers_of(given).to(torch.float32))
    reaches = [max(each.kernel.shape[axis] for each in blurs) // 2 for axis in (1, 2)]
    whole, wide, result = Box.of(values.shape), _mirror(values, reaches), torch.tensor(values)
    for tile in whole.tiles(_TILE):
        read = tile.grow(reaches)
        sharp, frame = wide[read.inside(whole.grow(reaches))][None, None], Frame.whole(read.shape)
        for blur, weight in zip(blurs, (map_of_nodes(given, tile.start, tile.shape), torch.ones(())), strict=False):
            result[tile.slices] += weight * (blur.operator(frame, [read.start])(sharp) - sharp)[0, 0][tile.inside(read)]
    return result.numpy()
