"""Restores the whole picture with one kernel, tile by tile."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from adpdeblur.estimate.levels import as_type
from adpdeblur.estimate.noise import Noise
from adpdeblur.estimate.scene import Box, Scene
from adpdeblur.guide.borders import Borders
from adpdeblur.progress import Progress, Report
from adpdeblur.restore.highlights import Highlights
from adpdeblur.restore.lower_level import LOWER_SOLVERS, guide_noise, lower_level
from adpdeblur.restore.outline import Outline, shrink_factor, shrunk_kernel, shrunk_scene
from adpdeblur.restore.settings import Settings
from adpdeblur.restore.tiles import Tile, plan_tiles

_MOST_AT_ONCE = 4_000_000  # pixels in the tiles that are being solved; each takes about 300 bytes
_ALIASING = 1e-3  # the error of blurring a shrunk picture with a shrunk kernel, as noise
_ACCURACY = 3e-3  # ε of the last solve; a finer one changes the result by hundredths of a dB

Keep = Callable[[Box, Tensor], None]  # takes a tile's working values (C, h, w)


def finished(scene: Scene, box: Box, restored: Tensor, amount: float) -> np.ndarray:
    """Working values (C, h, w) as the file's own pixels. What was not observed stays as it was."""
    before = scene.pixels[box.slices]
    after = scene.scale.from_unit(restored.cpu().numpy()).transpose(1, 2, 0)
    if scene.scale.white is not None and before.dtype.kind != "f":
        np.minimum(after, scene.scale.white, out=after)
    seen = scene.observed(box)[..., None]
    if amount < 1:
        after = amount * after + (1 - amount) * np.where(seen, before, 0)
    pixels = as_type(after, before.dtype)
    return pixels if seen.all() else np.where(seen, pixels, before)


def restore_tiles(scene: Scene, kernel: Tensor, noise: Noise, settings: Settings, report: Report) -> np.ndarray:
    """`kernel` is float32, on the device to use."""
    highlights = Highlights(scene, kernel, noise.sigma) if settings.highlights else None
    outline = None
    if settings.regulariser == "guided" and shrink_factor(kernel) > 1:
        outline = _outline(scene, kernel, noise, settings, highlights, report)
    result = np.empty(scene.pixels.shape, scene.pixels.dtype)

    def keep(box: Box, restored: Tensor) -> None:
        result[box.slices] = finished(scene, box, restored, settings.amount)

    _solve(scene, kernel, noise, settings, keep, report, highlights, outline)
    return result


def _outline(
    scene: Scene, kernel: Tensor, noise: Noise, settings: Settings, highlights: Highlights | None, report: Report
) -> Outline | None:
    report(Progress("outlining"))
    factor = shrink_factor(kernel)
    small = shrunk_scene(scene, factor, highlights)
    if 2 * factor**2 * small.observed(small.box).sum() <= scene.observed(scene.box).sum():  # holes in most blocks
        return None
    values = torch.empty(1, small.pixels.shape[2], *small.box.shape)

    def keep(box: Box, restored: Tensor) -> None:
        values[0, :, *box.slices] = restored.cpu()

    averaged = Noise(math.hypot(guide_noise(noise, settings) / factor, _ALIASING), noise.processed)
    plain = replace(settings, alpha=None, smooth=1.0, views=1, tile=None)
    _solve(small, shrunk_kernel(kernel, factor), averaged, plain, keep, lambda p: report(replace(p, stage="outlining")))
    return Outline(values, factor)


def _solve(
    scene: Scene,
    kernel: Tensor,
    noise: Noise,
    settings: Settings,
    keep: Keep,
    report: Report,
    highlights: Highlights | None = None,
    outline: Outline | None = None,
) -> None:
    guided = settings.regulariser == "guided"
    sigma = guide_noise(noise, settings) if guided else noise.sigma
    tiles = plan_tiles(scene.box, kernel, sigma, settings.tile, guided)
    solver = LOWER_SOLVERS[settings.lower_solver]

    def restore_tile(tile: Tile) -> None:
        values, mask = (part.to(kernel) for part in scene.crop(tile.read))
        excess = highlights.apply(tile.read, values) if highlights else None
        borders = tile.borders if mask.all() else Borders.ALWAYS
        rough = partial(outline.around, tile.read) if outline else None
        level = lower_level(values[None], mask[None], kernel, noise, settings, borders, rough)
        x = level.start if guided else level.solved(solver, _ACCURACY, settings.max_lower_iterations)
        restored = level.picture(x)[0] if excess is None else level.picture(x)[0] + excess
        keep(tile.kept, restored[:, *tile.kept.inside(tile.read)])

    threads = torch.get_num_threads()
    largest = max(tile.read.shape[0] * tile.read.shape[1] for tile in tiles)
    at_once = min(threads, len(tiles), max(1, _MOST_AT_ONCE // largest)) if kernel.device.type == "cpu" else 1
    report(Progress("restoring", 0, len(tiles)))
    # A tile for each core beats all cores on one tile: small operations do not spread well.
    pool = ThreadPoolExecutor(at_once, initializer=torch.set_num_threads, initargs=(threads // at_once,))
    try:
        for done, _ in enumerate((pool.map if at_once > 1 else map)(restore_tile, tiles), 1):
            report(Progress("restoring", done, len(tiles)))
            if highlights:
                highlights.forget_above(tiles[min(done, len(tiles) - 1)].read.top)
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
