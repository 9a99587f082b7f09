"""The last solve: the whole signal, picture or volume under its forward model, tile by tile."""

import math
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.models.crops import Borders
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Noise, Observation, cross_fade, fill_holes, subsample
from adpdeblur.observation.pyramid import ALIASING
from adpdeblur.operators.blur import Blur, Dense
from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.filters import apply_resolution, dilate
from adpdeblur.operators.fourier import outer
from adpdeblur.operators.threads import iterate_in_threads
from adpdeblur.progress import Progress, Report
from adpdeblur.regularisers.prior import ACCURACY, Prior
from adpdeblur.restore.highlights import Highlights, keep_signs
from adpdeblur.restore.model import ForwardModel, fade_to_sharp
from adpdeblur.restore.multiscale import RIM, CoarseSolution, coarse_factor, coarse_observation
from adpdeblur.restore.residual import Misses, count_misses, reconcile
from adpdeblur.restore.runtime import choose_device
from adpdeblur.restore.tiling import FADE, Tile, kernel_reaches, largest_grid, plan_blocks, plan_segments, plan_tiles
from adpdeblur.settings import Settings

# Samples that are being solved for at once. One takes about 300 bytes in a photograph, and 190 in measured data.
_MOST_PIXELS, _MOST_SAMPLES = 4_000_000, 12_000_000
_REBLURRED = {1: 2**20, 2: 1024, 3: 192}  # the side of a tile, by the number of axes
_SIGNAL_BATCH, _SIGNAL_ACCURACY = 2**16, 1e-3


class Restored(NamedTuple):
    pixels: np.ndarray  # (..., C) in the file's numbers, and in the observation's `restored_type`
    weights: np.ndarray | None = None  # from 0 to 255: the data weight of each place. None for a signal
    misses: Misses | None = None  # of measured data
    residual: np.ndarray | None = None  # of those, in float32 and in the file's numbers, if the settings ask for it


class _Solved(NamedTuple):
    """The part of a tile that is kept."""

    box: Box
    values: Tensor  # (C, ...)
    weights: Tensor  # (1, ...)
    residual: Tensor | None = None  # (C, ...)
    misses: Misses | None = None


def is_held_against_data(observation: Observation, settings: Settings) -> bool:
    """Whether its restoration must give a residual, by which it stands or falls."""
    return observation.is_measured and settings.guard and settings.operator != "matrix"


def deconvolve(model: ForwardModel, settings: Settings, report: Report) -> Restored:
    """The restoration at the picture's own size."""
    pyramid, refinement = model.pyramid, model.refinement
    observation, full, factor = pyramid.small, pyramid.full, pyramid.factor
    if model.candidate.kind == "none" or _is_flat(observation):
        return Restored(full.pixels.copy())
    if refinement.picture is not None and not settings.resolution and not is_held_against_data(observation, settings):
        small = Restored(observation.to_pixels(observation.box, refinement.picture))
    else:
        blur = refinement.blur.to(choose_device(settings.device), torch.float32)
        own = replace(settings, resolution=settings.resolution and settings.resolution / factor)
        small = _assemble(_choose_solver(observation, blur, model.prior, own, report), report)

    pixels, weights = pyramid.upsample(small.pixels), small.weights
    if weights is not None and factor > 1:
        weights = weights.repeat(factor, 0).repeat(factor, 1)[full.box.slices] * full.observed(full.box)
    if model.first.is_layered:
        keep_signs(pixels, full)
    fade_to_sharp(pixels, full.pixels, model.candidate.field)
    return small._replace(pixels=pixels, weights=weights)


def reblur(image: np.ndarray, model: ForwardModel) -> np.ndarray:
    """The input less the image (..., C) blurred again, in float32. Beyond its borders the image is taken to go on."""
    seen, curve = model.pyramid.full, model.pyramid.small.curve
    restored, blur = replace(seen, pixels=image), model.blur.to("cpu", torch.float32)
    is_matrix = isinstance(blur, Dense)
    reaches = [0 if is_matrix else size // 2 for size in blur.widest.shape[1:]]
    residual = np.empty(image.shape, np.float32)
    for box in [seen.box] if is_matrix else seen.box.tiles(_REBLURRED[seen.axes]):
        wanted = box.grow(reaches)
        read = wanted.within(seen.box)
        margins = zip(np.subtract(read.start, wanted.start), np.subtract(wanted.stop, read.stop), strict=True)
        padding = [int(margin) for pair in reversed(list(margins)) for margin in pair]
        x = functional.pad(fill_holes(*restored.crops([read])), padding, "replicate")
        operator = blur.operator(Frame.whole(wanted.shape), [wanted.start])
        blurred = curve.values(operator(curve.light(x)))[0][:, *box.inside(wanted)]
        numbers = np.moveaxis(seen.scale.from_unit(blurred.numpy()), 0, -1)
        residual[box.slices] = np.where(seen.observed(box)[..., None], seen.pixels[box.slices] - numbers, 0)
    return residual


def _is_flat(observation: Observation) -> bool:
    """One colour is its own sharp picture. A sample settles that for most pictures."""
    pixels = observation.pixels
    return all((part == pixels[(0,) * observation.axes]).all() for part in (subsample(pixels), pixels))


@dataclass(frozen=True)
class _Solver:
    """Solves the tiles of one observation. This plain one serves signals."""

    observation: Observation
    blur: Blur  # in float32, on the device to use
    prior: Prior
    settings: Settings

    fades = False  # neighbouring tiles overlap in what they keep

    def plan(self) -> tuple[list[list[Tile]], int]:
        """Batches of tiles in reading order, and how many batches the memory allows at once."""
        segments = plan_segments(self.observation.box.size, self.blur.kernel.shape[1], self.settings.tile)
        count = max(_SIGNAL_BATCH // segments[0].read.size, 1)
        return [segments[first : first + count] for first in range(0, len(segments), count)], 1

    def solve(self, batch: list[Tile]) -> list[_Solved]:
        values, weights = self._crop(batch)
        crops = self.prior.prepare(values, weights, self.blur, self.observation.noise)
        x = self.prior.solve(crops, _SIGNAL_ACCURACY).x
        pictures = crops.picture(apply_resolution(x, self.settings.resolution))
        return [_keep(*each) for each in zip(batch, pictures, weights, strict=True)]

    def release(self, next_tile: Tile) -> None:
        """Frees what no tile from this one on needs."""

    def _crop(self, batch: list[Tile]) -> tuple[Tensor, Tensor]:
        values, weights = self.observation.crops([tile.read for tile in batch])
        return values.to(self.blur.parameter), weights.to(self.blur.parameter)


def _keep(tile: Tile, values: Tensor, weights: Tensor) -> _Solved:
    inside = tile.kept.inside(tile.read)
    return _Solved(tile.kept, values[:, *inside], weights[:, *inside])


def _choose_solver(observation: Observation, blur: Blur, prior: Prior, settings: Settings, report: Report) -> _Solver:
    if observation.is_measured:
        return _MeasuredSolver(observation, blur, prior, settings)
    if observation.axes == 1:
        return _Solver(observation, blur, prior, settings)
    highlights = Highlights(observation, blur) if settings.highlights and not blur.is_layered else None
    solver = _PhotographSolver(observation, blur, prior, settings, highlights)
    return replace(solver, coarse=_solve_coarsely(solver, report))


def _solve_tiles(solver: _Solver, stage: str, report: Report) -> Generator[_Solved, None, None]:
    """In reading order, while the next ones are being solved."""
    batches, most = solver.plan()
    report(Progress(stage, 0, len(batches)))
    with iterate_in_threads(solver.solve, batches, most if solver.blur.parameter.is_cpu else 1) as outcomes:
        for done, solved in enumerate(outcomes, 1):
            yield from solved
            report(Progress(stage, done, len(batches)))
            solver.release(batches[min(done, len(batches) - 1)][0])


def _assemble(solver: _Solver, report: Report) -> Restored:
    observation, scale = solver.observation, solver.observation.scale
    result = np.empty(observation.pixels.shape, observation.restored_type)
    weights = np.empty(observation.box.shape, np.uint8)
    misses = Misses() if observation.is_measured else None
    residual = np.empty(result.shape, np.float32) if observation.is_measured and solver.settings.residual else None
    with closing(_solve_tiles(solver, "restoring", report)) as tiles:
        for tile in tiles:
            box, pixels = tile.box, observation.to_pixels(tile.box, tile.values)
            if solver.fades and any(box.start):
                pixels = cross_fade(result[box.slices], pixels, _fade_in(box))
            result[box.slices] = pixels
            weights[box.slices] = (255 * tile.weights[0]).round().byte().cpu().numpy()
            if misses is not None and tile.misses is not None:
                misses = misses.add(tile.misses)
            if residual is not None and tile.residual is not None:
                residual[box.slices] = scale.unit * tile.residual.movedim(0, -1).cpu().numpy()
    return Restored(result, weights if observation.axes > 1 else None, misses, residual)


def _fade_in(box: Box) -> np.ndarray:
    """From 0 to 1 along each of a block's near sides, where the blocks before it have left their own values."""
    ramps = [
        ((torch.arange(side) + 0.5) / (2 * FADE)).clamp(max=1) if start else torch.ones(side)
        for start, side in zip(box.start, box.shape, strict=True)
    ]
    return outer(ramps).numpy()


@dataclass(frozen=True)
class _PhotographSolver(_Solver):
    highlights: Highlights | None = None
    coarse: CoarseSolution | None = None

    def plan(self) -> tuple[list[list[Tile]], int]:
        blur, sigma = self.blur, self.prior.assumed_noise(self.observation.noise.sigma)
        tiles = plan_tiles(
            self.observation.box, blur.widest, sigma, self.settings.tile, self.prior.is_unrolled, blur.is_layered
        )
        return [[tile] for tile in tiles], _MOST_PIXELS // max(tile.read.size for tile in tiles)

    def solve(self, batch: list[Tile]) -> list[_Solved]:
        [tile], observation = batch, self.observation
        values, weights = self._crop(batch)
        if not weights.any():
            return [_keep(tile, values[0], weights[0])]
        excess = self.highlights.apply(tile.read, values[0], weights[0]) if self.highlights else None
        data = fill_holes(values, weights)
        crops = self.prior.prepare(
            data,
            weights,
            self.blur,
            observation.noise,
            observation.curve,
            origins=[tile.read.start],
            borders=tile.borders if weights.all() else Borders.ALWAYS,
            coarse=partial(self.coarse.around, tile.read) if self.coarse else None,
        )
        level = self.prior.solve(crops)
        picture = crops.picture(apply_resolution(level.x, self.settings.resolution))[0]
        data_weights = crops.frame.crop(level.problem.weights)[0].mean(0, keepdim=True)
        if level.unblurred is not None:
            unblurred = crops.frame.crop(level.unblurred)[0]
            picture = picture.lerp(data[0], unblurred)
            data_weights = data_weights * (1 - unblurred.mean(0))
        return [_keep(tile, picture if excess is None else picture + excess, data_weights)]

    def release(self, next_tile: Tile) -> None:
        if self.highlights:
            self.highlights.forget_above(next_tile.read.start[0])


def _solve_coarsely(solver: _PhotographSolver, report: Report) -> CoarseSolution | None:
    """None unless the blur is long and the prior takes a coarse solution."""
    observation, blur, prior, noise = solver.observation, solver.blur, solver.prior, solver.observation.noise
    factor = coarse_factor(blur.widest) if prior.is_unrolled and not blur.is_layered else 1
    if factor == 1:
        return None
    report(Progress("restoring coarsely"))
    small = coarse_observation(observation, factor, solver.highlights)
    if 2 * factor**2 * small.observed(small.box).sum() <= observation.observed(observation.box).sum():
        return None  # there are holes in most blocks
    sigma = math.hypot(prior.assumed_noise(noise.sigma) / factor, ALIASING)
    coarse = _PhotographSolver(
        small.with_noise(Noise(sigma, noise.processed, mismatch=noise.mismatch)),
        blur.downsample(factor).relative_to((-RIM, -RIM)),
        prior.for_coarse_solve(),
        replace(solver.settings, tile=None, resolution=None),
    )
    values = torch.empty(1, small.channels, *small.box.shape)
    with closing(_solve_tiles(coarse, "restoring coarsely", report)) as tiles:
        for tile in tiles:
            values[0][:, *tile.box.slices] = tile.values.cpu()
    return CoarseSolution(values, factor)


class _MeasuredSolver(_Solver):
    fades = True

    def plan(self) -> tuple[list[list[Tile]], int]:
        blocks = plan_blocks(self.observation.box, self.blur.widest, self.settings.tile)
        return [[block] for block in blocks], _MOST_SAMPLES // largest_grid(blocks, self.blur.widest)

    def solve(self, batch: list[Tile]) -> list[_Solved]:
        [block], observation, settings = batch, self.observation, self.settings
        values, seen = self._crop(batch)
        clipped = torch.from_numpy(observation.clipped(block.read).any(0) & settings.guard).to(values.device)
        weights = seen * ~clipped if clipped.any() else seen
        crops = self.prior.prepare(values, weights, self.blur, observation.noise, origins=[block.read.start])
        level = self.prior.solve(crops, _SIGNAL_ACCURACY if observation.axes == 1 else ACCURACY)
        frame, scene, defects = crops.frame, crops.to_colours(level.x), level.unblurred
        data_weights = seen.sign() if level.trust is None else seen.sign() * frame.crop(level.trust).mean(1)
        blur = self.blur.operator(frame, [block.read.start]) if crops.opponent else crops.operator
        data = crops.to_colours(crops.data)
        del crops, level  # memory limits the size of a block

        precision = observation.noise.precision(blur(scene), frame.embed(weights))
        if defects is not None:
            precision = precision * (1 - defects)
        if settings.guard:
            scene = reconcile(scene, data, precision, blur)
        residual = data - blur(scene)
        on_grid = Box.of(frame.grid, np.subtract(block.read.start, frame.origin).tolist())
        misses = count_misses(residual, data, precision, block.kept.inside(on_grid))

        x = frame.crop(apply_resolution(scene, settings.resolution))[0]
        if clipped.any():  # a star's light is told by its wings, but nothing tells of the inside of a wide area
            x = torch.where(_wide(clipped, kernel_reaches(self.blur.widest)), x.maximum(values[0]), x)
            x = _without_hollows(x, clipped) if observation.axes == 2 else x
        # A restored volume is far brighter than its data, so there a defect that came back would be a hole.
        if defects is not None and observation.axes != 3:
            x = x.lerp(values[0], frame.crop(defects)[0])
        residual = (frame.crop(residual) * seen.sign())[0][:, *block.kept.inside(block.read)]
        return [_keep(block, x, data_weights[0])._replace(residual=residual, misses=misses)]


def _wide(clipped: Tensor, reaches: list[int]) -> Tensor:
    """The clipped areas that are wider than the kernel."""
    return dilate((dilate((~clipped).byte(), reaches) == 0).byte(), reaches) > 0


def _without_hollows(x: Tensor, clipped: Tensor) -> Tensor:
    """Under wings that are wider than the PSF's, a ring explains a clipped star best. Its light goes into a dome."""
    labels, _ = scipy.ndimage.label(scipy.ndimage.binary_dilation(clipped.cpu().numpy(), iterations=2))
    planes = x.cpu().numpy().copy()
    for label, bounds in enumerate(scipy.ndimage.find_objects(labels), 1):
        own = labels[bounds] == label
        depth = scipy.ndimage.distance_transform_edt(np.pad(own, 1))[1:-1, 1:-1][own]
        for plane in planes:
            values = plane[bounds][own]
            if values[depth > 0.7 * depth.max()].max() < values.max() / 2:
                plane[bounds][own] = np.sort(values)[np.lexsort((values, depth)).argsort()]
    return torch.from_numpy(planes).to(x)
