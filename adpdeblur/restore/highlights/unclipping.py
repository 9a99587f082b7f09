"""Infers how bright saturated highlights really were. Clipped pixels are lower bounds (Cho, Wang and Lee 2011)."""

from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.holes import filled
from adpdeblur.operators.base import Operator
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.convolution import Convolution, Frame
from adpdeblur.operators.differences import gradient
from adpdeblur.operators.fourier import filtered, grid_of, laplacian, smoothed
from adpdeblur.operators.morphology import dilated
from adpdeblur.regularisers.tv import TotalVariation
from adpdeblur.solvers.lower import LowerProblem
from adpdeblur.solvers.nonlinear_cg import nonlinear_cg

_WEIGHT, _NU = 20.0, 0.03  # α / σ² and ν: stronger than for a picture, since only the lamps are kept
_LEAST_NOISE = 0.005  # below it TV is too weak to damp the ringing, which the lower bounds then feed
_ITERATIONS = 10  # between updates of the weights and of the bounds that are met
_FADE = 3  # pixels over which the blur of x gives way to the picture; a step between the two would ring
_LAMP = 1.3  # times white: a dimmer area is merely white, and does not ring
_RISING = 1.02  # from round to round
_OVERSHOOT = 1.15  # times white: what a plain deconvolution makes of the dimmest lamp
# White paper overshoots too. It covers more than this share of its crop, and stays below this many times white:
_PAPER_SHARE, _PAPER_OVERSHOOT = 0.3, 1.45


class Unclipped(NamedTuple):
    frame: Frame
    blur: Operator
    x: Tensor
    white: float
    replaced: Tensor  # 0 to 1: how far the blur of x takes the picture's place


def _overshoot(blur: Convolution, data: Tensor, clipped: Tensor, sigma: float) -> float:
    """The brightest clipped point after a plain deconvolution. A lamp's rim is steeper than the blur allows."""
    inverse = blur.response.conj() / (blur.gain + 100 * min(sigma, 0.02) ** 2 * laplacian(blur.grid, data))
    return float((filtered(data, inverse) * clipped).max())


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
    x = data = frame.extend(filled(values, mask))
    clipped, mask = frame.embed(clipped), frame.embed(mask)
    overshoot = _overshoot(Convolution(kernel, frame.grid), data, clipped, sigma) / white
    if overshoot < _OVERSHOOT:
        return None
    may_be_paper = overshoot < _PAPER_OVERSHOOT and float(frame.crop(clipped).mean()) > _PAPER_SHARE
    # A point whose whole blur is clipped is seen by no data; it can only be white or brighter.
    unseen = blur.adjoint(1 - clipped) < 0.05
    least, is_broad = torch.where(unseen, white, black), bool(unseen.any())
    rounds = min(max(*kernel.shape[1:], 6), 20)  # a longer blur takes longer to gather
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
                lit = dilated(clipped.amax(1, keepdim=True), [size // 2 for size in kernel.shape[1:]])
            trusted = mask * (1 - lit * (misfit.abs() > 3 * sigma))
        problem = LowerProblem(blur, data, trusted * (1 - free) / slope, TotalVariation(alpha, _NU))
        x = nonlinear_cg(problem, x, 0.0, _ITERATIONS).x.maximum(least)
        before, peak = peak, float((x * clipped).max())
        if peak < _LAMP * white and number <= 1 and may_be_paper:
            return None
        if is_broad and peak < min(_LAMP * white, _RISING * before):  # a bright sky, with no light left to gather
            break
    replaced = clipped.maximum(mask - trusted)
    faded = smoothed(dilated(replaced, (_FADE, _FADE)), variance=(_FADE / 2) ** 2).clamp(0, 1)
    return Unclipped(frame, blur, x, white, frame.crop(replaced.maximum(faded)))
