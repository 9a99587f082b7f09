"""The kernel dictionary: the blurs that the blur-map network tells apart, and the distances between them."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adpdeblur.kernels import shapes
from adpdeblur.operators.fourier import laplacian, transfer


class Atom(NamedTuple):
    kind: str  # none, disk, streak or shake
    length: float = 0.0  # in pixels; a disk's diameter
    degrees: float = 0.0


RADII = (1, 1.5, 2.1, 2.8, 3.6, 4.5, 5.6, 6.9, 8.5, 10.5, 14)
_STREAKS = {4: 4, 6.5: 8, 10: 12, 15: 16, 24: 20}  # directions for each length
SHAKES = (6, 12, 24, 48)  # any path of about this length, so these have no kernel
ATOMS = (
    Atom("none"),
    *(Atom("disk", 2 * radius) for radius in RADII),
    *(Atom("streak", length, 180 * turn / count) for length, count in _STREAKS.items() for turn in range(count)),
    *(Atom("shake", length) for length in SHAKES),
)
WITH_KERNELS = len(ATOMS) - len(SHAKES)
_RIM = 0.07  # σ of a disk's rim, over its radius: no lens draws it sharp
_GRID = (48, 48)


@cache
def kernel_of(atom: Atom) -> np.ndarray:
    if atom.kind == "streak":
        return shapes.streak(atom.length, atom.degrees)
    if atom.kind != "disk":
        return np.ones((1, 1))
    kernel = shapes.disk(atom.length / 2)
    line = shapes.gaussian_line(_RIM * atom.length / 2)
    for axis in range(2):
        kernel = np.apply_along_axis(np.convolve, axis, kernel, line)
    return kernel


def scene_amplitudes(kernel: np.ndarray) -> Tensor:
    """The flat spectrum of a typical scene under a kernel (h, w). Distances between these are errors in the picture."""
    response = transfer(torch.from_numpy(kernel).float(), _GRID).real
    return (response * (laplacian(_GRID, response) + 0.05).rsqrt()).flatten()


@cache
def atom_amplitudes() -> Tensor:
    """(WITH_KERNELS, frequencies)."""
    return torch.stack([scene_amplitudes(kernel_of(atom)) for atom in ATOMS[:WITH_KERNELS]])


@cache
def atom_distances() -> Tensor:
    """(WITH_KERNELS, WITH_KERNELS)."""
    return torch.cdist(atom_amplitudes(), atom_amplitudes())
