"""Light beyond white, which no sharp photograph holds."""

import torch
from numpy.random import Generator
from torch import Tensor

from adpdeblur.training.simulator.chance import log_uniform

SUN = 1e5  # times white


def with_highlights(light: Tensor, rng: Generator) -> Tensor:
    """Perhaps overexposed. What is white may have been far brighter, as the sky is between leaves."""
    light = light * (log_uniform(rng, 1, 3) if rng.random() < 0.4 else 1)
    knee = rng.uniform(0.7, 0.95)
    return light + log_uniform(rng, 0.2, 5) * ((light.mean(0) - knee) / (1 - knee)).clamp(0, 1) ** 2


def with_lamps(light: Tensor, rng: Generator, most: int = 4, brightest: float = 20, grey: bool = False) -> Tensor:
    """The scene, often at night, with lamps."""
    side = light.shape[-1]
    light = light * (log_uniform(rng, 0.05, 0.6) if rng.random() < 0.7 else 1)
    for row, column in rng.uniform(0, side, (rng.integers(1, most + 1), 2)):
        rows, columns = (torch.arange(max(int(at) - 12, 0), min(int(at) + 13, side)) for at in (row, column))
        distance = torch.hypot(rows[:, None] - row, (columns - column) * rng.lognormal(0, 0.2))
        lamp = ((log_uniform(rng, 0.7, 6) - distance) / log_uniform(rng, 0.1, 2) + 0.5).clamp(0, 1)
        colour = torch.from_numpy(rng.uniform(0.25, 1, (1 if grey else 3, 1, 1))).float()
        window = light[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        window.lerp_(log_uniform(rng, 0.7, brightest) * colour, lamp)
    return light
