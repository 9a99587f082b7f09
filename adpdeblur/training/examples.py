"""Training examples: a sharp patch, and what a camera or a microscope might have made of it."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from adpdeblur.guide.network import Facts, describe
from adpdeblur.operators.colour import to_opponent
from adpdeblur.operators.fourier import grid_of, laplacian, power, transfer
from adpdeblur.training import faults
from adpdeblur.training.camera import Camera, Processing, jpeg, smoothed_noise, with_photon_noise
from adpdeblur.training.random_kernels import log_uniform, random_kernel, slightly_wrong
from adpdeblur.training.scenes import Scenes

_TRUSTED = 0.42  # the share of examples in which the model holds, but for an overlay now and then


class Batch(NamedTuple):
    sharp: Tensor  # both pictures are in opponent colours
    blurred: Tensor
    response: Tensor
    facts: Facts
    features: Tensor


class _Shot(NamedTuple):
    sharp: Tensor  # both pictures are in RGB
    blurred: Tensor
    noise: float  # what the estimate would read, in luminance
    processed: bool
    gamma: float  # as the network is told


def _effective_noise(error: Tensor, response: Tensor) -> float:
    """The luminance error where the noise estimate looks for it: at the weakest of the lower frequencies."""
    steepness = laplacian(grid_of(error), error)
    signal = torch.where(steepness < 2.2, power(response) / steepness, torch.inf)
    weakest = signal.flatten().topk(signal.numel() // 20, largest=False).indices
    return float(power(torch.fft.rfft2(error.sum(0) / 3**0.5, norm="ortho")).flatten()[weakest].mean().sqrt())


def _plain_shot(sharp: Tensor, kernel: np.ndarray, white: Tensor, grey: bool, rng: Generator) -> _Shot:
    """One kernel on the values themselves, with white noise or little else."""
    clean = faults.blurred(sharp, kernel)
    sigma = log_uniform(rng, 0.0005, 0.09) if rng.random() < 0.4 else log_uniform(rng, 0.002, 0.055)
    processed = rng.random() < 0.36
    compressed, wrong, demosaiced = (processed and rng.random() < share for share in (0.72, 0.2, 0.25))
    light = faults.blurred(sharp, slightly_wrong(kernel, rng)) if wrong else clean
    if rng.random() < 0.06:
        sharp, light = faults.overlaid(sharp, light, grey, rng)
    blurred = light + sigma * (smoothed_noise(white, light, rng) if demosaiced and not grey else white)
    error = blurred - light + (light - clean if wrong else 0)
    if rng.random() < 0.8:
        error, blurred = error + blurred.clamp(0, 1) - blurred, blurred.clamp(0, 1)
    if compressed:
        unpacked = jpeg(blurred, rng)
        error, blurred = error + unpacked - blurred, unpacked
    if not processed:
        return _Shot(sharp, blurred, sigma * (3**0.5 if grey else 1) * rng.lognormal(0, 0.05), False, 1.0)
    noise = _effective_noise(error, faults.response_of(kernel, sharp))
    return _Shot(sharp, blurred, noise * rng.lognormal(0, 0.18), True, 1.0)


def _wild_shot(sharp: Tensor, kernel: np.ndarray, white: Tensor, grey: bool, doubt: float, rng: Generator) -> _Shot:
    """Any of the things that go wrong. A wrong blur is the more likely, and the worse, the larger the doubt."""
    bent = rng.random() < 0.65
    camera = Camera.random(rng) if bent else Camera()
    gamma = float(np.clip(camera.gamma * rng.lognormal(-0.05, 0.15), 1, 3)) if bent and rng.random() < 0.75 else 1.0
    light, glare = camera.light(sharp), None
    if rng.random() < 0.2:
        light, glare = faults.with_lamps(light, grey, rng)
        sharp = camera.values(light).clamp(0, 1)
    exact = faults.blurred(light, kernel)
    arriving = faults.wrongly_blurred(light if glare is None else light + glare, kernel, doubt, rng)
    clean = camera.values(arriving)
    sigma = log_uniform(rng, 0.001, 0.03)
    if rng.random() < (0.7 if bent else 0.25):
        slope = float((camera.light(clean + 0.01) - arriving).mean()) / 0.01
        blurred = camera.values(with_photon_noise(arriving, white, sigma * slope, rng))
    else:
        blurred = clean + sigma * white
    before = clean
    if rng.random() < 0.2:
        sharp, clean = faults.overlaid(sharp, clean, grey, rng)
        blurred = blurred + clean - before
    developed = rng.random() < (0.75 if bent else 0.3)
    blurred = blurred.clamp(0, 1)
    if developed:
        blurred = Processing.random(rng, sigma)(blurred).clamp(0, 1)
        blurred = jpeg(blurred, rng, worst=68) if rng.random() < 0.8 else blurred
    # The estimate takes some of the model's error for noise, but not an overlay.
    response, error = faults.response_of(kernel, sharp), blurred - clean.clamp(0, 1)
    own = _effective_noise(error, response)
    all_in = _effective_noise(error + before.clamp(0, 1) - camera.values(exact).clamp(0, 1), response)
    noise = own * max(all_in / max(own, 1e-6), 1) ** rng.uniform(0, 0.8) * rng.lognormal(-0.05, 0.2)
    return _Shot(sharp, blurred, noise, developed or noise > 1.5 * own, gamma)


def _example(scenes: Scenes, rng: Generator, side: int) -> tuple[Tensor, ...]:
    sharp = torch.from_numpy(scenes.patch(rng, side))
    white = torch.from_numpy(rng.standard_normal((3, side, side), np.float32))
    grey = rng.random() < 0.15
    if grey:
        sharp, white = sharp.mean(0).expand(3, -1, -1), white[0].expand(3, -1, -1)
    kernel = random_kernel(rng)
    if rng.random() < _TRUSTED:
        doubt, shot = 0.0, _plain_shot(sharp, kernel, white, grey, rng)
    else:
        doubt = min(rng.uniform(0.1, 1.3), 1)
        shot = _wild_shot(sharp, kernel, white, grey, doubt, rng)
    kept = torch.tensor([1.0, not grey, not grey])[:, None, None]
    facts = torch.tensor([min(max(shot.noise, 5e-4), 0.16), shot.processed, grey, doubt, shot.gamma]).float()
    return to_opponent(shot.sharp) * kept, to_opponent(shot.blurred) * kept, torch.from_numpy(kernel).float(), facts


def random_batch(scenes: Scenes, rng: Generator, count: int, side: int) -> Batch:
    """Patches under periodic blur, so that each stage's solve is exact."""
    examples = [_example(scenes, rng, side) for _ in range(count)]
    sharp, blurred, kernel, told = (torch.stack(part) for part in zip(*examples, strict=True))
    facts = Facts(*told.T)
    return Batch(sharp, blurred, transfer(kernel, (side, side))[:, None], facts, describe(kernel, facts))
