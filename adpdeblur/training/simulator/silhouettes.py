"""The outlines of things that stand in front of others: (1, side, side), 1 where they cover."""

import torch
from numpy.random import Generator
from torch import Tensor

from adpdeblur.training.simulator.chance import log_uniform, one_of, ramp, smooth_field


def _positive(field: Tensor, edge: float = 1.0) -> Tensor:
    """With an edge about so many pixels wide."""
    down, across = torch.gradient(field[0])
    return (field / (edge * torch.hypot(down, across) + 1e-9) + 0.5).clamp(0, 1)


def blob(rng: Generator, side: int, edge: float = 1.0, widths: tuple[float, float] = (25, 80)) -> Tensor:
    field = smooth_field(rng, side, rng.uniform(*widths))
    return _positive(field - field[:, ::8, ::8].quantile(rng.uniform(0.2, 0.8)), edge)


def silhouette(rng: Generator, side: int) -> Tensor:
    size = max(side, 200)
    match one_of(rng, {"body": 4, "box": 3, "bars": 2, "leaves": 1.5}):
        case "body":
            field = smooth_field(rng, side, size * log_uniform(rng, 0.2, 0.7))
            field = field + log_uniform(rng, 0.005, 0.15) * smooth_field(rng, side, log_uniform(rng, 3, 20))
            return _positive(field - field[:, ::8, ::8].quantile(rng.uniform(0.35, 0.85)))
        case "box":
            across = ramp(rng, side) if rng.random() < 0.5 else torch.arange(side).expand(1, side, side) - side / 2
            sides = across, across.rot90(1, (1, 2)) + rng.normal(0, 0.1) * across
            inside = [size * log_uniform(rng, 0.08, 0.5) - (each - rng.normal(0, side / 4)).abs() for each in sides]
            return _positive(torch.minimum(*inside))
        case "bars":  # poles, wires, fences and branches
            covers = []
            for _ in range(rng.integers(1, 3)):
                period, half = log_uniform(rng, 14, size), log_uniform(rng, 0.5, 12)
                place = ramp(rng, side) + log_uniform(rng, 0.3, 20) * smooth_field(rng, side, 120)
                distance = ((place + rng.uniform(0, period)) % period - period / 2).abs()
                covers.append((min(half, period / 4) + 0.5 - distance).clamp(0, 1))
            return torch.stack(covers).amax(0)
        case _:
            field = smooth_field(rng, side, log_uniform(rng, 5, 20)) + smooth_field(rng, side, size / 2)
            return _positive(field - rng.uniform(0, 1))
