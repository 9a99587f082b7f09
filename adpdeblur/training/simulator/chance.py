"""Random numbers and fields that the simulator's parts share."""

from collections.abc import Mapping

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def one_of(rng: Generator, shares: Mapping[str, float]) -> str:
    """A random key, with chances in proportion to the values."""
    chances = np.array(list(shares.values()))
    return list(shares)[rng.choice(len(shares), p=chances / chances.sum())]


def white_noise(rng: Generator, *shape: int) -> Tensor:
    return torch.from_numpy(rng.standard_normal(shape, np.float32))


def smooth_field(rng: Generator, side: int, width: float) -> Tensor:
    """(1, side, side), of about unit variance, with hills about so many pixels wide."""
    nodes = white_noise(rng, 1, 1, *[int(side / width) + 2] * 2)
    return functional.interpolate(nodes, (side, side), mode="bicubic", align_corners=True)[0]


def ramp(rng: Generator, side: int) -> Tensor:
    """(1, side, side): the signed distance in pixels from a line through the middle, in a random direction."""
    angle, axis = rng.uniform(0, 2 * np.pi), torch.arange(side) - side / 2
    return (np.cos(angle) * axis + np.sin(angle) * axis[:, None])[None]
