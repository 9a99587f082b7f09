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
from adpdeblur.operators.smoothing import widened
from adpdeblur.operators.threads import side_by_side
from adpdeblur.progress import Progress, Report
from adpdeblur.restore.highlights.blocks import Highlights
from adpdeblur.restore.lower_level import lower_level
from adpdeblur.restore.priors.base import Prior
from adpdeblur.restore.tiling.coarse import RIM, CoarseSolution, shrink_factor, shrunk_observation
from adpdeblur.restore.tiling.finishing import Restored, finished
from adpdeblur.restore.tiling.tiles import Tile, plan_tiles

_MOST_AT_ONCE = 4_000_000  # pixels in the tiles that are being solved; each takes about 300 bytes
_ACCURACY = 3e-3  # ε of the last solve; a finer one changes the result by hundredths of a dB

# Takes a tile's working values (C, h, w), and how far each place was believed.
Keep = Callable[[Box, Tensor, Tensor], None]


@dataclass(frozen=True)
class Solving:
    """Fields are the settings of the same names."""

    tile: int | None = None
    highlights: bool = False
    guard: bool = False
    resolution: float | None = None


def restore_tiles(observation: Observation, blur: Blur, prior: Prior, plan: Solving, report: Report) -> Restored:
    """`blur` is float32, on the device to use."""
    highlights = Highlights(observation, blur) if plan.highlights and not blur.is_rough else None
    coarse = None
    if prior.restores and not blur.is_rough and (factor := shrink_factor(blur.widest)) > 1:
        coarse = _coarse_solution(observation, blur, factor, prior, highlights, report)
    result = np.empty(observation.pixels.shape, observation.pixels.dtype)
    beliefs = np.empty(observation.box.shape, np.uint8)

    def keep(box: Box, restored: Tensor, believed: Tensor) -> None:
        result[box.slices] = finished(observation, box, restored)
        beliefs[box.slices] = (255 * believed[0]).round().byte().cpu().numpy()

    _solve(observation, blur, prior, plan, keep, report, highlights, coarse)
    return Restored(result, beliefs)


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
    tiles = plan_tiles(
        observation.box, kernel, prior.assumed_noise(noise.sigma), plan.tile, prior.restores, blur.is_rough
    )

    def restore_tile(tile: Tile) -> None:
        values, weights = (part.to(kernel) for part in observation.crop(tile.read))
        believed = weights
        if weights.any():
            excess = highlights.apply(tile.read, values, weights) if highlights else None
            data, borders = filled(values[None], weights[None]), tile.borders if weights.all() else Borders.ALWAYS
            rough = partial(coarse.around, tile.read) if coarse else None
            level = lower_level(
                data, weights[None], blur, noise, prior, observation.curve, borders, rough, [tile.read.start]
            )
            values = level.picture(widened(prior.solved(level.problem, level.start, _ACCURACY), plan.resolution))[0]
            believed = level.frame.crop(level.problem.weights)[0].mean(0, keepdim=True)
            if level.unblurred is not None:
                unblurred = level.frame.crop(level.unblurred)[0]
                values, believed = values.lerp(data[0], unblurred), believed * (1 - unblurred.mean(0))
            values = values if excess is None else values + excess
        keep(tile.kept, *(part[:, *tile.kept.inside(tile.read)] for part in (values, believed)))

    most = _MOST_AT_ONCE // max(tile.read.size for tile in tiles) if kernel.is_cpu else 1
    report(Progress("restoring", 0, len(tiles)))
    with side_by_side(restore_tile, tiles, most) as outcomes:
        for done, _ in enumerate(outcomes, 1):
            report(Progress("restoring", done, len(tiles)))
            if highlights:
                highlights.forget_above(tiles[min(done, len(tiles) - 1)].read.start[0])
