"""Spatially varying blurs, and scenes of layers that each have their own (Carbajal et al. 2021)."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from adpdeblur.operators.fourier import apply_filter, from_spectrum, grid_of, spectrum_of, transfer
from adpdeblur.training.simulator import kernels
from adpdeblur.training.simulator.chance import log_uniform, ramp, smooth_field

_MOST_RADII = 9


def response_of(kernel: np.ndarray, picture: Tensor) -> Tensor:
    return transfer(torch.from_numpy(kernel).float(), grid_of(picture))


def convolve(picture: Tensor, kernel: np.ndarray) -> Tensor:
    return picture if kernel.size == 1 else apply_filter(picture, response_of(kernel, picture))


@dataclass(frozen=True)
class Blur:
    """Σ shareₖ · (kernelₖ ∗ light). The shares (K, H, W) sum to 1; those of one kernel may be (1, 1, 1)."""

    kernels: list[np.ndarray]
    shares: Tensor

    @classmethod
    def uniform(cls, kernel: np.ndarray) -> "Blur":
        return cls([kernel], torch.ones(1, 1, 1))

    def __call__(self, light: Tensor) -> Tensor:
        if len(self.kernels) == 1:
            return convolve(light, self.kernels[0])
        spectrum, total = spectrum_of(light), torch.zeros_like(light)
        for kernel, share in zip(self.kernels, self.shares, strict=True):
            total.addcmul_(from_spectrum(spectrum, grid_of(light), response_of(kernel, light)), share)
        return total


def _hats(places: Tensor, count: int) -> Tensor:
    """The weights of linear interpolation between so many nodes, for places from 0 to 1."""
    nodes = torch.arange(count).view(-1, *[1] * places.dim())
    return (1 - (places * (count - 1) - nodes).abs()).clamp(min=0)


def defocus(aperture: kernels.Aperture, radii: Tensor) -> Blur:
    """For a map (H, W) of radii."""
    levels = (radii + 2).log()  # neighbouring disks differ by a sixth of this, so their blend is nearly a disk
    low, high = float(levels.min()), float(levels.max())
    count = min(int((high - low) * 6 + 1.9), _MOST_RADII)
    disks = [aperture.kernel(np.exp(level) - 2) for level in np.linspace(low, high, count)]
    return Blur(disks, _hats((levels - low) / (high - low), count)) if count > 1 else Blur.uniform(disks[0])


def surface(rng: Generator, side: int, radius: float) -> Tensor:
    """The radii on a tilted, uneven surface. It may cross the plane of focus."""
    slope = log_uniform(rng, 0.15, 2) * max(radius, 2) / max(side, 250)
    bumps = rng.uniform(0, 0.25) * (rng.random() < 0.5) * radius * smooth_field(rng, side, log_uniform(rng, 30, 200))
    return (radius + slope * ramp(rng, side) + bumps)[0].abs()


def _on_nodes(side: int, count: int) -> tuple[list[tuple[float, float]], Tensor]:
    hats = _hats(torch.linspace(0, 1, side), count)
    places = np.linspace(-1, 1, count).tolist()
    return list(product(places, places)), (hats[:, None, :, None] * hats[None, :, None]).flatten(0, 1)


def turning_camera(rng: Generator, side: int, length: float) -> Blur:
    """Shake with a turn about the lens's axis (Whyte et al. 2012)."""
    path, turn = length / 2 * kernels.tremor(rng), length / 2 * log_uniform(rng, 0.08, 0.6) * kernels.tremor(rng, 1)
    places, shares = _on_nodes(side, min(2 + side // 70, 7))
    return Blur([kernels.trail(path + turn * np.array([[column], [-row]])) for row, column in places], shares)


def soft_lens(rng: Generator, side: int) -> Blur:
    """Softer towards the corners, and astigmatic there."""
    middle, (radial, tangential) = log_uniform(rng, 0.4, 1.5), rng.uniform(0.1, 1.3, 2)
    places, shares = _on_nodes(side, min(2 + side // 70, 7))
    polar = [(row**2 + column**2, np.arctan2(row, column)) for row, column in places]
    spots = [kernels.gaussian(middle + radial * square, middle + tangential * square, angle) for square, angle in polar]
    return Blur(spots, shares)


@dataclass(frozen=True)
class Exposure:
    """The light that reaches the sensor, and what would have with no blur."""

    light: Tensor
    sharp: Tensor
    blur: Blur  # which kernel each place's light came through

    @classmethod
    def of(cls, sharp: Tensor, blur: Blur) -> "Exposure":
        return cls(blur(sharp), sharp, Blur(blur.kernels, blur.shares.expand(-1, *sharp.shape[1:])))

    def behind(self, sharp: Tensor, cover: Tensor, blur: Blur) -> "Exposure":
        """With a layer in front. Its edge is blurred with it, so what lies behind shows through."""
        light, soft = blur(torch.cat([sharp * cover, cover])).split([len(sharp), 1])
        soft = soft.clamp(0, 1)
        shares = torch.cat([self.blur.shares * (1 - soft), blur.shares * soft])
        both = Blur(self.blur.kernels + blur.kernels, shares)
        return Exposure(light.addcmul(self.light, 1 - soft), self.sharp.lerp(sharp, cover), both)
