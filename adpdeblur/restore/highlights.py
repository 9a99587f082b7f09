"""Takes out the light of saturated highlights, which would otherwise ring through the picture.

Their true brightness is inferred, with the clipped pixels as lower bounds (Cho, Wang and Lee 2011).
"""

import threading
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, fill_holes
from adpdeblur.observation.saturation import find_clipped_areas, find_clusters
from adpdeblur.operators.base import Operator
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.convolution import Convolution, Frame
from adpdeblur.operators.filters import dilate, erode, gradient
from adpdeblur.operators.fourier import apply_filter, gaussian_filter, grid_of, laplacian
from adpdeblur.operators.threads import map_in_threads
from adpdeblur.regularisers.tv import TotalVariation
from adpdeblur.solvers.conjugate_gradients import nonlinear_cg
from adpdeblur.solvers.lower import LowerProblem

_WEIGHT, _NU = 20.0, 0.03  # α / σ² and ν: stronger than for a picture, since only the lamps are kept
_LEAST_NOISE = 0.005  # below it TV is too weak to damp the ringing, which the lower bounds then feed
_ITERATIONS = 10  # between updates of the weights and of the bounds that are met
# The momentum between rounds, and their most. In an area that no data see, much would overshoot.
_WITH_MOMENTUM, _WITH_CAUTION = (0.85, 10), (0.35, 14)
_FADE = 3  # pixels over which the blur of x gives way to the picture; a step between the two would ring
_LAMP = 1.3  # times white: a dimmer area is merely white, and does not ring
_RISING = 1.02  # from round to round
_OVERSHOOT = 1.15  # times white: what a plain deconvolution makes of the dimmest lamp
# White paper overshoots too. It covers more than this share of its crop, and stays below this many times white:
_PAPER_SHARE, _PAPER_OVERSHOOT = 0.3, 1.45
_EDGE = 1  # px of a clipped area, which layers may still take away
_UNBLURRED, _BESIDE_A_STEP = 0.75, 4  # a step between neighbours, in the file's full scale; and px
_PART = 1024  # px, the side of what is looked at at once


class Unclipped(NamedTuple):
    frame: Frame
    blur: Operator
    x: Tensor
    white: float
    replaced: Tensor  # 0 to 1: how far the blur of x takes the picture's place


def _overshoot(blur: Convolution, data: Tensor, clipped: Tensor, sigma: float) -> float:
    """The brightest clipped point after a plain deconvolution. A lamp's rim is steeper than the blur allows."""
    inverse = blur.response.conj() / (blur.gain + 100 * min(sigma, 0.02) ** 2 * laplacian(blur.grid, data))
    return float((apply_filter(data, inverse) * clipped).max())


def unclip(
    values: Tensor,
    mask: Tensor,
    clipped: Tensor,
    model: Blur,
    sigma: float,
    black: float,
    slope: Tensor,
) -> Unclipped | None:
    """TV that gives way at very steep edges, and takes clipped pixels as lower bounds. None without a lamp.

    `values` are those of light, and their noise is σ times `slope`.
    """
    kernel = model.kernel_at(Box.of(grid_of(values)).middle)
    frame = Frame.around(grid_of(values), grid_of(kernel))
    blur, white = model.operator(frame), float(values[clipped > 0].max())
    x = last = data = frame.extend(fill_holes(values, mask))
    clipped, mask = frame.embed(clipped), frame.embed(mask)
    overshoot = _overshoot(Convolution(kernel, frame.grid), data, clipped, sigma) / white
    if overshoot < _OVERSHOOT:
        return None
    may_be_paper = overshoot < _PAPER_OVERSHOOT and float(frame.crop(clipped).mean()) > _PAPER_SHARE
    # A point whose whole blur is clipped is seen by no data; it can only be white or brighter.
    unseen = blur.adjoint(1 - clipped) < 0.05
    least, is_broad = torch.where(unseen, white, black), bool(unseen.any())
    momentum, most = _WITH_CAUTION if erode(unseen.byte(), (2, 2)).any() else _WITH_MOMENTUM
    rounds = min(max(*kernel.shape[1:], 6), most)  # a longer blur takes longer to gather
    sigma = max(sigma, _LEAST_NOISE)
    trusted, lit, peak = mask, None, 0.0
    slope = frame.extend(slope)
    for number in range(rounds):
        alpha = _WEIGHT * sigma**2 / (slope + 2 * gradient(x).square().sum(0, keepdim=True).sqrt())
        misfit = (blur(x) - data) / slope
        free = clipped * (misfit >= -2 * sigma) if number else clipped
        if number >= 0.45 * rounds:
            # A lamp magnifies the kernel's errors. What only negative light could explain is an outlier.
            if lit is None:
                lit = dilate(clipped.amax(1, keepdim=True), [size // 2 for size in kernel.shape[1:]])
            trusted = mask * (1 - lit * (misfit.abs() > 3 * sigma))
        problem = LowerProblem(blur, data, trusted * (1 - free) / slope, TotalVariation(alpha, _NU))
        x = nonlinear_cg(problem, x, 0.0, _ITERATIONS).x.maximum(least)
        before, peak = peak, float((x * clipped).max())
        if peak < _LAMP * white and number <= 1 and may_be_paper:
            return None
        if is_broad and peak < min(_LAMP * white, _RISING * before):  # a bright sky, with no light left to gather
            break
        solved = x
        if 0 < number < rounds - 2:  # the last rounds settle
            x = solved.add(solved - last, alpha=momentum).maximum(least)
        last = solved
    replaced = clipped.maximum(mask - trusted)
    faded = gaussian_filter(dilate(replaced, (_FADE, _FADE)), variance=(_FADE / 2) ** 2).clamp(0, 1)
    return Unclipped(frame, blur, x, white, frame.crop(replaced.maximum(faded)))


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
    around = gaussian_filter(excess, (reach / 4) ** 2).clamp(min=1e-6)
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
        """Its margins are five times the reach, so a small block would be mostly margin."""
        return max(256, min(16 * self._reach, 512), 8 * self._reach)

    @property
    def held_pixels(self) -> int:
        return sum(highlights.excess[0].numel() for block in self._solved.values() for highlights in block)

    def apply(self, box: Box, values: Tensor, weights: Tensor) -> Tensor | None:
        """Corrects the crop's values and weights in place, and returns what to add after restoring them."""
        if not self.observation.clipped(box.grow(self._reach).within(self.observation.box)).any():
            return None
        reached = box.grow(2 * self._reach).within(self.observation.box)
        found = [
            highlights
            for block in map_in_threads(self._highlights_in, list(reached.blocks(self._block)))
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
        magnified = dilate((slope / curve.slope(values)).amax(0), (_FRINGE, _FRINGE)).clamp(min=1)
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
        near = own.grow(reach).within(whole)
        around = reach + 8
        groups = find_clusters(find_clipped_areas(self.observation, near).amax(0), near, 2 * around)
        return [
            highlights for group in groups if (highlights := self._highlight(group.grow(around).within(whole), own))
        ]

    def _highlight(self, box: Box, own: Box) -> Highlight | None:
        values, weights = (part.to(self.blur.parameter) for part in self.observation.crop(box))
        clipped = find_clipped_areas(self.observation, box).to(values)
        if float(clipped.mean()) > 0.99:  # blown sky, with no edge to learn from
            return None
        black = min(-self.observation.scale.offset / self.observation.scale.span, float(values.min()))
        curve, slope = self.observation.curve, torch.ones_like(values[:1])
        if not curve.straight:
            slope = curve.light_slope(values.clamp(min=_DARK))
            values, black = curve.light(values), 0.0
        sigma, seen = self.observation.noise.sigma, self.blur.relative_to(box.start)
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


def keep_signs(restored: np.ndarray, observation: Observation) -> None:
    """In place, for layers. Their network takes lit signs and white captions for the trails of lights, and dims them.

    So the inside of clipped areas stays as it was, and so does all that lies near a step which no blur has touched.
    """
    for box in observation.box.tiles(_PART):
        read = box.grow(_BESIDE_A_STEP + 1).within(observation.box)
        values = observation.part(read).read_filled().mean(0) * min(observation.scale.span, 1)
        steps = gradient(values, 2).abs_()
        steps[0, -1], steps[1, :, -1] = 0, 0  # they wrap around
        kept = dilate((steps.amax(0) > _UNBLURRED).byte(), (_BESIDE_A_STEP, _BESIDE_A_STEP))[None]
        clipped = torch.from_numpy(observation.clipped(read))
        if clipped.any():
            kept = kept | erode(clipped.byte(), (_EDGE, _EDGE))
        inside = kept[:, *box.inside(read)].movedim(0, -1).numpy() > 0
        np.copyto(restored[box.slices], observation.pixels[box.slices], where=inside)
