"""Light beyond white, which no sharp photograph holds."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from adpdeblur.operators.fourier import smoothed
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


def with_rows_of_lights(light: Tensor, rng: Generator, grey: bool = False) -> Tensor:
    """Night, with the many small lights of a street or a sign. Shaken, they leave crisp lines that look sharp."""
    side = light.shape[-1]
    light = light * log_uniform(rng, 0.003, 0.3)
    for _ in range(rng.integers(1, 4)):
        along = np.arange(-0.5, 0.5, log_uniform(rng, 3, 30) / side) * side * rng.uniform(0.4, 1.4)
        across = np.arange(rng.integers(1, 9))[:, None] * log_uniform(rng, 3, 20) + rng.normal(0, 0.5) * along**2 / side
        places = side * complex(*rng.random(2)) + np.exp(2j * np.pi * rng.random()) * (along + 1j * across)
        places = places[rng.random(places.shape) < rng.uniform(0.3, 1.3)]
        fluxes = log_uniform(rng, 1, 100) * rng.lognormal(0, rng.uniform(0, 0.8), len(places))
        points = np.histogram2d(places.real, places.imag, side, [(0, side)] * 2, weights=fluxes)[0]
        lights = smoothed(torch.from_numpy(points).float(), log_uniform(rng, 0.15, 1.5)).clamp(min=0)
        light = light + lights * torch.from_numpy(rng.uniform(0.1, 1, (1 if grey else 3, 1, 1))).float()
    return light
