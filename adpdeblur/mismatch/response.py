"""Whether the values are gamma-encoded, so that the blur acted on light and not on them.

A blur of light leaves some frequencies empty in the light. The camera's curve then fills them again, in a way that a
rough restoration predicts. So what that restoration misses there is regressed on the prediction.

The solve stays on the file's values, where the noise is about even. The curve enters as a correction of the data, made
from a first restoration, so the lower level stays linear.
"""

import numpy as np
import torch
from torch.nn import functional

from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, fill_holes, subsample
from adpdeblur.observation.saturation import find_clipped_areas
from adpdeblur.observation.windows import choose_textured_windows
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.colour import SRGB, ToneCurve
from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.filters import dilate
from adpdeblur.operators.fourier import apply_filter, laplacian
from adpdeblur.regularisers.tv import TotalVariation
from adpdeblur.solvers.conjugate_gradients import nonlinear_cg
from adpdeblur.solvers.lower import LowerProblem

_SIDE = 256
_WEIGHT, _NU, _LEAST_NOISE, _ITERATIONS = 7.0, 0.01, 0.007, 20  # of the rough restoration: α / σ², ν and σ
_EMPTY = 0.003  # |A|² / |D|² below which a frequency counts as emptied
_CELL = 16  # side of the cells that count as independent
# The slope would be 1 under sRGB's curve, but the restoration explains most of the bend away and JPEG drops more.
_ENCODED = 0.13
_TOO_NOISY = 0.045  # the restoration then holds blobs of noise, which predict themselves
_NIGHT, _CLIPPED = 0.25, 2e-4  # the median value in the file, and the share that is white
_BEYOND_ANY_CURVE = 1.5  # faint contrast predicts so little that other errors rule
_ENCODED_IF_WHITE = 0.4  # cameras seldom leave white noise, while a wrong kernel can feign a slope


def _regress_on_curve(observation: Observation, model: Blur) -> tuple[float, float]:
    """The slope of the regression, and its standard error."""
    size = model.kernel.shape[1:]
    side = min(max(_SIDE, 5 * max(size)), 2 * _SIDE)
    [box] = choose_textured_windows(observation, (side, side), 1)
    values, weights = observation.crops([box])
    weights = weights.sign() * (1 - dilate(find_clipped_areas(observation, box).amax(0), (3, 3)))
    frame = Frame.around(box.shape, size)
    blur, seen = model.grey().to(values).operator(frame, [box.start]), frame.embed(weights)
    assert blur.gain is not None
    data = frame.extend(fill_holes(values.clamp(-10, 10).mean(1, keepdim=True), weights))
    prior = TotalVariation(_WEIGHT * max(observation.noise.sigma, _LEAST_NOISE) ** 2, _NU, 1 / 20)
    x = nonlinear_cg(LowerProblem(blur, data, seen, prior), data, 0.0, _ITERATIONS).x

    curve, counted = ToneCurve(SRGB, observation.scale.span, observation.scale.offset), 1 - dilate(1 - seen, (2, 2))
    inside = x.clamp(-curve.offset / curve.span, (1 - curve.offset) / curve.span)
    steepness = laplacian(frame.grid, x)
    emptied = (_EMPTY * steepness / (blur.gain + _EMPTY * steepness + 1e-9)).square() * torch.exp(-steepness / 2)
    missed, predicted = (
        counted * apply_filter(counted * part, emptied)
        for part in (data - blur(x), curve.values(blur(curve.light(inside))) - blur(inside))
    )
    both, own, errors = functional.avg_pool2d(
        torch.cat([missed * predicted, predicted.square(), missed.square()]), _CELL, ceil_mode=True
    )
    say = 1 / (errors + errors.mean() / 2 + own / 2 + 1e-12)  # so that a few strong edges do not decide
    total = float((say * own).sum()) + 1e-3
    slope = float((say * both).sum()) / total
    return slope, float((say * (both - slope * own)).norm()) / total


def _has_lights_at_night(observation: Observation) -> bool:
    """Their trails would hold the evidence, but are clipped. They tell anyway: only light is brighter than white."""
    scale, sample = observation.scale, subsample(observation.pixels)
    level = scale.span * np.median(np.nan_to_num(scale.to_unit(sample)).max(-1)) + scale.offset
    return bool(
        level < _NIGHT
        and Observation(sample, observation.scale).clipped(Box.of(sample.shape[:2])).all(0).mean() > _CLIPPED
    )


def is_gamma_encoded(
    observation: Observation, blur: Blur, *, fitted: bool, eight_bits: bool = False, from_camera: bool = False
) -> bool:
    """`fitted` says that the kernel was found in this picture. Only 8-bit files are sure to be dark by night alone."""
    processed = observation.noise.processed
    if processed and eight_bits and (from_camera or _has_lights_at_night(observation)):
        return True
    if observation.noise.sigma > _TOO_NOISY:
        return False
    slope, error = _regress_on_curve(observation, blur)
    return (_ENCODED if processed or fitted else _ENCODED_IF_WHITE) < slope - 2 * error < _BEYOND_ANY_CURVE
