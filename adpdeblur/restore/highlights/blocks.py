"""Takes out the light of clipped lamps, which would otherwise ring through the picture."""

import threading
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.clipping import clipped_areas, clusters
from adpdeblur.estimate.observation import Observation
from adpdeblur.restore.highlights.unclipping import unclip


class Lamps(NamedTuple):
    box: Box
    change: Tensor  # to add to the blurred picture: the unclipped values, less the blurred excess
    excess: Tensor  # to add to the restored one


@dataclass
class Highlights:
    """Works block by block on a grid of its own, so that the result does not depend on the tiles."""

    observation: Observation
    kernel: Tensor
    _solved: dict[Box, list[Lamps]] = field(default_factory=dict)
    _locks: dict[Box, threading.Lock] = field(default_factory=dict)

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
        if not self.observation.clipped(box.grown(self._reach).within(self.observation.box)).any():
            return None
        reached = box.grown(2 * self._reach).within(self.observation.box)
        found: list[Lamps] = []
        for block in reached.blocks(self._block):
            with self._locks.setdefault(block, threading.Lock()):
                if block not in self._solved:
                    self._solved[block] = self._block_lamps(block)
                found += self._solved[block]
        if not found:
            return None
        excess = torch.zeros_like(values)
        for lamps in found:
            if (shared := lamps.box.within(box)).size:
                values[:, *shared.inside(box)] += lamps.change[:, *shared.inside(lamps.box)]
                excess[:, *shared.inside(box)] += lamps.excess[:, *shared.inside(lamps.box)]
        return excess

    def forget_above(self, top: int) -> None:
        """Frees the blocks that no crop from this row down can reach."""
        for block in list(self._solved):
            if block.stop[0] + 2 * self._reach < top:
                del self._solved[block]

    def _block_lamps(self, block: Box) -> list[Lamps]:
        whole, reach = self.observation.box, self._reach
        own = block.within(whole)
        near = own.grown(reach).within(whole)
        around = reach + 8
        groups = clusters(clipped_areas(self.observation, near).amax(0), near, 2 * around)
        return [lamps for group in groups if (lamps := self._lamps(group.grown(around).within(whole), own))]

    def _lamps(self, box: Box, own: Box) -> Lamps | None:
        values, weights = (part.to(self.kernel) for part in self.observation.crop(box))
        clipped = clipped_areas(self.observation, box).to(self.kernel)
        if float(clipped.mean()) > 0.99:  # blown sky, with no edge to learn from
            return None
        black = min(-self.observation.scale.offset / self.observation.scale.span, float(values.min()))
        solved = unclip(values[None], weights[None], clipped[None], self.kernel, self.observation.noise.sigma, black)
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
            place = torch.arange(box.start[axis], box.stop[axis]) + 0.5
            rise = (
                ((place - own.start[axis]) / self._reach + 0.5).clamp(0, 1)
                if own.start[axis]
                else torch.ones_like(place)
            )
            last = own.stop[axis] == self.observation.box.stop[axis]
            ramps.append(rise if last else rise - ((place - own.stop[axis]) / self._reach + 0.5).clamp(0, 1))
        return ramps[0][:, None] * ramps[1]
