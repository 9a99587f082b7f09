"""Training examples: a sharp patch, and what a camera might have made of it."""

import io
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor

from adpdeblur.guide.network import describe
from adpdeblur.operators.colour import from_opponent, to_opponent
from adpdeblur.operators.fourier import filtered, grid_of, laplacian, power, transfer
from adpdeblur.training.random_kernels import log_uniform, random_kernel, slightly_wrong


class Batch(NamedTuple):
    sharp: Tensor  # both pictures are in opponent colours
    blurred: Tensor
    response: Tensor
    noise: Tensor
    features: Tensor


@dataclass(frozen=True)
class Scenes:
    """Sharp H×W×3 pictures of an unsigned integer type."""

    photographs: list[np.ndarray]
    drawings: list[np.ndarray]

    def patch(self, rng: Generator, side: int) -> np.ndarray:
        pool = self.drawings if self.drawings and rng.random() < 0.16 else self.photographs
        crops = []
        for _ in range(rng.integers(1, 5)):  # the most textured of a few, since sky teaches little
            scene = pool[rng.integers(len(pool))]
            top, left = (rng.integers(n - side + 1) for n in scene.shape[:2])
            crops.append(scene[top : top + side, left : left + side] / np.float32(np.iinfo(scene.dtype).max))
        return _varied(max(crops, key=lambda crop: np.abs(np.diff(crop[::2, ::2, 1])).mean()), rng)


def _varied(patch: np.ndarray, rng: Generator) -> np.ndarray:
    patch = np.rot90(patch[:: rng.choice([-1, 1])], int(rng.integers(4)))
    if rng.random() < 0.25:
        patch = patch[..., rng.permutation(3)]
    if rng.random() < 0.3:
        patch = patch ** np.float32(log_uniform(rng, 0.6, 2.0))
    if rng.random() < 0.5:
        grey = patch.mean(2, keepdims=True)
        patch = grey + (patch - grey) * np.float32(rng.uniform(0.3, 1.2))
    return (patch * np.float32(rng.uniform(0.75, 1.25))).clip(0, 1).transpose(2, 0, 1).copy()


def _jpeg(picture: Tensor, rng: Generator) -> Tensor:
    # A crop or a turn moves the 8 px blocks off the grid.
    shift = rng.integers(8, size=2) * (rng.random() < 0.25)
    pixels = np.roll((picture.permute(1, 2, 0) * 255).round().clamp(0, 255).byte().numpy(), shift, (0, 1))
    file = io.BytesIO()
    Image.fromarray(pixels).save(
        file, "JPEG", quality=int(rng.triangular(55, 90, 99)), subsampling=int(rng.choice([0, 2, 2]))
    )
    return torch.from_numpy(np.roll(np.asarray(Image.open(file)), -shift, (0, 1))).permute(2, 0, 1) / 255


def _camera_noise(white: Tensor, light: Tensor, rng: Generator) -> Tensor:
    """Noise after demosaicing or denoising: smoother than white, and of another strength in colour."""
    width = torch.tensor([rng.uniform(0, 0.5), *[rng.uniform(0, 1.5)] * 2], dtype=torch.float32)[:, None, None]
    strength = torch.tensor([1, *[rng.uniform(0.2, 1.3)] * 2], dtype=torch.float32)[:, None, None]
    noise = from_opponent(filtered(white, strength * torch.exp(-width * laplacian(grid_of(white), white) / 2)))
    return noise * (0.3 + 1.4 * light.clamp(0, 1)).sqrt() if rng.random() < 0.5 else noise


def _effective_noise(error: Tensor, response: Tensor) -> float:
    """The luminance error where the noise estimate looks for it: at the weakest of the lower frequencies."""
    steepness = laplacian(grid_of(error), error)
    signal = torch.where(steepness < 2.2, power(response) / steepness, torch.inf)
    weakest = signal.flatten().topk(signal.numel() // 20, largest=False).indices
    return float(power(torch.fft.rfft2(error.sum(0) / 3**0.5, norm="ortho")).flatten()[weakest].mean().sqrt())


def _example(scenes: Scenes, rng: Generator, side: int) -> tuple[Tensor, ...]:
    sharp = torch.from_numpy(scenes.patch(rng, side))
    white = torch.from_numpy(rng.standard_normal((3, side, side), np.float32))
    grey = rng.random() < 0.15
    if grey:
        sharp, white = sharp.mean(0).expand(3, -1, -1), white[0].expand(3, -1, -1)
    kernel = random_kernel(rng)
    response = transfer(torch.from_numpy(kernel).float(), (side, side))
    clean = filtered(sharp, response)
    sigma = log_uniform(rng, 0.0005, 0.09) if rng.random() < 0.4 else log_uniform(rng, 0.002, 0.055)
    processed = rng.random() < 0.36
    jpeg, wrong, camera = (processed and rng.random() < share for share in (0.68, 0.25, 0.3))

    light = (
        filtered(sharp, transfer(torch.from_numpy(slightly_wrong(kernel, rng)).float(), (side, side)))
        if wrong
        else clean
    )
    if camera and not grey:
        white = _camera_noise(white, light, rng)
    blurred = light + sigma * white
    if rng.random() < 0.8:
        blurred = blurred.clamp(0, 1)
    if jpeg:
        blurred = _jpeg(blurred, rng)
    if processed:
        noise = max(_effective_noise(blurred - clean, response), 5e-4) * rng.lognormal(0, 0.18)
    else:
        noise = sigma * (3**0.5 if grey else 1) * rng.lognormal(0, 0.05)
    kept = torch.tensor([1.0, not grey, not grey])[:, None, None]
    facts = torch.tensor([noise, processed, grey], dtype=torch.float32)
    return (
        to_opponent(sharp) * kept,
        to_opponent(blurred) * kept,
        response[None],
        torch.from_numpy(kernel).float(),
        facts,
    )


def random_batch(scenes: Scenes, rng: Generator, count: int, side: int) -> Batch:
    """Patches under periodic blur, so that each stage's solve is exact."""
    examples = [_example(scenes, rng, side) for _ in range(count)]
    sharp, blurred, response, kernel, facts = (torch.stack(part) for part in zip(*examples, strict=True))
    return Batch(sharp, blurred, response, facts[:, 0], describe(kernel, *facts.T))
