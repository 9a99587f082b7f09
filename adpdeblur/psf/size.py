"""Whether a given kernel has the size of the picture's blur. One that is too large makes stripes and rings."""

import math
from typing import NamedTuple

import numpy as np
import torch

from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.shrinking import shrunk
from adpdeblur.kernels.description import length_of
from adpdeblur.kernels.resampling import resampled
from adpdeblur.operators.blur import shrunk_kernel
from adpdeblur.psf.patches import choose_patches
from adpdeblur.psf.proposals.families import Spectra, point
from adpdeblur.psf.proposals.fits import SCENE_SOFTEST

_FACTORS, _SMALL_START = np.geomspace(0.38, 1.6, 32), 0.7
_AREA = 320**2
_LEAST_LENGTH, _LEAST_PICTURE = 4, 96
_MUST_SHOW = 12
_ENOUGH = 24  # px: a blur many times as long is measured in a shrunk picture


class Size(NamedTuple):
    factor: float = 1.0
    evidence: float = 0.0  # the fall in log(misfit) from that of the given size
    support: float = math.inf  # the same from no blur to the given kernel, if that is so long that it must show


def fitted_size(observation: Observation, kernel: np.ndarray) -> Size:
    """By Whittle's likelihood. Every size may add softness, so a larger one wins only by the places of its zeros."""
    length, side = length_of(kernel), min(observation.box.shape)
    if length < _LEAST_LENGTH or side < max(_LEAST_PICTURE, 3 * length):
        return Size()
    if (factor := int(length / _ENOUGH)) > 1:
        return fitted_size(shrunk(observation, factor), shrunk_kernel(torch.from_numpy(kernel), factor).numpy())
    limit = round(1.6 * length)
    spectra = Spectra(choose_patches(observation, limit, _AREA), limit, resolution=32)
    if not spectra.shows_detail():
        return Size()
    whittle, softest = spectra.finest, max(0.8, length / 8)

    def draw(size: float) -> np.ndarray:
        return resampled(kernel, size / length)

    def fitted(size: float) -> tuple[float, float]:
        fit = whittle.fit(draw, (size,), softness=given.softness, softest=softest, largest=limit, steps=8)
        return spectra.misfit(draw(*fit.shape), fit), fit.shape[0]

    given = whittle.fit(kernel.copy, softest=softest, steps=8)
    # Zeros make many local minima, which the ripple tells apart. A smooth kernel has none, and a small start serves.
    ripples = np.array([whittle.ripple(draw(factor * length), given) for factor in _FACTORS])
    dips = 1 + np.flatnonzero((ripples[1:-1] < ripples[:-2]) & (ripples[1:-1] < ripples[2:]))
    starts = [*_FACTORS[dips[ripples[dips].argsort()[:2]]], _SMALL_START]
    misfit, size = min(fitted(factor * length) for factor in starts)
    own = spectra.misfit(kernel, given)
    if length < _MUST_SHOW:
        return Size(size / length, math.log(own / misfit))
    sharp = spectra.misfit(point(), whittle.fit(point, softest=SCENE_SOFTEST, steps=8))
    return Size(size / length, math.log(own / misfit), math.log(sharp / own))
