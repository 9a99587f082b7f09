"""Restores the whole picture, tile by tile."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.holes import filled
from adpdeblur.estimate.observation import Noise, Observation
from adpdeblur.estimate.shrinking import ALIASING
from adpdeblur.guide.borders import Borders
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.threads import side_by_side
from adpdeblur.progress import Progress, Report
from adpdeblur.restore.highlights.blocks import Highlights
from adpdeblur.restore.lower_level import lower_level
from adpdeblur.restore.priors.base import Prior
from adpdeblur.restore.tiling.checking import Attempt, checked, unexplained_lamps
from adpdeblur.restore.tiling.coarse import RIM, CoarseSolution, shrink_factor, shrunk_observation
from adpdeblur.restore.tiling.finishing import Restored, finished
from adpdeblur.restore.tiling.tiles import Tile, plan_tiles

_MOST_AT_ONCE = 4_000_000  # pixels in the tiles that are being solved; each takes about 300 bytes
_ACCURACY = 3e-3  # ε of the last solve; a finer one changes the result by hundredths of a dB

# Takes a tile's working values (C, h, w), how far each place was believed, and how far it rang.
Keep = Callable[[Box, Tensor, Tensor, Tensor], None]


@dataclass(frozen=True)
class Solving:
    """Fields are the settings of the same names."""

    amount: float = 1.0
    tile: int | None = None
    highlights: bool = False
    guard: bool = False


def restore_tiles(observation: Observation, blur: Blur, prior: Prior, plan: Solving, report: Report) -> Restored:
    """`blur` is float32, on the device to use."""
    highlights = Highlights(observation, blur) if plan.highlights else None
    coarse = None
    if prior.restores and (factor := shrink_factor(blur.widest)) > 1:
        coarse = _coarse_solution(observation, blur, factor, prior, highlights, report)
    result = np.empty(observation.pixels.shape, observation.pixels.dtype)
    beliefs, backed_off = np.empty(observation.box.shape, np.uint8), []

    def keep(box: Box, restored: Tensor, believed: Tensor, rang: Tensor) -> None:
        result[box.slices] = finished(observation, box, restored, plan.amount)
        beliefs[box.slices] = (255 * believed[0]).round().byte().cpu().numpy()
        backed_off.append(int((rang > 0.5).sum()))

    _solve(observation, blur, prior, plan, keep, report, highlights, coarse)
    return Restored(result, beliefs, sum(backed_off) / beliefs.size)


def _coarse_solution(
    observation: Observation, blur: Blur, factor: int, prior: Prior, highlights: Highlights | None, report: Report
) -> CoarseSolution | None:
    report(Progress("restoring coarsely"))
    noise = observation.noise
    small = shrunk_observation(observation, factor, highlights)
    if 2 * factor**2 * small.observed(small.box).sum() <= observation.observed(observation.box).sum():
        return None  # there are holes in most blocks
    values = torch.empty(1, small.channels, *small.box.shape)

    def keep(box: Box, restored: Tensor, *_: Tensor) -> None:
        values[0][:, *box.slices] = restored.cpu()

    sigma = math.hypot(prior.assumed_noise(noise.sigma) / factor, ALIASING)
    small = small.with_noise(Noise(sigma, noise.processed, mismatch=noise.mismatch))
    blur, prior = blur.shrunk(factor).seen_from((-RIM, -RIM)), prior.for_coarse_solve()
    _solve(small, blur, prior, Solving(), keep, lambda progress: report(replace(progress, stage="restoring coarsely")))
    return CoarseSolution(values, factor)


def _solve(
    observation: Observation,
    blur: Blur,
    prior: Prior,
    plan: Solving,
    keep: Keep,
    report: Report,
    highlights: Highlights | None = None,
    coarse: CoarseSolution | None = None,
) -> None:
    noise, kernel = observation.noise, blur.widest
    tiles = plan_tiles(observation.box, kernel, prior.assumed_noise(noise.sigma), plan.tile, prior.restores)

    def restore_tile(tile: Tile) -> None:
        values, weights = (part.to(kernel) for part in observation.crop(tile.read))
        if not weights.any():
            return keep(tile.kept, *(part[:, *tile.kept.inside(tile.read)] for part in (values, weights, weights)))
        own = blur.kernel_at(tile.read.middle)
        excess = highlights.apply(tile.read, values, weights) if highlights else None
        values, whole = filled(values[None], weights[None]), Box.of(tile.read.shape)

        def attempt(noise: Noise, part: Box = whole, prior: Prior = prior) -> Attempt:
            box = Box.of(part.shape, np.add(tile.read.start, part.start).tolist())
            data, known = values[:, :, *part.slices], weights[None, :, *part.slices]
            borders = tile.borders if part == whole and bool(weights.all()) else Borders.ALWAYS
            rough = partial(coarse.around, box) if coarse else None
            level = lower_level(data, known, blur, noise, prior, observation.curve, borders, rough, [box.start])
            x = prior.solved(level.problem, level.start, _ACCURACY)
            picture, misfit = level.picture(x), partial(level.squared_misfit, x)
            believed = level.frame.crop(level.problem.weights)[0].mean(0, keepdim=True)
            if level.unblurred is None:
                return Attempt(picture[0], believed, misfit)
            unblurred = level.frame.crop(level.unblurred)
            return Attempt(picture.lerp(data, unblurred)[0], believed * (1 - unblurred[0].mean(0)), misfit)

        result, rang = attempt(noise), 0 * weights
        if plan.guard:
            result, rang = checked(result, partial(attempt, prior=prior.for_mending()), values[0], own, noise)
        picture, believed = result.picture if excess is None else result.picture + excess, result.believed
        if plan.guard and excess is not None:
            seen = filled(*(part.to(kernel) for part in observation.crops([tile.read])))[0]
            lost = unexplained_lamps(result.picture, excess, seen, blur.seen_from(tile.read.start), observation.curve)
            picture = picture.lerp(picture.clamp(max=seen.max()), lost.sign()).lerp(seen, lost)
            believed, rang = believed * (1 - lost), rang.maximum(lost)
        parts = picture, believed, rang
        keep(tile.kept, *(part[:, *tile.kept.inside(tile.read)] for part in parts))

    most = _MOST_AT_ONCE // max(tile.read.size for tile in tiles) if kernel.is_cpu else 1
    report(Progress("restoring", 0, len(tiles)))
    with side_by_side(restore_tile, tiles, most) as outcomes:
        for done, _ in enumerate(outcomes, 1):
            report(Progress("restoring", done, len(tiles)))
            if highlights:
                highlights.forget_above(tiles[min(done, len(tiles) - 1)].read.start[0])
