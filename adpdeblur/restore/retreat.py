"""The deconvolution of measured data, which steps back from a PSF that the data contradict.

Each step raises the PSF to a higher power. That narrows its core and takes its haze, as a pinhole does to a widefield
PSF. No power narrows a slit's box, so a signal's kernel shrinks instead, as a Gaussian would. After the last step
comes the input itself.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from adpdeblur.blind.lines import measure_narrowest_lines
from adpdeblur.kernels.responses import measure_fwhm, rebin
from adpdeblur.mismatch.bandwidth import read_spectrum
from adpdeblur.observation.observation import Observation
from adpdeblur.operators.blur import Blur
from adpdeblur.progress import Report
from adpdeblur.restore.deconvolution import Restored, deconvolve, is_held_against_data
from adpdeblur.restore.model import ForwardModel
from adpdeblur.settings import Settings

_STEP = 1.5  # of the power. A Gaussian's width falls with its root
_MOST_STEPS = 8  # which leave a fifth of the width
_TOLERATED = 1.2  # as a power. Stars leave no room at all, and a PSF that is 9% too wide does them no harm
_MOST_SOLVES = 3
# Of the light, that the residual may hold. A real widefield stack leaves 3% under its theoretical PSF.
_MOST_UNEXPLAINED = 0.08


def deconvolve_within_data(model: ForwardModel, settings: Settings, report: Report) -> tuple[ForwardModel, Restored]:
    """The restoration, and the model that gave it. That is `model` itself for a photograph, and if it fits the data."""
    observation, blur = model.pyramid.full, model.refinement.blur
    if not is_held_against_data(observation, settings):
        return model, deconvolve(model, settings, report)

    # The spectrum shows a PSF to be too wide only from about 40% on, so two steps are added. Each retry takes two.
    needed = _count_steps_to_possible(observation, blur)
    for steps in range(needed and needed + 2, _MOST_STEPS + 1, 2)[:_MOST_SOLVES]:
        power = _STEP**steps
        narrower = _with_blur(model, _raise(blur, power, observation.axes), power**-0.5) if steps else model
        restored = deconvolve(narrower, settings, report)
        if restored.misses is None or restored.misses.unexplained_light <= _MOST_UNEXPLAINED:
            return narrower, restored
    return _with_blur(model, blur, 0.0), Restored(observation.pixels.copy())


def _count_steps_to_possible(observation: Observation, blur: Blur) -> int:
    """Until the frame's spectrum leaves a possible scene, or else `_MOST_STEPS`."""
    if observation.axes == 1:
        return _count_steps_to_lines(observation, blur)
    if not observation.photons:
        return 0
    spectrum = read_spectrum(observation.pixels, observation.weights, observation.photons, observation.saturation)
    for steps in range(_MOST_STEPS):
        kernel = _raise(blur, _TOLERATED * _STEP**steps, observation.axes).narrowest
        if spectrum is None or spectrum.allows(kernel.mean(0).cpu().numpy()):
            return steps
    return _MOST_STEPS


def _count_steps_to_lines(observation: Observation, blur: Blur) -> int:
    """Until the kernel is no wider than the narrowest lines of a signal, if it has any."""
    shape = measure_narrowest_lines(observation)
    if shape is None:
        return 0
    narrowest = np.quantile([line.widest for line in shape.used], 0.25)
    power = (measure_fwhm(blur.kernel.flatten().cpu().numpy()) / narrowest) ** 2 / _TOLERATED
    return min(math.ceil(math.log(max(power, 1), _STEP)), _MOST_STEPS)


def _raise(blur: Blur, power: float, axes: int) -> Blur:
    kernels = blur.parameter.clamp(min=0)
    kernels = _shrink(kernels, power**-0.5) if axes == 1 else kernels**power
    return blur.with_parameter(kernels / kernels.sum(tuple(range(-axes, 0)), keepdim=True))


def _shrink(kernels: Tensor, factor: float) -> Tensor:
    """One kernel (1, n) about the origin."""
    line = kernels.flatten().cpu().double().numpy()
    return torch.from_numpy(rebin(line, 1 / factor, len(line))).to(kernels).reshape(kernels.shape)


def _with_blur(model: ForwardModel, blur: Blur, width: float) -> ForwardModel:
    return replace(model, refinement=replace(model.refinement, blur=blur, picture=None), narrowed_to=width)
