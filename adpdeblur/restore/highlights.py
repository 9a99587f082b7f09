"""Takes out the light of clipped lamps, which would otherwise ring through the picture."""

import threading
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.estimate.clipping import clipped_areas, clusters
from adpdeblur.estimate.scene import Box, Scene
from adpdeblur.restore.unclipping import unclip


class Lamps(NamedTuple):
    box: Box
    change: Tensor  # to add to the blurred picture: the unclipped values, less the blurred excess
    excess: Tensor  # to add to the restored one


@dataclass
class Highlights:
    """Works block by block on a grid of its own, so that the result does not depend on the tiles."""

    scene: Scene
    kernel: Tensor
    sigma: float
    _solved: dict[tuple[int, int], list[Lamps]] = field(default_factory=dict)
    _locks: dict[tuple[int, int], threading.Lock] = field(default_factory=dict)

    @property
    def _reach(self) -> int:
        return max(self.kernel.shape[1:])

    @property
    def _block(self) -> int:
        return max(256, 8 * self._reach)

    @property
    def held_pixels(self) -> int:
        return sum(lamps.excess[0].numel() for block in self._solved.values() for lamps in block)

    def apply(self, box: Box, values: Tensor) -> Tensor | None:
        """Corrects the crop's values in place, and returns what to add after restoring them."""
        if not self.scene.clipped(box.grown(self._reach, self._reach).within(self.scene.box)).any():
            return None
        reached = box.grown(2 * self._reach, 2 * self._reach).within(self.scene.box)
        found: list[Lamps] = []
        for row in range(reached.top // self._block, (reached.bottom - 1) // self._block + 1):
            for column in range(reached.left // self._block, (reached.right - 1) // self._block + 1):
                with self._locks.setdefault((row, column), threading.Lock()):
                    if (row, column) not in self._solved:
                        self._solved[row, column] = self._block_lamps(row, column)
                    found += self._solved[row, column]
        if not found:
            return None
        excess = torch.zeros_like(values)
        for lamps in found:
            if min((shared := lamps.box.within(box)).shape) > 0:
                values[:, *shared.inside(box)] += lamps.change[:, *shared.inside(lamps.box)]
                excess[:, *shared.inside(box)] += lamps.excess[:, *shared.inside(lamps.box)]
        return excess

    def forget_above(self, top: int) -> None:
        """Frees the blocks that no crop from this row down can reach."""
        for row, column in list(self._solved):
            if (row + 1) * self._block + 2 * self._reach < top:
                del self._solved[row, column]

    def _block_lamps(self, row: int, column: int) -> list[Lamps]:
        whole, reach, block = self.scene.box, self._reach, self._block
        own = Box(row * block, column * block, (row + 1) * block, (column + 1) * block).within(whole)
        near = own.grown(reach, reach).within(whole)
        around = reach + 8
        groups = clusters(clipped_areas(self.scene, near).amax(0), near, 2 * around)
        return [lamps for group in groups if (lamps := self._lamps(group.grown(around, around).within(whole), own))]

    def _lamps(self, box: Box, own: Box) -> Lamps | None:
        values, mask = (part.to(self.kernel) for part in self.scene.crop(box))
        clipped = clipped_areas(self.scene, box).to(self.kernel)
        if float(clipped.mean()) > 0.99:  # blown sky, with no edge to learn from
            return None
        black = min(-self.scene.scale.offset / self.scene.scale.span, float(values.min()))
        solved = unclip(values[None], mask[None], clipped[None], self.kernel, self.sigma, black)
        if solved is None:
            return None
        frame, blur, x, white, replaced = solved
        # Neighbouring blocks share a lamp by weights that sum to 1, applied before the blur to keep the sum exact.
        share = self._share(box, own).to(x)
        excess = frame.extend(share) * (x - white).clamp(min=0)
        change = share * replaced * (frame.crop(blur(x)) - values) - frame.crop(blur(excess))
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
