"""Takes out the light of clipped lamps, which would otherwise ring through the picture."""

import threading
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.estimate.clipping import clipped_areas
from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.scene import Box, Scene
from adpdeblur.operators.convolution import Convolution, Frame
from adpdeblur.operators.differences import gradient
from adpdeblur.operators.fourier import grid_of
from adpdeblur.regularisers.tv import TotalVariation
from adpdeblur.solvers.lower import LowerProblem
from adpdeblur.solvers.nonlinear_cg import nonlinear_cg

_WEIGHT, _NU = 20.0, 0.03  # α / σ² and ν: stronger than for a picture, since only the lamps are kept
_ITERATIONS = 10  # between updates of the weights and of the bounds that are met
_LAMP = 1.3  # times white: a dimmer area is merely white, and does not ring


class Lamps(NamedTuple):
    box: Box
    change: Tensor  # to add to the blurred picture: the unclipped values, less the blurred excess
    excess: Tensor  # to add to the restored one


class _Unclipped(NamedTuple):
    frame: Frame
    blur: Convolution
    x: Tensor
    white: float


@dataclass
class Highlights:
    """Works block by block on a grid of its own, so that the result does not depend on the tiles."""

    scene: Scene
    kernel: Tensor
    sigma: float
    _solved: dict[tuple[int, int], Lamps | None] = field(default_factory=dict)
    _locks: dict[tuple[int, int], threading.Lock] = field(default_factory=dict)

    @property
    def _reach(self) -> int:
        return max(self.kernel.shape[1:])

    @property
    def _block(self) -> int:
        return max(256, 8 * self._reach)

    def apply(self, box: Box, values: Tensor) -> Tensor | None:
        """Corrects the crop's values in place, and returns what to add after restoring them."""
        if not self.scene.clipped(box.grown(self._reach, self._reach).within(self.scene.box)).any():
            return None
        reached = box.grown(2 * self._reach, 2 * self._reach).within(self.scene.box)
        excess = torch.zeros_like(values)
        for row in range(reached.top // self._block, (reached.bottom - 1) // self._block + 1):
            for column in range(reached.left // self._block, (reached.right - 1) // self._block + 1):
                with self._locks.setdefault((row, column), threading.Lock()):
                    lamps = self._solved[row, column] = (
                        self._solved[row, column] if (row, column) in self._solved else self._lamps(row, column)
                    )
                if lamps and min((shared := lamps.box.within(box)).shape) > 0:
                    values[:, *shared.inside(box)] += lamps.change[:, *shared.inside(lamps.box)]
                    excess[:, *shared.inside(box)] += lamps.excess[:, *shared.inside(lamps.box)]
        return excess

    def forget_above(self, top: int) -> None:
        """Frees the blocks that no crop from this row down can reach."""
        for row, column in list(self._solved):
            if (row + 1) * self._block + 2 * self._reach < top:
                del self._solved[row, column]

    def _lamps(self, row: int, column: int) -> Lamps | None:
        whole, reach, block = self.scene.box, self._reach, self._block
        own = Box(row * block, column * block, (row + 1) * block, (column + 1) * block).within(whole)
        near = own.grown(reach, reach).within(whole)
        found = clipped_areas(self.scene, near).amax(0).nonzero()
        if not len(found):
            return None
        (top, left), (bottom, right) = found.amin(0).tolist(), (found.amax(0) + 1).tolist()
        box = Box(near.top + top, near.left + left, near.top + bottom, near.left + right)
        box = box.grown(reach + 8, reach + 8).within(whole)
        values, mask = (part.to(self.kernel) for part in self.scene.crop(box))
        clipped = clipped_areas(self.scene, box).to(self.kernel)
        if float(clipped.mean()) > 0.99:  # blown sky, with no edge to learn from
            return None
        solved = _brighter_than_white(values[None], mask[None], clipped[None], self.kernel, self.sigma)
        if solved is None:
            return None
        frame, blur, x, white = solved
        # Neighbouring blocks share a lamp by weights that sum to 1, applied before the blur to keep the sum exact.
        share = self._share(box, own).to(x)
        excess = frame.extend(share) * (x - white).clamp(min=0)
        change = share * clipped * (frame.crop(blur(x)) - values).clamp(min=0) - frame.crop(blur(excess))
        return Lamps(box, change[0], frame.crop(excess)[0])

    def _share(self, box: Box, own: Box) -> Tensor:
        """1 inside the block, falling to 0 across each side that it shares with another."""
        ramps = []
        for axis in (0, 1):
            place = torch.arange(box[axis], box[axis + 2]) + 0.5
            rise = ((place - own[axis]) / self._reach + 0.5).clamp(0, 1) if own[axis] else torch.ones_like(place)
            last = own[axis + 2] == self.scene.box[axis + 2]
            ramps.append(rise if last else rise - ((place - own[axis + 2]) / self._reach + 0.5).clamp(0, 1))
        return ramps[0][:, None] * ramps[1]


def _brighter_than_white(
    values: Tensor, mask: Tensor, clipped: Tensor, kernel: Tensor, sigma: float
) -> _Unclipped | None:
    """TV that gives way at very steep edges, and takes clipped pixels as lower bounds. None without a lamp."""
    frame = Frame.around(grid_of(values), grid_of(kernel))
    blur, white = Convolution(kernel, frame.grid), float(values[clipped > 0].max())
    x = data = frame.extend(filled(values, mask))
    clipped, mask = frame.embed(clipped), frame.embed(mask)
    # A point whose whole blur is clipped is seen by no data; it can only be white or brighter.
    least = torch.where(blur.adjoint(1 - clipped) < 0.05, white, -torch.inf)
    for number in range(min(max(*kernel.shape[1:], 6), 20)):  # a longer blur takes longer to gather
        alpha = _WEIGHT * sigma**2 / (1 + 2 * gradient(x).square().sum(0, keepdim=True).sqrt())
        free = clipped * (blur(x) >= data - 2 * sigma) if number else clipped
        problem = LowerProblem(blur, data, mask * (1 - free), TotalVariation(alpha, _NU))
        x = nonlinear_cg(problem, x, 0.0, _ITERATIONS).x.maximum(least)
        if number <= 1 and float((x * clipped).max()) < _LAMP * white:
            return None
    return _Unclipped(frame, blur, x, white)
