"""Holds a stack, place by place, against the three pictures that it must not be worse than.

The frames themselves say whether the reference restored alone is better: the judge cannot tell which of two good
results is. The edges say whether a merge that needs no kernel is. The judge says whether the reference untouched is.
Tensors are (C, H, W) in working values, and blend weights are (1, H, W).
"""

from dataclasses import replace

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.blind.candidates import Candidate, Estimate, uniform
from adpdeblur.burst.reference import measure_edges
from adpdeblur.observation.observation import Scale
from adpdeblur.operators.filters import dilate
from adpdeblur.restore.judging import Judgement, judge_restorations
from adpdeblur.restore.multiscale import Pyramid

_LEAST_PLACE = 12.0  # px: σ of the places that are compared, if the blur is shorter
_CALMEST = 0.1  # the fraction of the places that stands for the noise
_EXPLAINS = 1.0, 2.0  # the stack's misfit over the reference's: where it begins to give way, and where it has
_SOFTER = 1.1, 1.4  # the same for the edges' energy of another picture, over the stack's
_NEARER = 1.0, 2.0  # the same for the squared distances from the plain merge
_OF_ALL_FRAMES = 2.0  # dB, which the judge expects beyond the gain of one frame


def weigh_reference(stack: Tensor, alone: Tensor, coadded: Tensor, kernel: np.ndarray) -> Tensor:
    """The weight of the reference `alone`, where that explains all the frames better than the `stack` does.

    The `coadded` picture under the common `kernel` (s, s) stands for the frames. A wrong restoration of the reference
    explains the others badly, so it never stands in.
    """
    flipped = kernel[::-1, ::-1].astype(np.float32)  # OpenCV correlates
    rim = len(kernel) // 3  # there the blur reaches out of the picture
    inner = np.pad(np.ones([side - 2 * rim for side in stack.shape[1:]], np.float32), rim)

    def misfit(picture: Tensor) -> np.ndarray:
        residual = cv2.filter2D(picture.mean(0).numpy(), -1, flipped) - coadded.mean(0).numpy()
        return _edge_energy(residual, inner, len(kernel))

    return _ramp(misfit(stack), misfit(alone), _EXPLAINS)


def spread_glare(glare: Tensor, blur_size: int) -> Tensor:
    """The weight of the reference alone around its `glare` (1, H, W). Only its solve knows of light beyond white."""
    reach = blur_size // 4
    near = dilate((glare[0] > 0.5).float(), (2 * reach, 2 * reach))
    return torch.from_numpy(cv2.blur(near.numpy(), (2 * reach + 1, 2 * reach + 1)))[None]


def weigh_sharper(stack: Tensor, other: Tensor, highlights: Tensor, blur_size: int) -> Tensor:
    """The weight of an `other` picture that was not deconvolved, where the `stack` has weaker edges.

    Blur never makes edges stronger, except around `highlights` (H, W): a streak has more than its clipped point.
    """
    counted = 1 - dilate(highlights, (blur_size // 2, blur_size // 2)).numpy()
    ours, theirs = (_edge_energy(picture.mean(0).numpy(), counted, blur_size) for picture in (stack, other))
    noise = np.quantile(theirs[::4, ::4], _CALMEST)  # to have removed that is no loss
    return _ramp(theirs + noise, ours + 2 * noise, _SOFTER) * torch.from_numpy(counted)


def weigh_denoised(stack: Tensor, reference: Tensor, plain: Tensor) -> Tensor:
    """1 where the `stack` is much nearer to the `plain` merge than the `reference` is.

    What has gone there is the reference's own noise. The judge knows only deblurring, and takes that for lost texture.
    """

    def distance(picture: Tensor) -> np.ndarray:
        squares = torch.zeros(plain.shape[1:])
        for own, other in zip(picture, plain, strict=True):  # by channels, to spare memory
            squares += (own - other).square_()
        return _local_energy(squares.numpy(), 0)

    return _ramp(distance(reference), distance(stack), _NEARER)


def judge_stack(reference: Pyramid, stack: np.ndarray, gain: float | None, trusted: Tensor) -> Judgement:
    """`stack` is in the reference's own numbers and size. `gain` is what was expected of the reference alone, in dB.

    The stack keeps at least the `trusted` weight.
    """
    full = reference.full
    seen = replace(full, scale=Scale.of(full.pixels, seen=full.weights))  # the judge knows no linear light
    promised = Candidate(uniform(np.ones((1, 1))), expected_gain=(gain or 0) + _OF_ALL_FRAMES)
    estimate = Estimate([promised], factor=reference.factor)
    judgement = judge_restorations(seen, [stack], estimate, are_exact=[False], mismatch=0)
    _, rows, columns = judgement.weights.maps.shape
    least = (255 * functional.adaptive_avg_pool2d(trusted, (rows, columns))).round().byte()
    maps = judgement.weights.maps.maximum(least)
    taken_back = min(judgement.taken_back, float((maps < 128).float().mean()))
    return judgement._replace(weights=judgement.weights._replace(maps=maps), taken_back=taken_back)


def _edge_energy(grey: np.ndarray, counted: np.ndarray, blur_size: int) -> np.ndarray:
    """The mean squared gradient of the `counted` pixels around each, over a place that holds all of an edge's blur."""
    return _local_energy(measure_edges(grey) * counted, blur_size)


def _local_energy(energy: np.ndarray, blur_size: int) -> np.ndarray:
    side = 2 * round(max(_LEAST_PLACE, blur_size / 3)) + 1
    for _ in range(3):  # which is nearly a Gaussian
        energy = cv2.blur(energy, (side, side))
    return energy.clip(min=1e-14)


def _ramp(more: np.ndarray, less: np.ndarray, ratios: tuple[float, float]) -> Tensor:
    """From 0 to 1 as more / less goes from the first of the ratios to the second."""
    low, high = np.log(ratios).tolist()
    return torch.from_numpy((np.log(more / less) - low) / (high - low)).float().clamp(0, 1)[None]
