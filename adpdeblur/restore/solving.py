"""Restores the whole picture with one kernel, tile by tile."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from adpdeblur.estimate.levels import as_type
from adpdeblur.estimate.noise import Noise
from adpdeblur.estimate.scene import Box, Scene
from adpdeblur.progress import Progress, Report
from adpdeblur.restore.highlights import Highlights
from adpdeblur.restore.lower_level import lower_level, lower_solver
from adpdeblur.restore.settings import Settings
from adpdeblur.restore.tiles import Tile, plan_tiles

_MOST_AT_ONCE = 4_500_000  # pixels in the tiles that are being solved; each takes about 300 bytes
_ACCURACY = 3e-3  # ε of the last solve; a finer one changes the result by hundredths of a dB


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
    guided = settings.regulariser == "guided"
    tiles = plan_tiles(scene.box, kernel, noise.sigma, settings.tile)
    highlights = Highlights(scene, kernel, noise.sigma)
    result = np.empty(scene.pixels.shape, scene.pixels.dtype)

    def restore_tile(tile: Tile) -> None:
        values, mask = (part.to(kernel) for part in scene.crop(tile.read))
        excess = highlights.apply(tile.read, values) if settings.highlights else None
        level = lower_level(values[None], mask[None], kernel, noise, settings, tile.rough and bool(mask.all()))
        x = level.start if guided else level.solved(lower_solver(settings), _ACCURACY, settings.max_lower_iterations)
        restored = level.picture(x)[0] if excess is None else level.picture(x)[0] + excess
        result[tile.kept.slices] = finished(
            scene, tile.kept, restored[:, *tile.kept.inside(tile.read)], settings.amount
        )

    threads = torch.get_num_threads()
    largest = max(tile.read.shape[0] * tile.read.shape[1] for tile in tiles)
    at_once = min(threads, len(tiles), max(1, _MOST_AT_ONCE // largest)) if kernel.device.type == "cpu" else 1
    report(Progress("restoring", 0, len(tiles)))
    # A tile for each core beats all cores on one tile: small operations do not spread well.
    pool = ThreadPoolExecutor(at_once, initializer=torch.set_num_threads, initargs=(threads // at_once,))
    try:
        for done, _ in enumerate((pool.map if at_once > 1 else map)(restore_tile, tiles), 1):
            report(Progress("restoring", done, len(tiles)))
            highlights.forget_above(tiles[min(done, len(tiles) - 1)].read.top)
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
    return result
