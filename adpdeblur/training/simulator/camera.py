"""What cameras do to the light that reaches them, in the order that Rim et al. (RSBlur, 2022) found to matter."""

import io
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor
from torch.nn import functional

from adpdeblur.kernels import describe
from adpdeblur.operators.colour import SRGB, ToneCurve, from_opponent, to_opponent
from adpdeblur.operators.fourier import apply_filter, gaussian_filter, grid_of, laplacian
from adpdeblur.training.simulator.chance import log_uniform, white_noise


def jpeg(picture: Tensor, rng: Generator, worst: int = 55) -> Tensor:
    """Compresses (3, H, W) at a random quality from `worst` up, and reads it back."""
    # A crop or a turn moves the 8 px blocks off the grid.
    shift = rng.integers(8, size=2) * (rng.random() < 0.25)
    pixels = np.roll((picture.permute(1, 2, 0) * 255).round().clamp(0, 255).byte().numpy(), shift, (0, 1))
    file = io.BytesIO()
    Image.fromarray(pixels).save(
        file, "JPEG", quality=int(rng.triangular(worst, 90, 99)), subsampling=int(rng.choice([0, 2, 2]))
    )
    return torch.from_numpy(np.roll(np.asarray(Image.open(file)), -shift, (0, 1))).permute(2, 0, 1) / 255


def grain(white: Tensor, rng: Generator) -> Tensor:
    """Noise of film, or after denoising or enlarging: it spans up to 2 px, and has another strength in colour."""
    variance = torch.tensor([rng.uniform(0, 0.9) ** 2, *[rng.uniform(0, 1.5)] * 2], dtype=torch.float32)[:, None, None]
    strength = torch.tensor([1, *[rng.uniform(0.2, 1.3)] * 2], dtype=torch.float32)[:, None, None]
    response = strength * torch.exp(-variance * laplacian(grid_of(white), white) / 2)
    return from_opponent(apply_filter(to_opponent(white), response))


def add_photon_noise(light: Tensor, noise: Tensor, sigma: float, rng: Generator) -> Tensor:
    """Its variance grows with the light, from a floor of read noise, and has the mean σ² below white."""
    variance = light.clamp(min=0) + log_uniform(rng, 5e-4, 0.1)
    return light + sigma * (variance / variance.clamp(max=1).mean()).sqrt() * noise


def demosaic(light: Tensor) -> Tensor:
    """Through a Bayer filter and back. Green follows the edges (Hamilton and Adams 1997); the rest follows green."""
    rows, columns = (torch.arange(n) % 2 for n in light.shape[1:])
    sites = (rows[:, None] + columns == torch.arange(3)[:, None, None]).float()
    mosaic, guesses, slopes = (light * sites).sum(0), [], []
    for axis in range(2):
        before, after = mosaic.roll(1, axis), mosaic.roll(-1, axis)
        bend = 2 * mosaic - mosaic.roll(2, axis) - mosaic.roll(-2, axis)
        guesses.append((before + after) / 2 + bend / 4)
        slopes.append((before - after).abs() + bend.abs())
    green = guesses[0].where(slopes[0] < slopes[1], guesses[1]).lerp(mosaic, sites[1])
    colours = (mosaic - green) * sites
    for axis in (1, 2):
        colours = colours + (colours.roll(1, axis) + colours.roll(-1, axis)) / 2
    return green + colours


def maybe_enlarge(light: Tensor, kernel: np.ndarray, rng: Generator) -> Tensor:
    """As by a digital zoom or by drizzling, if the blur is wide enough. A deconvolution makes stripes of the steps."""
    factor = rng.choice([1.5, 1.5, 2, 2, 3, 4])
    if rng.random() > 0.1 or describe(kernel)["extent"][1] < 2.5 * factor:
        return light
    shift, mode = tuple(map(int, rng.integers(12, size=2))), str(rng.choice(["nearest-exact", "area", "bilinear"]))
    padded = functional.pad(light.roll(shift, (1, 2))[None], [12] * 4, "circular")
    sensor = functional.interpolate(padded, [round(side / factor) for side in padded.shape[2:]], mode="bicubic")
    enlarged = functional.interpolate(sensor, padded.shape[2:], mode=mode)[0, :, 12:-12, 12:-12]
    return light.lerp(enlarged.roll([-each for each in shift], (1, 2)).clamp(min=0), min(rng.uniform(0.2, 1.4), 1))


def _contrast(values: Tensor, strength: float, pivot: float) -> Tensor:
    """An S around the pivot that keeps black and white. The opposite strength undoes it."""
    inside = values.clamp(1e-4, 1 - 1e-4)
    middle = float(np.log(pivot / (1 - pivot)))
    logits = (inside / (1 - inside)).log()
    return ((logits - middle) * float(np.exp(strength)) + middle).sigmoid() + (values - inside)


@dataclass(frozen=True)
class Response:
    """The camera response function: a power law with a maker's contrast curve on top."""

    gamma: float = 1.0
    contrast: float = 0.0
    pivot: float = 0.5

    @classmethod
    def random(cls, rng: Generator) -> "Response":
        gamma = SRGB if rng.random() < 0.7 else rng.uniform(1.4, 3)
        return cls(gamma, rng.uniform(0, 0.4) * (rng.random() < 0.7), rng.uniform(0.35, 0.65))

    def light(self, values: Tensor) -> Tensor:
        values = _contrast(values, -self.contrast, self.pivot) if self.contrast else values
        return values if self.gamma == 1 else ToneCurve(self.gamma).light(values)

    def values(self, light: Tensor) -> Tensor:
        values = light if self.gamma == 1 else ToneCurve(self.gamma).values(light)
        return _contrast(values, self.contrast, self.pivot) if self.contrast else values

    def slope(self, light: Tensor) -> float:
        """The mean of d light / d value."""
        light = light[:, ::4, ::4].clamp(max=1)
        return float((self.light(self.values(light) + 0.01) - light).mean()) / 0.01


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
            detail = grey - gaussian_filter(grey, 1.2)
            grey = grey - 0.8 * detail * torch.exp(-((detail / (2 * self.denoising)) ** 2).clamp(max=30))
        grey = grey + self.sharpening * (grey - gaussian_filter(grey, self.radius**2))
        return from_opponent(torch.cat([grey, gaussian_filter(colour, self.colour_variance)])).clamp(0, 1)


@dataclass(frozen=True)
class Camera:
    response: Response
    sigma: float  # of the noise, in values from 0 to 1
    photons: bool = False  # the noise grows with the light
    grainy: bool = False
    mosaic: bool = False
    grey: bool = False
    processing: Processing | None = None
    compresses: bool = False
    clips: bool = True  # at black and white, in 8 bits; otherwise the values are floats

    @classmethod
    def random(cls, rng: Generator) -> "Camera":
        """From a phone at night to a large frame that was shrunk, which hides its noise and processing."""
        response, grey = Response.random(rng) if rng.random() < 0.75 else Response(), rng.random() < 0.15
        sigma = log_uniform(rng, 0.0007, 0.012 if rng.random() < 0.7 else 0.04) * (rng.random() < 0.96)
        if rng.random() < (0.55 if response.gamma == 1 else 0.1):
            return cls(response, sigma, grey=grey)
        photons, grainy, mosaic, processes, compresses = rng.random(5) < (0.7, 0.45, 0.2, 0.5, 0.4)
        processing = Processing.random(rng, sigma) if processes else None
        return cls(response, sigma, photons, grainy, mosaic, grey, processing, compresses)

    @classmethod
    def plain(cls, rng: Generator) -> "Camera":
        """It only adds white noise, as in a paper's experiment. The file may be a JPEG."""
        return cls(Response(), log_uniform(rng, 0.0007, 0.05), grey=rng.random() < 0.2, compresses=rng.random() < 0.3)

    def sense(self, light: Tensor, rng: Generator) -> Tensor:
        """The noisy values, before they are clipped or processed."""
        noise = white_noise(rng, 1 if self.grey else 3, *light.shape[1:]).expand(3, -1, -1)
        noise = grain(noise, rng) if self.grainy else noise
        if self.photons:
            light = add_photon_noise(light, noise, self.sigma * self.response.slope(light), rng)
        values = self.response.values(light)
        values = values if self.photons else values + self.sigma * noise
        return demosaic(values.clamp(max=1) if self.clips else values) if self.mosaic and not self.grey else values

    def develop(self, values: Tensor) -> Tensor:
        """Clips and processes the values, as far as this camera does."""
        values = values.clamp(0, 1) if self.clips else values
        return self.processing(values) if self.processing else values

    def store(self, values: Tensor, rng: Generator) -> Tensor:
        """What is read back from the file."""
        if self.compresses:
            return jpeg(values, rng, worst=68)
        return (255 * values).round() / 255 if self.clips else values
