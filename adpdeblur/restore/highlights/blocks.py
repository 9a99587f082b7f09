"""Takes out the light of saturated highlights, which would otherwise ring through the picture."""

import threading
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.clipping import clipped_areas, clusters
from adpdeblur.estimate.observation import Observation
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.fourier import smoothed
from adpdeblur.operators.morphology import dilated
from adpdeblur.operators.threads import all_of
from adpdeblur.restore.highlights.unclipping import unclip

# Where a lamp's light was taken out, the file's error is magnified by the curve. Beyond this, the place is unknown.
_MOST_MAGNIFIED = 2.8
_FRINGE = 2  # pixels by which sharpening and JPEG spread a trail
_FAINT = 1e-3
_DARK = 0.25  # in darker places, the noise does not fall with the curve's slope


class Highlight(NamedTuple):
    box: Box
    change: Tensor  # to add to the blurred picture: the unclipped values, less the blurred excess
    excess: Tensor  # to add to the restored one


def _in_one_colour(excess: Tensor, reach: int) -> Tensor:
    """Cameras smear colour, so the channels disagree on a lamp's shape. It keeps what they agree on."""
    around = smoothed(excess, (reach / 4) ** 2).clamp(min=1e-6)
    colour = around / around.amax(1, keepdim=True)
    say = colour.sqrt()
    shape = ((say * (excess / colour + _FAINT).log()).sum(1, keepdim=True) / say.sum(1, keepdim=True)).exp()
    return colour * (shape - _FAINT).clamp(min=0)


@dataclass
class Highlights:
    """Works block by block on a grid of its own, so that the result does not depend on the tiles."""

    observation: Observation
    blur: Blur
    _solved: dict[Box, list[Highlight]] = field(default_factory=dict)
    _locks: dict[Box, threading.Lock] = field(default_factory=dict)

    @property
    def _reach(self) -> int:
        return max(self.blur.kernel.shape[1:])

    @property
    def _block(self) -> int:
        return max(256, 8 * self._reach)

    @property
    def held_pixels(self) -> int:
        return sum(highlights.excess[0].numel() for block in self._solved.values() for highlights in block)

    def apply(self, box: Box, values: Tensor, weights: Tensor) -> Tensor | None:
        """Corrects the crop's values and weights in place, and returns what to add after restoring them."""
        if not self.observation.clipped(box.grown(self._reach).within(self.observation.box)).any():
            return None
        reached = box.grown(2 * self._reach).within(self.observation.box)
        found = [
            highlights
            for block in all_of(self._highlights_in, list(reached.blocks(self._block)))
            for highlights in block
        ]
        if not found:
            return None
        excess, change, curve = torch.zeros_like(values), torch.zeros_like(values), self.observation.curve
        for highlights in found:
            if (shared := highlights.box.within(box)).size:
                change[:, *shared.inside(box)] += highlights.change[:, *shared.inside(highlights.box)]
                excess[:, *shared.inside(box)] += highlights.excess[:, *shared.inside(highlights.box)]
        if curve.straight:
            values += change
            return excess
        slope = curve.slope(values)
        values.copy_(curve.values(curve.light(values) + change))
        magnified = dilated((slope / curve.slope(values)).amax(0), (_FRINGE, _FRINGE)).clamp(min=1)
        weights *= (magnified < _MOST_MAGNIFIED) * magnified.rsqrt()
        return excess

    def forget_above(self, top: int) -> None:
        """Frees the blocks that no crop from this row down can reach."""
        for block in list(self._solved):
            if block.stop[0] + 2 * self._reach < top:
                del self._solved[block]

    def _highlights_in(self, block: Box) -> list[Highlight]:
        with self._locks.setdefault(block, threading.Lock()):
            if (highlights := self._solved.get(block)) is None:
                highlights = self._solved[block] = self._solved_block(block)
            return highlights

    def _solved_block(self, block: Box) -> list[Highlight]:
        whole, reach = self.observation.box, self._reach
        own = block.within(whole)
        near = own.grown(reach).within(whole)
        around = reach + 8
        groups = clusters(clipped_areas(self.observation, near).amax(0), near, 2 * around)
        return [
            highlights for group in groups if (highlights := self._highlight(group.grown(around).within(whole), own))
        ]

    def _highlight(self, box: Box, own: Box) -> Highlight | None:
        values, weights = (part.to(self.blur.parameter) for part in self.observation.crop(box))
        clipped = clipped_areas(self.observation, box).to(values)
        if float(clipped.mean()) > 0.99:  # blown sky, with no edge to learn from
            return None
        black = min(-self.observation.scale.offset / self.observation.scale.span, float(values.min()))
        curve, slope = self.observation.curve, torch.ones_like(values[:1])
        if not curve.straight:
            slope = curve.light_slope(values.clamp(min=_DARK))
            values, black = curve.light(values), 0.0
        sigma, seen = self.observation.noise.sigma, self.blur.seen_from(box.start)
        solved = unclip(values[None], weights[None], clipped[None], seen, sigma, black, slope[None])
        if solved is None:
            return None
        frame, blur, x, white, replaced = solved
        # Neighbouring blocks share a lamp by weights that sum to 1, applied before the blur to keep the sum exact.
        share = self._share(box, own).to(x)
        excess = frame.extend(share) * (x - white).clamp(min=0)
        change = share * replaced * (frame.crop(blur(x)) - values) - frame.crop(blur(excess))
        return Highlight(
            box, change[0], frame.crop(excess if curve.straight else _in_one_colour(excess, self._reach))[0]
        )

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
