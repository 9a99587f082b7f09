"""Fits the few numbers of a field to all windows at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.psf.lbfgs import minimise
from adpdeblur.psf.proposals.families import RIPPLE_WEIGHT
from adpdeblur.psf.proposals.varying.survey import WindowSpectra


def typical(misfits: Tensor) -> float:
    """The geometric mean, so that a few windows full of bricks or print do not decide."""
    return float(misfits.log().mean().exp())


class Fitted(NamedTuple):
    numbers: Tensor
    shared: Tensor
    scenes: Tensor
    misfits: Tensor  # of each window, with the weight on ripples that kernels are compared by

    @property
    def misfit(self) -> float:
        return typical(self.misfits)


def misfits_of(spectra: WindowSpectra, responses: Tensor) -> Tensor:
    """(responses, windows): every window tries every one."""
    gains, shared = spectra.gains(responses)[:, None], spectra.first_shared
    scenes = spectra.scenes(gains, shared, steps=3)
    return spectra.misfits(gains, scenes, shared) + RIPPLE_WEIGHT * spectra.ripples(gains, scenes, shared)


def fitted(
    spectra: WindowSpectra,
    gains: Callable[[Tensor], Tensor],
    start: Tensor,
    shared: Tensor,
    evaluations: int,
    price: Callable[[Tensor], Tensor | float] = lambda numbers: 0.0,
) -> Fitted:
    """Each window's scene is fitted anew at every trial, so the descent sees only the field and the noise."""
    scenes, least, count = spectra.scenes(gains(start), shared), math.inf, len(shared)

    def loss(point: Tensor) -> Tensor:
        nonlocal scenes, least
        trial = gains(point[count:])
        with torch.no_grad():
            refitted = spectra.scenes(trial, point[:count], scenes, steps=1)
        total = spectra.misfits(trial, refitted, point[:count]).mean() + price(point[count:])
        if total.item() < least:  # the scenes of a wild trial would be a poor start
            scenes, least = refitted, total.item()
        return total

    shared, numbers = minimise(loss, torch.cat([shared, start]), evaluations, first_step=0.2).split([count, len(start)])
    best = gains(numbers)
    scenes = spectra.scenes(best, shared, scenes, steps=2)
    return Fitted(
        numbers,
        shared,
        scenes,
        spectra.misfits(best, scenes, shared) + RIPPLE_WEIGHT * spectra.ripples(best, scenes, shared),
    )
