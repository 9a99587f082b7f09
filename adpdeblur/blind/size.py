"""Whether a given kernel has the size of the picture's blur. One that is too large makes stripes and rings."""

import math
from typing import NamedTuple

import numpy as np
import torch

from adpdeblur.blind.candidates import Candidate, Estimate, KernelError
from adpdeblur.blind.fits import SCENE_SOFTEST, point
from adpdeblur.blind.patches import choose_patches
from adpdeblur.blind.spectrum import Spectra
from adpdeblur.kernels import describe
from adpdeblur.kernels.description import length_of
from adpdeblur.kernels.resampling import resample_kernel
from adpdeblur.observation.layout import kernel_array
from adpdeblur.observation.observation import Observation
from adpdeblur.observation.pyramid import downsample
from adpdeblur.operators.blur import Uniform, downsample_kernel

_FACTORS = np.geomspace(0.38, 1.6, 32)  # on the size, which are scanned for starts
_SMALL_START = 0.7
_AREA = 320**2
_LEAST_LENGTH, _LEAST_PICTURE = 4, 96  # px
_MUST_SHOW = 12  # px: a blur this long cannot hide in the spectrum
_ENOUGH = 24  # px: a blur many times as long is measured in a downsampled picture
_CONTRADICTED = 0.3  # the evidence for another size
_LEAST_RESIZING = 0.08  # MAID makes a smaller change by itself
_UNSUPPORTED = 0.06  # the support for the given kernel
_MORE_NOISE = 2.0  # the factor on σ without that


class Size(NamedTuple):
    factor: float = 1.0  # on the given size
    evidence: float = 0.0  # log(the given size's misfit / this one's)
    support: float = math.inf  # log(no blur's misfit / the given kernel's), if that is so long that it must show


def fit_size(observation: Observation, kernel: np.ndarray) -> Size:
    """The size at which a kernel (h, w) has the greatest Whittle likelihood.

    Every size may add softness, so a larger one wins only by the places of its zeros.
    """
    length, side = length_of(kernel), min(observation.box.shape)
    if length < _LEAST_LENGTH or side < max(_LEAST_PICTURE, 3 * length):
        return Size()
    factor = int(length / _ENOUGH)
    if factor > 1:
        return fit_size(downsample(observation, factor), downsample_kernel(torch.from_numpy(kernel), factor).numpy())
    limit = round(1.6 * length)
    spectra = Spectra(choose_patches(observation, limit, _AREA), limit, resolution=32)
    if not spectra.shows_detail():
        return Size()
    whittle, softest = spectra.finest, max(0.8, length / 8)
    given = whittle.fit(kernel.copy, softest=softest, steps=8)

    def draw(size: float) -> np.ndarray:
        return resample_kernel(kernel, size / length)

    def fit_from(size: float) -> tuple[float, float]:
        fit = whittle.fit(draw, (size,), softness=given.softness, softest=softest, largest=limit, steps=8)
        return spectra.misfit(draw(*fit.shape), fit), fit.shape[0]

    # Zeros make many local minima, which the ripple tells apart. A smooth kernel has none, and a small start serves.
    ripples = np.array([whittle.ripple(draw(factor * length), given) for factor in _FACTORS])
    dips = 1 + np.flatnonzero((ripples[1:-1] < ripples[:-2]) & (ripples[1:-1] < ripples[2:]))
    starts = [*_FACTORS[dips[ripples[dips].argsort()[:2]]], _SMALL_START]
    misfit, size = min(fit_from(factor * length) for factor in starts)
    own = spectra.misfit(kernel, given)
    if length < _MUST_SHOW:
        return Size(size / length, math.log(own / misfit))
    sharp = spectra.misfit(point(), whittle.fit(point, softest=SCENE_SOFTEST, steps=8))
    return Size(size / length, math.log(own / misfit), math.log(sharp / own))


def check_size(observation: Observation, given: Uniform, keep: bool) -> Estimate:
    """The given kernel, at another size if the picture contradicts its own. With `keep` it is only distrusted."""
    factor, evidence, support = fit_size(observation, given.kernel.mean(0).numpy())
    if evidence < _CONTRADICTED or abs(factor - 1) < _LEAST_RESIZING:
        if support > _UNSUPPORTED:
            return Estimate([Candidate(given)])
        warning = "the picture hardly shows this blur, so it is restored with caution; leave out --kernel to search"
        return Estimate([Candidate(given, error=KernelError(_MORE_NOISE, mismatch=1.0))], warnings=[warning])
    resized = torch.from_numpy(resample_kernel(given.kernel.numpy(), factor))
    fact = f"the picture's blur is {factor:.0%} of the kernel's size, {describe(kernel_array(resized))['phrase']}"
    if keep:
        advice = "this method keeps the kernel, so give one of that size or use the method maid"
        error = KernelError(mismatch=1.0 if factor < 1 else 0.0, contradicted=True)
        return Estimate([Candidate(given, error=error)], warnings=[f"{fact}; {advice}"])
    warning = f"{fact}, so the kernel was resized; --method fixed keeps it"
    return Estimate([Candidate(Uniform(resized))], warnings=[warning], resized_by=factor)
