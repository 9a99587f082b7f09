"""What cameras do to the light that reaches them. Pictures are (3, H, W) in RGB, and periodic."""

import io
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor

from adpdeblur.operators.colour import from_opponent, to_opponent
from adpdeblur.operators.fourier import filtered, grid_of, laplacian, smoothed
from adpdeblur.operators.tone import SRGB, ToneCurve
from adpdeblur.training.random_kernels import log_uniform


def jpeg(picture: Tensor, rng: Generator, worst: int = 55) -> Tensor:
    # A crop or a turn moves the 8 px blocks off the grid.
    shift = rng.integers(8, size=2) * (rng.random() < 0.25)
    pixels = np.roll((picture.permute(1, 2, 0) * 255).round().clamp(0, 255).byte().numpy(), shift, (0, 1))
    file = io.BytesIO()
    Image.fromarray(pixels).save(
        file, "JPEG", quality=int(rng.triangular(worst, 90, 99)), subsampling=int(rng.choice([0, 2, 2]))
    )
    return torch.from_numpy(np.roll(np.asarray(Image.open(file)), -shift, (0, 1))).permute(2, 0, 1) / 255


def smoothed_noise(white: Tensor, light: Tensor, rng: Generator) -> Tensor:
    """Noise after demosaicing or denoising: smoother than white, and of another strength in colour."""
    width = torch.tensor([rng.uniform(0, 0.5), *[rng.uniform(0, 1.5)] * 2], dtype=torch.float32)[:, None, None]
    strength = torch.tensor([1, *[rng.uniform(0.2, 1.3)] * 2], dtype=torch.float32)[:, None, None]
    noise = from_opponent(filtered(white, strength * torch.exp(-width * laplacian(grid_of(white), white) / 2)))
    return noise * (0.3 + 1.4 * light.clamp(0, 1)).sqrt() if rng.random() < 0.5 else noise


def _contrast(values: Tensor, strength: float, pivot: float) -> Tensor:
    """An S around the pivot that keeps black and white. The opposite strength undoes it."""
    inside = values.clamp(1e-4, 1 - 1e-4)
    middle = float(np.log(pivot / (1 - pivot)))
    return ((inside.logit() - middle) * float(np.exp(strength)) + middle).sigmoid() + (values - inside)


@dataclass(frozen=True)
class Camera:
    """A power law with a maker's contrast curve on top."""

    gamma: float = 1.0
    contrast: float = 0.0
    pivot: float = 0.5

    @classmethod
    def random(cls, rng: Generator) -> "Camera":
        gamma = SRGB if rng.random() < 0.7 else rng.uniform(1.4, 3)
        return cls(gamma, rng.uniform(0, 0.4) * (rng.random() < 0.7), rng.uniform(0.35, 0.65))

    def light(self, values: Tensor) -> Tensor:
        return ToneCurve(self.gamma).light(_contrast(values, -self.contrast, self.pivot) if self.contrast else values)

    def values(self, light: Tensor) -> Tensor:
        values = ToneCurve(self.gamma).values(light)
        return _contrast(values, self.contrast, self.pivot) if self.contrast else values


def with_photon_noise(light: Tensor, white: Tensor, sigma: float, rng: Generator) -> Tensor:
    """Its variance grows with the light, from a floor of read noise, and has the mean σ²."""
    variance = light.clamp(min=0) + log_uniform(rng, 5e-4, 0.1)
    return light + sigma * (variance / variance.mean()).sqrt() * white


@dataclass(frozen=True)
class Processing:
    """Denoising and sharpening, as the firmware does them."""

    colour_variance: float
    denoising: float  # the step up to which detail counts as noise
    sharpening: float
    radius: float

    @classmethod
    def random(cls, rng: Generator, sigma: float) -> "Processing":
        denoising = sigma * rng.uniform(0.5, 3) * (rng.random() < 0.35)
        return cls(rng.uniform(0, 2), denoising, rng.uniform(0, 1) * (rng.random() < 0.75), rng.uniform(0.6, 1.5))

    def __call__(self, values: Tensor) -> Tensor:
        grey, colour = to_opponent(values).split([1, 2])
        if self.denoising:
            detail = grey - smoothed(grey, 1.2)
            grey = grey - 0.8 * detail * torch.exp(-((detail / (2 * self.denoising)) ** 2))
        grey = grey + self.sharpening * (grey - smoothed(grey, self.radius**2))
        return from_opponent(torch.cat([grey, smoothed(colour, self.colour_variance)]))
