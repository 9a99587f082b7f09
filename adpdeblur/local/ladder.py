"""The blurs that the local network tells apart, and the filters that show them."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adpdeblur.kernels import shapes
from adpdeblur.operators.fourier import Grid, laplacian, transfer


class Rung(NamedTuple):
    kind: str  # none, disk, streak or shake
    length: float = 0.0  # in pixels; a disk's diameter
    degrees: float = 0.0


RADII = (1, 1.5, 2.1, 2.8, 3.6, 4.5, 5.6, 6.9, 8.5, 10.5, 14)
FILTERED = len(RADII) - 1  # the last disk only says that the picture wants shrinking
_STREAKS = {4: 4, 6.5: 8, 10: 12, 15: 16, 24: 20}  # directions for each length
SHAKES = (6, 12, 24, 48)  # any path of about this length, so these have no kernel
RUNGS = (
    Rung("none"),
    *(Rung("disk", 2 * radius) for radius in RADII),
    *(Rung("streak", length, 180 * turn / count) for length, count in _STREAKS.items() for turn in range(count)),
    *(Rung("shake", length) for length in SHAKES),
)
WITH_KERNELS = len(RUNGS) - len(SHAKES)
_BANDS = {1.2: 8, 6.0: 6}  # directions for each variance
ORIENTED = sum(_BANDS.values())
_EDGE = 0.07  # σ of a disk's rim, over its radius: no lens draws it sharp
_GRID = (48, 48)
_WIENER = 0.004  # the weight of ‖∇x‖², which suits a noise of about 0.005


def embedding() -> Tensor:
    """(rungs, terms). A rung's logit is a sum of these terms, so what is learned of one serves its neighbours."""
    groups, kinds = (list(dict.fromkeys(rung[:parts] for rung in RUNGS)) for parts in (2, 1))

    def terms(rung: Rung) -> list[float]:
        size, angle = math.log((rung.length + 1) / 8), math.radians(rung.degrees)
        # A longer streak shows its direction more finely.
        waves = [
            (rung.kind == "streak") * min(rung.length / (2 * order), 1) * wave(order * angle)
            for order in (2, 4, 6, 8, 10)
            for wave in (math.cos, math.sin)
        ]
        own = [*(float(rung[:2] == each) for each in groups), *(float(rung[:1] == each) for each in kinds)]
        return [*own, size, size**2 / 2, *waves, *(size * each for each in waves)]

    return torch.tensor([terms(rung) for rung in RUNGS])


@cache
def kernel_of(rung: Rung) -> np.ndarray:
    if rung.kind == "streak":
        return shapes.streak(rung.length, rung.degrees)
    if rung.kind != "disk":
        return np.ones((1, 1))
    kernel, line = shapes.disk(rung.length / 2), shapes.gaussian_line(_EDGE * rung.length / 2)
    for axis in range(2):
        kernel = np.apply_along_axis(np.convolve, axis, kernel, line)
    return kernel


def blurred_scene(kernel: np.ndarray) -> Tensor:
    """The amplitudes of a typical scene under this kernel, so that distances between them are errors in the picture."""
    response = transfer(torch.from_numpy(kernel).float(), _GRID).real
    return (response * (laplacian(_GRID, response) + 0.05).rsqrt()).flatten()


@cache
def blurred_scenes() -> Tensor:
    """Of the rungs that have kernels."""
    return torch.stack([blurred_scene(kernel_of(rung)) for rung in RUNGS[:WITH_KERNELS]])


@cache
def distances() -> Tensor:
    return torch.cdist(blurred_scenes(), blurred_scenes())


@lru_cache(maxsize=4)
def wiener_filters(grid: Grid, device: torch.device) -> Tensor:
    """Responses (FILTERED, ...), which are real since disks are symmetric."""
    kernels = (torch.from_numpy(kernel_of(rung)).to(device, torch.float32) for rung in RUNGS[1 : 1 + FILTERED])
    blurs = torch.stack([transfer(kernel, grid).real for kernel in kernels])
    return blurs / (blurs.square() + _WIENER * laplacian(grid, blurs))


@lru_cache(maxsize=4)
def oriented_filters(grid: Grid, device: torch.device) -> Tensor:
    """Responses (ORIENTED, ...) of band passes, each for the waves in one direction. A streak spares only some."""
    down, right = torch.fft.fftfreq(grid[0], device=device)[:, None], torch.fft.rfftfreq(grid[1], device=device)
    steepness, direction = laplacian(grid, right), torch.atan2(down, right)
    bands = (
        (direction - math.pi * turn / count).cos() ** count * variance * steepness * (-variance / 2 * steepness).exp()
        for variance, count in _BANDS.items()
        for turn in range(count)
    )
    return torch.stack(list(bands))
