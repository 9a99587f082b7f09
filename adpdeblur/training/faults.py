"""What the model "one kernel, and nothing else" leaves out. Pictures are (3, H, W) in RGB, and periodic."""

import string

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from adpdeblur.operators.fourier import filtered, grid_of, smoothed, transfer
from adpdeblur.training.random_kernels import log_uniform, misjudged, random_kernel, resized


def response_of(kernel: np.ndarray, picture: Tensor) -> Tensor:
    return transfer(torch.from_numpy(kernel).float(), grid_of(picture))


def blurred(picture: Tensor, kernel: np.ndarray) -> Tensor:
    return filtered(picture, response_of(kernel, picture))


def region(side: int, rng: Generator, edge: float, widths: tuple[float, float] = (8, 24)) -> Tensor:
    """1 in a random blob and 0 outside, with an edge about so many pixels wide."""
    field = smoothed(torch.from_numpy(rng.standard_normal((1, side, side), np.float32)), rng.uniform(*widths) ** 2)
    field = field - field.quantile(rng.uniform(0.2, 0.8))
    return (field / (edge * field.diff().abs().mean() + 1e-12) + 0.5).clamp(0, 1)


def wrongly_blurred(light: Tensor, kernel: np.ndarray, doubt: float, rng: Generator) -> Tensor:
    """By something like the kernel, and perhaps in part by another or by none."""
    if rng.random() < 0.04 * doubt**2:
        kernel = random_kernel(rng)
    elif rng.random() < 0.3 + 0.45 * doubt:
        kernel = misjudged(kernel, doubt**2, rng)
    if rng.random() > 0.4 * doubt**2:
        return blurred(light, kernel)
    kind = rng.random()
    if kind < 0.35:  # a plane that leaves the focus
        other = resized(kernel, rng.uniform(0.3, 1.4))
        return blurred(light, kernel).lerp(blurred(light, other), region(light.shape[-1], rng, rng.uniform(15, 60)))
    other = random_kernel(rng) if kind < 0.45 else resized(kernel, max(rng.uniform(-0.5, 0.7), 0.01))
    front, back = (other, kernel) if rng.random() < 0.7 else (kernel, other)
    subject = region(light.shape[-1], rng, 1)
    return blurred(subject * light, front) + (1 - blurred(subject, front)) * blurred(light, back)


def _drawn_cover(side: int, rng: Generator) -> np.ndarray:
    """0..1: specks, scratches, writing, or a shape that reaches out of the patch."""
    kind, fine = rng.random(), int(rng.choice([1, 3]))  # drawn finer, it has soft edges
    if kind < 0.15:
        return (rng.random((side, side)) < log_uniform(rng, 3e-4, 5e-3)).astype(np.float32)
    size = fine * side
    layer = Image.new("L", (size, size))
    pen = ImageDraw.Draw(layer)
    if kind < 0.3:
        for x, y in rng.uniform(0, size, (rng.integers(1, 9), 2)):
            pen.circle((x, y), fine * log_uniform(rng, 0.5, 3), 255)
    elif kind < 0.5:
        for _ in range(rng.integers(1, 4)):
            path = rng.uniform(0, size, 2) + np.cumsum(rng.normal(0, size / 4, 2) + rng.normal(0, size / 14, (4, 2)), 0)
            pen.line((path - rng.normal(0, size / 4, 2)).ravel().tolist(), 255, int(fine * rng.uniform(1, 2.5)))
    elif kind < 0.8:
        words = "".join(rng.choice(list(string.digits * 3 + string.ascii_letters + " " * 12 + ":./"), 14))
        place = (rng.uniform(-0.3, 0.3) * size, rng.uniform(0, 0.8) * size)
        pen.text(place, words, 255, ImageFont.load_default(fine * log_uniform(rng, 9, 40)))
    else:
        turn = rng.choice([0, rng.normal(0, 3), rng.uniform(0, 90)])
        pen.regular_polygon((*rng.uniform(0, size, 2), size * rng.uniform(0.1, 0.6)), 4, turn, 255)
    cover = np.asarray(layer.reduce(fine), np.float32) / 255
    return (cover > 0.4).astype(np.float32) if rng.random() < 0.3 else cover


def overlaid(sharp: Tensor, picture: Tensor, grey: bool, rng: Generator) -> tuple[Tensor, Tensor]:
    """Both with the same thing on top, which was never blurred."""
    cover = torch.from_numpy(_drawn_cover(sharp.shape[-1], rng))
    cover = cover * (rng.uniform(0.3, 1) if rng.random() < 0.2 else 1)
    tinted = not grey and rng.random() < 0.35
    colour = torch.from_numpy(rng.beta(0.4, 0.4, (3 if tinted else 1, 1, 1))).float()
    return sharp.lerp(colour, cover), picture.lerp(colour, cover)


def lit(light: Tensor, grey: bool, rng: Generator, most: int = 4) -> Tensor:
    """The scene, often at night, with lamps."""
    side = light.shape[-1]
    light = light * (log_uniform(rng, 0.05, 0.6) if rng.random() < 0.7 else 1)
    rows, columns = torch.arange(side)[:, None], torch.arange(side)
    for row, column in rng.uniform(0, side, (rng.integers(1, most + 1), 2)):
        distance = ((rows - row) ** 2 + ((columns - column) * rng.lognormal(0, 0.2)) ** 2).sqrt()
        lamp = ((log_uniform(rng, 0.7, 6) - distance) / log_uniform(rng, 0.1, 2) + 0.5).clamp(0, 1)
        colour = torch.from_numpy(rng.uniform(0.25, 1, (1 if grey else 3, 1, 1))).float()
        light = light.lerp(log_uniform(rng, 0.7, 20) * colour, lamp)
    return light


def with_lamps(light: Tensor, grey: bool, rng: Generator) -> tuple[Tensor, Tensor]:
    """The lit scene, cut off at white; and what the lamp solve leaves of the rest."""
    light = lit(light, grey, rng)
    excess = (light - 1).clamp(min=0)
    missed = excess.clamp(max=rng.uniform(0, 4) * (rng.random() < 0.5))
    misplaced = (excess - smoothed(excess, rng.uniform(0.3, 2))) * rng.uniform(0, 0.3)
    return light.clamp(max=1), missed + misplaced
