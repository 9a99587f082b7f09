"""Sharp scenes, and varied patches of them."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from adpdeblur.training.simulator.chance import log_uniform

_CELL = 24  # px
_OF_SKIN = 0.07  # the share of patches


def _softness(crop: np.ndarray) -> float:
    """The share of cells whose strongest edge is wider than 4 px, as it is in a photograph's own soft background."""
    green = torch.from_numpy(crop[None, :, :, 1])

    def steepest(lag: int) -> Tensor:
        down, across = green[:, lag:, lag:] - green[:, :-lag, lag:], green[:, lag:, lag:] - green[:, lag:, :-lag]
        return functional.max_pool2d(torch.maximum(down.abs(), across.abs())[:, 5 - lag :, 5 - lag :], _CELL)

    fine, wide = steepest(1), steepest(5)
    return float(((wide > 2.9 * fine) & (wide > 0.03)).float().mean())


def _share_of_skin(crop: np.ndarray) -> float:
    red, green, blue = crop[::4, ::4].transpose(2, 0, 1) + 1e-3
    return float(((red > 0.25) & (abs(green / red - 0.75) < 0.12) & (abs(blue / green - 0.85) < 0.12)).mean())


@dataclass(frozen=True)
class Scenes:
    """Sharp H×W×3 pictures of an unsigned integer type."""

    photographs: list[np.ndarray]
    drawings: list[np.ndarray]
    drawn: float = 0.16  # the share of patches that come from drawings
    crisp: float = 0.25  # and that are sharpened: shrunk photographs are softer than film scans and renderings

    def patch(self, rng: Generator, side: int, in_focus: bool = False) -> Tensor:
        """(3, side, side) in 0..1. Where a network has to find the blur, the truth must have none: `in_focus`."""
        pool = self.drawings if self.drawings and rng.random() < self.drawn else self.photographs
        pool = [scene for scene in pool if min(scene.shape[:2]) >= side] or pool

        def crop() -> np.ndarray:
            for _ in range(8):
                found = _crop(pool[rng.integers(len(pool))], rng, side)
                if not in_focus or _softness(found) < 0.15:
                    break
            return found

        if rng.random() < _OF_SKIN:  # faces are smooth, so the choice by texture would pass them over
            return _augment(max((crop() for _ in range(5)), key=_share_of_skin), self.crisp, rng)
        crops = [crop() for _ in range(rng.integers(1, 3 if in_focus else 4))]
        # The most textured of a few, since sky teaches little.
        return _augment(max(crops, key=lambda crop: np.abs(np.diff(crop[::2, ::2, 1])).mean()), self.crisp, rng)


def _crop(scene: np.ndarray, rng: Generator, side: int) -> np.ndarray:
    if min(scene.shape[:2]) < side:
        scene = np.pad(scene, [(0, max(side - n, 0)) for n in scene.shape[:2]] + [(0, 0)], "symmetric")
    top, left = (rng.integers(n - side + 1) for n in scene.shape[:2])
    return scene[top : top + side, left : left + side] / np.float32(np.iinfo(scene.dtype).max)


def _augment(crop: np.ndarray, crisp: float, rng: Generator) -> Tensor:
    patch = torch.from_numpy(np.rot90(crop[:: rng.choice([-1, 1])], int(rng.integers(4))).transpose(2, 0, 1).copy())
    if rng.random() < 0.25:
        patch = patch[rng.permutation(3)]
    if rng.random() < 0.3:
        patch = (patch.clamp(min=1e-6).log() * log_uniform(rng, 0.6, 2.0)).exp()
    if rng.random() < 0.5:
        patch = patch.mean(0).lerp(patch, rng.uniform(0.3, 1.2))
    if rng.random() < crisp:
        detail = patch - functional.avg_pool2d(patch, 3, 1, 1, count_include_pad=False)
        patch = patch + rng.uniform(0.3, 1.5) * detail
    return (patch * rng.uniform(0.75, 1.25)).clamp(0, 1)
