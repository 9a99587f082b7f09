"""Whole pictures from simulated cameras, with every blur that the search may meet, and with none."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from adpdeblur.kernels import shapes
from adpdeblur.operators.fourier import smoothed
from adpdeblur.training import faults
from adpdeblur.training.camera import Camera, Processing, jpeg, smoothed_noise, with_photon_noise
from adpdeblur.training.random_kernels import bell, log_uniform, misjudged, padded, resized, shake, softened
from adpdeblur.training.scenes import Scenes

SIDE = 400
_RIM = 20  # cut off, with what the periodic blur wrapped around
_SHARES = {"none": 0.17, "bell": 0.08, "defocus": 0.25, "streak": 0.17, "shake": 0.33}


class Shot(NamedTuple):
    pixels: np.ndarray  # H×W×3, 8 bits
    sharp: Tensor  # (3, H, W)
    blur: str
    in_light: bool


def _aperture(rng: Generator) -> np.ndarray:
    radius, kind = log_uniform(rng, 1.5, 12), rng.random()
    if kind < 0.25:
        return padded(shapes.polygon(int(rng.integers(5, 9)), radius, rng.uniform(0, 360)))
    # Spherical aberration moves light to the rim or to the middle.
    rim = 1.0 if kind > 0.95 else rng.uniform(-0.8, 0.6) * (kind > 0.6)
    return (1 - rim) * padded(shapes.disk(radius)) + rim * padded(shapes.ring(radius, rng.uniform(0.3, 0.6)))


def _kernel(blur: str, rng: Generator) -> np.ndarray:
    if blur == "none":
        return softened(padded(np.ones((1, 1))), rng.uniform(0.1, 0.55))
    if blur == "streak":
        kernel = padded(shapes.streak(log_uniform(rng, 5, 39), rng.uniform(0, 180) * (rng.random() < 0.8)))
    else:
        kernel = shake(rng, 4) if blur == "shake" else bell(rng) if blur == "bell" else _aperture(rng)
    return softened(kernel.clip(0), log_uniform(rng, 0.25, 0.9))


def _blurred(light: Tensor, kernel: np.ndarray, blur: str, rng: Generator) -> Tensor:
    """Depth and a turning camera make a real blur a little uneven."""
    even = faults.blurred(light, kernel)
    if blur == "none" or rng.random() < 0.5:
        return even
    other = resized(kernel, rng.uniform(0.6, 1.3)) if blur == "defocus" else misjudged(kernel, 0.4, rng)
    return even.lerp(faults.blurred(light, other), faults.region(SIDE, rng, log_uniform(rng, 10, 200), (40, 90)))


def shot(scenes: Scenes, rng: Generator) -> Shot:
    blur, in_light = rng.choice(list(_SHARES), p=list(_SHARES.values())), rng.random() < 0.7
    camera = Camera.random(rng) if in_light else Camera()
    light = camera.light(torch.from_numpy(scenes.patch(rng, SIDE)))
    if rng.random() < 0.4:  # a sharp picture has been through a lens too
        light = smoothed(light, rng.uniform(0.05, 0.3))
    if in_light and rng.random() < 0.2:
        light = faults.lit(light, False, rng, most=14)
    seen, sigma = _blurred(light, _kernel(blur, rng), blur, rng), log_uniform(rng, 0.0015, 0.02)
    white = torch.from_numpy(rng.standard_normal(seen.shape, np.float32))
    if in_light:
        seen = with_photon_noise(seen, smoothed_noise(white, seen, rng), sigma * float(seen.mean()) ** 0.5, rng)
        values = Processing.random(rng, sigma)(camera.values(seen).clamp(0, 1))
    else:
        values = seen + sigma * white
    values = jpeg(values, rng, worst=70) if rng.random() < 0.5 else values
    inner = np.s_[:, _RIM:-_RIM, _RIM:-_RIM]
    pixels = (255 * values[inner].clamp(0, 1)).round().byte().permute(1, 2, 0).numpy().copy()
    return Shot(pixels, camera.values(light).clamp(0, 1)[inner], str(blur), bool(in_light))
