"""Restores the whole picture with one kernel, tile by tile."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.observation import Noise, Observation
from adpdeblur.guide.borders import Borders
from adpdeblur.progress import Progress, Report
from adpdeblur.restore.highlights.blocks import Highlights
from adpdeblur.restore.lower_level import lower_level
from adpdeblur.restore.priors.base import Prior
from adpdeblur.restore.tiling.finishing import finished
from adpdeblur.restore.tiling.outline import Outline, shrink_factor, shrunk_kernel, shrunk_observation
from adpdeblur.restore.tiling.tiles import Tile, plan_tiles

_MOST_AT_ONCE = 4_000_000  # pixels in the tiles that are being solved; each takes about 300 bytes
_ALIASING = 1e-3  # the error of blurring a shrunk picture with a shrunk kernel, as noise
_ACCURACY = 3e-3  # ε of the last solve; a finer one changes the result by hundredths of a dB

Keep = Callable[[Box, Tensor], None]  # takes a tile's working values (C, h, w)


@dataclass(frozen=True)
class Solving:
    """Fields are the settings of the same names."""

    amount: float = 1.0
    tile: int | None = None
    highlights: bool = False


def restore_tiles(observation: Observation, kernel: Tensor, prior: Prior, plan: Solving, report: Report) -> np.ndarray:
    """`kernel` is float32, on the device to use."""
    highlights = Highlights(observation, kernel) if plan.highlights else None
    outline = None
    if prior.restores and shrink_factor(kernel) > 1:
        outline = _outline(observation, kernel, prior, highlights, report)
    result = np.empty(observation.pixels.shape, observation.pixels.dtype)

    def keep(box: Box, restored: Tensor) -> None:
        result[box.slices] = finished(observation, box, restored, plan.amount)

    _solve(observation, kernel, prior, plan, keep, report, highlights, outline)
    return result


def _outline(
    observation: Observation, kernel: Tensor, prior: Prior, highlights: Highlights | None, report: Report
) -> Outline | None:
    report(Progress("outlining"))
    factor, noise = shrink_factor(kernel), observation.noise
    small = shrunk_observation(observation, factor, highlights)
    if 2 * factor**2 * small.observed(small.box).sum() <= observation.observed(observation.box).sum():
        return None  # there are holes in most blocks
    values = torch.empty(1, small.channels, *small.box.shape)

    def keep(box: Box, restored: Tensor) -> None:
        values[0][:, *box.slices] = restored.cpu()

    sigma = math.hypot(prior.assumed_noise(noise.sigma) / factor, _ALIASING)
    small = small.with_noise(Noise(sigma, noise.processed, doubt=noise.doubt))
    kernel, prior = shrunk_kernel(kernel, factor), prior.for_outline()
    _solve(small, kernel, prior, Solving(), keep, lambda progress: report(replace(progress, stage="outlining")))
    return Outline(values, factor)


def _solve(
    observation: Observation,
    kernel: Tensor,
    prior: Prior,
    plan: Solving,
    keep: Keep,
    report: Report,
    highlights: Highlights | None = None,
    outline: Outline | None = None,
) -> None:
    noise = observation.noise
    tiles = plan_tiles(observation.box, kernel, prior.assumed_noise(noise.sigma), plan.tile, prior.restores)

    def restore_tile(tile: Tile) -> None:
        values, weights = (part.to(kernel) for part in observation.crop(tile.read))
        excess = highlights.apply(tile.read, values) if highlights else None
        borders = tile.borders if bool((weights == 1).all()) else Borders.ALWAYS
        rough = partial(outline.around, tile.read) if outline else None
        level = lower_level(values[None], weights[None], kernel, noise, prior, borders, rough)
        restored = level.picture(prior.solved(level.problem, level.start, _ACCURACY))[0]
        keep(tile.kept, (restored if excess is None else restored + excess)[:, *tile.kept.inside(tile.read)])

    threads = torch.get_num_threads()
    largest = max(tile.read.size for tile in tiles)
    at_once = min(threads, len(tiles), max(1, _MOST_AT_ONCE // largest)) if kernel.device.type == "cpu" else 1
    report(Progress("restoring", 0, len(tiles)))
    # A tile for each core beats all cores on one tile: small operations do not spread well.
    pool = ThreadPoolExecutor(at_once, initializer=torch.set_num_threads, initargs=(threads // at_once,))
    try:
        for done, _ in enumerate((pool.map if at_once > 1 else map)(restore_tile, tiles), 1):
            report(Progress("restoring", done, len(tiles)))
            if highlights:
                highlights.forget_above(tiles[min(done, len(tiles) - 1)].read.start[0])
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
