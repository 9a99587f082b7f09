"""The last check of a photograph. The judge shares each place out between the input and its restorations."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.blind.candidates import Estimate
from adpdeblur.blind.kernels import frame_square
from adpdeblur.blind.rules import snap_weights, trust_given_kernel
from adpdeblur.kernels.description import length_of
from adpdeblur.kernels.fields import KernelField
from adpdeblur.models.judge import (
    CELL,
    FLOOR,
    MARGIN,
    Assessment,
    encode_context,
    load_judge,
    register,
    run_judge,
    smooth_weights,
)
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, fill_holes, round_to_type
from adpdeblur.observation.pyramid import downsample, downsample_box
from adpdeblur.operators.blur import Blur, Place
from adpdeblur.operators.threads import map_in_threads
from adpdeblur.operators.varying import sample_maps
from adpdeblur.settings import Settings

_TILE = 1024
_AT_ONCE = 1 << 19  # samples that are blended at a time


class BlendWeights(NamedTuple):
    """What is left of each place goes to the input."""

    maps: Tensor  # (restorations, rows, columns), from 0 to 255
    cell: int  # the side of one, in pixels

    def over(self, box: Box) -> np.ndarray:
        """(restorations, h, w) from 0 to 1."""
        size = [self.cell * cells for cells in self.maps.shape[1:]]
        return sample_maps(self.maps, size, [-at for at in box.start], box.shape).numpy()

    def are_whole(self, box: Box) -> bool:
        """Whether the first restoration has all of this box."""
        cells = box.cells(self.cell).grow(2).within(Box.of(self.maps.shape[1:]))
        return bool(self.maps[0][cells.slices].min() == 255)


class Judgement(NamedTuple):
    weights: BlendWeights
    expected_gain: float  # in dB
    confidence: float  # the chance that the blend is better than the input
    taken_back: float  # the share of the picture in which a visible change was mostly given up
    used: list[float]  # each restoration's share of the change that is left

    def withhold(self) -> "Judgement":
        """With all of the picture given to the input."""
        weights = self.weights._replace(maps=torch.zeros_like(self.weights.maps))
        return Judgement(weights, expected_gain=0.0, confidence=0.0, taken_back=0.0, used=[0.0] * len(self.used))


def is_judged(observation: Observation, estimate: Estimate, settings: Settings) -> bool:
    """The judge knows only photographs. Two restorations need it in any case."""
    is_wanted = settings.guard and observation.axes == 2 and not observation.is_measured
    return len(estimate.chosen) > 1 or (is_wanted and estimate.chosen[0].kind != "none")


def luminance(observation: Observation, box: Box, factor: int) -> tuple[Tensor, Tensor]:
    """(h, w) as the judge sees it, and its weights (1, h, w). The box lies in the picture downsampled by `factor`."""
    small = downsample(observation.part(box.upsample(factor).within(observation.box)), factor)
    values, weights = small.crops([small.box])
    return fill_holes(values.mean(1, keepdim=True), weights)[0, 0], weights[0]


def judge_restorations(
    observation: Observation, restorations: list[np.ndarray], estimate: Estimate, are_exact: list[bool], mismatch: float
) -> Judgement:
    """`restorations` are in the file's numbers, one for each of the chosen candidates. `mismatch` is the first's.

    A weight depends only on what is near. After a search, the whole picture speaks through the expected gains.
    """
    judge, candidates, factor = load_judge(), estimate.chosen, estimate.factor or 1
    whole = downsample_box(observation.box, factor)
    cells = downsample_box(whole, CELL)
    gains = torch.tensor([torch.nan if each.expected_gain is None else each.expected_gain for each in candidates])
    context = encode_context(
        gains.asinh(), torch.tensor(are_exact), torch.tensor([each.blur.is_layered for each in candidates])
    )
    weights, changes = torch.empty(2, len(restorations), *cells.shape)

    def judge_tile(block: Box) -> Tensor:
        read, kept = block.grow(MARGIN).within(whole), block.cells(CELL)
        before, observed = luminance(observation, read, factor)
        after = [
            register(luminance(replace(observation, pixels=pixels), read, factor)[0], candidate.blur.kernel, factor)
            for pixels, candidate in zip(restorations, candidates, strict=True)
        ]
        seen = run_judge(judge, before, torch.stack(after), are_trials=False)
        logits = judge.blend_logits(seen, context).nan_to_num()
        logits[1] += trust_given_kernel(candidates[0], mismatch, seen.log_ratio[0])

        rows, columns = kept.within(cells).inside(Box.of(logits.shape[1:], read.cells(CELL).start))
        inside = ..., rows, columns
        own, seen = logits.softmax(0)[inside], Assessment(*(part[inside] for part in seen))
        weights[:, *kept.slices] = own[1:]
        changes[:, *kept.slices] = seen.change
        return judge.sum_blend(seen, context, own, functional.avg_pool2d(observed, CELL, ceil_mode=True)[inside][0])

    side = _TILE if max(whole.shape) > _TILE + 2 * MARGIN else 2 * _TILE
    sums = torch.stack(map_in_threads(judge_tile, list(whole.blocks(side)))).sum(0)
    gain, logit = (each.nan_to_num() for each in judge.predict_outcome(sums))

    length = length_of(candidates[0].blur.widest.mean(0).clamp(min=0))
    weights = snap_weights(smooth_weights(weights, changes.mean(0), length / factor))
    left = (weights * changes).sum((1, 2))
    taken_back = float(((weights.sum(0) < 0.5) & (changes.amin(0) > 4 * FLOOR)).float().mean())
    maps = BlendWeights((255 * weights).round().byte(), CELL * factor)
    if not left.any():
        return Judgement(maps, 0.0, 0.0, taken_back, left.tolist())
    return Judgement(maps, float(gain.sinh()), float(logit.sigmoid()), taken_back, (left / left.sum()).tolist())


def blend(
    before: np.ndarray, restorations: list[np.ndarray], weights: BlendWeights | None, amount: float
) -> np.ndarray:
    """before + amount · Σ weight (restoration − before), written over the first restoration.

    With no weights, that one has all.
    """
    result, whole = restorations[0], Box.of(before.shape[:-1])
    exact = np.result_type(result.dtype, np.float32)
    for box in whole.tiles(round(_AT_ONCE ** (1 / len(whole.shape)))):
        if amount == 1 and (weights is None or weights.are_whole(box)):
            continue
        was = before[box.slices]
        total = was.astype(exact)
        for pixels, weight in zip(restorations, weights.over(box)[..., None] if weights else [1], strict=True):
            change = np.subtract(pixels[box.slices], was, np.zeros_like(total), where=np.isfinite(was), dtype=exact)
            total += amount * weight * change
        result[box.slices] = np.where(total == was, was, round_to_type(total.copy(), result.dtype))
    return result


def join_fields(
    layered: KernelField, exact: KernelField | Blur, weights: BlendWeights, order: list[int]
) -> KernelField:
    """One field for two restorations, as the judge shared the picture out. `order` finds the two in `weights`."""
    assert layered.shares is not None
    if isinstance(exact, Blur):
        planes = torch.stack([frame_square(plane) for plane in exact.kernel.double().cpu()], -1)
        exact = replace(layered, kernels=planes.numpy()[None, None], blurred=None)
    cells = layered.shares.shape[1:]
    zoom = np.divide(cells, layered.size)

    def resample(maps: Tensor, size: Place, corner: Place = (0, 0)) -> np.ndarray:
        start = zoom * np.subtract(corner, layered.corner)
        return sample_maps(maps, (zoom * size).tolist(), start.tolist(), cells).numpy()

    of_layers, of_exact = resample(weights.maps[order], tuple(weights.cell * count for count in weights.maps.shape[1:]))
    if exact.blurred is not None:
        of_exact = of_exact * resample(torch.tensor(exact.blurred[None]), exact.size, exact.corner)[0]
    blurred, shares = ((maps + 0.5).astype(np.uint8) for maps in (255 * of_exact, layered.shares * of_layers))
    return replace(layered, kernels=exact.kernels, blurred=blurred, shares=shares)
