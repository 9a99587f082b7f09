"""Camera shake with a turn about the lens's axis.

The unknown is how long the camera stayed in each pose: a turn θ and a shift (Whyte et al. 2010). At a place p, a turn
moves the light by θ p⊥. So the kernel there is a sum of one kernel for each turn, each moved by that much.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional

from adpdeblur.operators.fourier import fast_length
from adpdeblur.psf.patches import Patches
from adpdeblur.psf.proposals.edges import Recipe, non_negative, rounds, short_equations

_STEP = 1.4  # px between one turn and the next, in the corners
_TURNS = 0.25  # of the kernel's size, to each side
_ROUNDS = 5
_LAST_PRICE = 0.15


@dataclass(frozen=True)
class Poses:
    weights: Tensor  # (turns, size, size), with no turn and no shift in the middle
    places: Tensor

    @property
    def size(self) -> int:
        return self.weights.shape[-1]

    @property
    def _grid(self) -> tuple[int, ...]:
        return (fast_length(2 * self.size, 4),) * 2

    @property
    def mean(self) -> Tensor:
        """The turn and the shift, in steps from the middle."""
        sums = [self.weights.sum(others) for others in ((1, 2), (0, 2), (0, 1))]
        return torch.stack([line @ (torch.arange(len(line)).float() - len(line) // 2) / line.sum() for line in sums])

    @cached_property
    def _moves(self) -> Tensor:
        """(places, turns, ...): the phases that move each turn's kernel."""
        turns = _STEP * (torch.arange(len(self.weights)) - len(self.weights) // 2)
        down, right = self.places[:, 1:] * turns, -self.places[:, :1] * turns
        rows, columns = (
            torch.exp(-2j * math.pi * shift[..., None] * frequencies(self._grid[0]))
            for shift, frequencies in ((down, torch.fft.fftfreq), (right, torch.fft.rfftfreq))
        )
        return rows[..., None] * columns[..., None, :]

    @property
    def kernels(self) -> Tensor:
        kernels = irfft2((self._moves * rfft2(self.weights, s=self._grid)).sum(1))[:, : self.size, : self.size]
        return kernels / kernels.sum((1, 2), keepdim=True)

    def cloud(self) -> tuple[Tensor, Tensor]:
        """The poses (N, 3) in pixels around their mean, and their shares of the time."""
        steps = self.weights.nonzero()
        poses = steps - torch.tensor(self.weights.shape) // 2 - self.mean
        return poses * torch.tensor([_STEP, 1, 1]), self.weights[*steps.T]

    def refitted(self, edge_power: Tensor, cross: Tensor, faint: float) -> "Poses":
        size, grid, moves = self.size, self._grid, self._moves
        matrices, targets = short_equations(edge_power, cross, size)
        # Two turns meet through the difference of their angles alone: a convolution along that axis too.
        lags = (matrices[:, None] * moves[:, :1].conj() * moves).sum(0)
        gains = torch.fft.hfft(functional.pad(lags.conj(), (0, 0, 0, 0, 0, 1)), dim=0)
        norm, space = gains.max().clamp(min=1e-20), (len(gains), *grid)
        gains, inside = gains / norm, np.s_[: len(self.weights), :size, :size]
        target = irfft2((moves.conj() * rfft2(targets, s=grid)[:, None]).sum(0))[inside] / norm
        solved = non_negative(
            lambda w: torch.fft.irfftn(gains * torch.fft.rfftn(w, s=space))[inside], target, self.weights, 40
        )
        level = functional.avg_pool3d(solved[None], 3, 1, 1)[0] + solved / 3
        solved = solved * (level > faint * level.max())
        return self._with(solved / solved.sum()) if solved.max() > 0 else self

    def _with(self, weights: Tensor) -> "Poses":
        poses = Poses(weights, self.places)
        poses.__dict__["_moves"] = self._moves
        return poses

    def resized(self, factor: float, size: int) -> "Poses":
        """Magnified about the mean pose."""
        weights = self.weights
        for axis, (length, centre) in enumerate(zip((_turns(size), size, size), self.mean, strict=True)):
            old = torch.arange(weights.shape[axis]) - weights.shape[axis] // 2 - centre
            new = (torch.arange(length) - length // 2) / factor
            shares = (1 - (new[:, None] - old).abs() * min(factor, 1)).clamp(min=0)
            weights = torch.tensordot(shares, weights, ([1], [axis])).movedim(0, axis)
        return Poses(weights / weights.sum(), self.places)


def _turns(size: int) -> int:
    return 2 * math.ceil(_TURNS * size / _STEP) + 1


def fit_poses(patches: Patches, places: Tensor, recipe: Recipe, noise: float, finest: int = 0) -> tuple[Tensor, Tensor]:
    """A cloud of poses, grown from a point as `edges.py` grows a kernel."""
    poses, scale = Poses(torch.ones(1, 1, 1), places), 1.0
    levels = range(max(2, round(2 * math.log2(recipe.size / 7))), finest - 1, -1)
    schedule = np.geomspace(recipe.first_price, _LAST_PRICE, len(levels) * _ROUNDS).reshape(-1, _ROUNDS).tolist()
    for level, prices in zip(levels, schedule, strict=True):
        factor = 0.5 ** (level / 2)
        side = 2 * round(recipe.size * factor / 2) + 1
        small = patches.shrunk(factor).periodic(side // 2 + 2)
        *_, poses = rounds(small, poses.resized(factor / scale, side), prices, recipe, noise * factor)
        scale = factor
    cloud, shares = poses.cloud()
    return cloud / scale, shares
