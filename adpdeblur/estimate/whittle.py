"""Whittle's (1953) likelihood of a periodogram I under a power spectrum P: the mean of log P + I / P."""

import torch
from torch import Tensor

_TIE = 1e-9


def best_spectrum(observed: Tensor, shapes: Tensor, least: float = 0.0) -> tuple[int, float]:
    """Which row of `shapes` fits the periodogram best, and its factor, which is at least `least`.

    Too few frequencies leave the likelihood flat. Then the first row wins, and not the one that rounding favours.
    """
    observed, shapes = observed.double(), shapes.double()
    scaled = (observed / shapes).mean(1)
    levels = scaled.clamp(min=least)
    costs = scaled / levels + levels.log() + shapes.log().mean(1)
    best = int((costs + _TIE * torch.arange(len(costs))).argmin())
    return best, float(levels[best])
