"""What lies on a picture and was never blurred."""

import string

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from adpdeblur.training.simulator.chance import log_uniform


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
