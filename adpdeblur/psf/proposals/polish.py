"""Improves every weight of a free-form kernel: its magnitudes by the power spectrum, its phase by sparsity."""

import torch
from torch import Tensor

from adpdeblur.psf import tidy
from adpdeblur.psf.lbfgs import minimise
from adpdeblur.psf.patches import Patches
from adpdeblur.psf.proposals.families import Spectra
from adpdeblur.psf.proposals.sparsity import Sparsity
from adpdeblur.psf.whittle import SCENE_TERMS, STIFFNESS, USUAL, deviance

_SCENE_SOFTNESS = 0.65  # σ of the lens's and the scene's own softness, which the kernel should not take on
_PHASE, _COMPACT, _SMOOTH = 6.0, 0.006, 0.02  # the weights of the loss's terms, beside Whittle's misfit
_EVALUATIONS = 20


def polished(kernel: Tensor, patches: Patches, spectra: Spectra) -> Tensor:
    size = min(tidy.width(kernel) + 6, spectra.limit)
    kernel = tidy.framed(kernel, size)
    whittle = spectra.for_width(max(0.85 * size, 20))
    data, terms = whittle.periodogram, whittle.terms
    fit = whittle.fit(kernel.numpy, softest=_SCENE_SOFTNESS)
    sparsity = Sparsity(patches, kernel, fit.levels)
    # The whitening is held fixed. Otherwise a wider kernel could make u sparser by merely sharpening it.
    whitened = sparsity.whitened(kernel, fit.levels)
    scene_unit = terms.scene_unit * data.gaussian_gain(_SCENE_SOFTNESS)
    scene_unit, scene_terms, noise_unit, noise_terms, observed, weights, first_levels, usual, stiffness = (
        torch.from_numpy(array).float()
        for array in (
            scene_unit,
            terms.scene,
            terms.laplacian,
            terms.noise,
            data.power,
            data.weights,
            fit.levels,
            USUAL,
            STIFFNESS,
        )
    )

    def kernel_at(point: Tensor) -> Tensor:
        # Squares keep the weights non-negative, and let faint ones change slowly.
        squares = point[len(usual) :].view(size, size).square()
        return squares / squares.sum()

    def loss(point: Tensor) -> Tensor:
        trial, levels = kernel_at(point), first_levels + 2 * point[: len(usual)]
        total = data.gain(trial) * scene_unit * (scene_terms @ levels[:SCENE_TERMS]).exp()
        total = total + noise_unit * (noise_terms @ levels[SCENE_TERMS:]).exp()
        misfit = weights @ deviance(observed / total, torch.log) + stiffness @ (levels - usual) ** 2 / 2
        haze = (tidy.smoothed(trial, 0.2) + 1e-5).sqrt().sum()
        grain = (trial - tidy.smoothed(trial)).square().sum() / kernel.square().sum()
        return misfit + _PHASE * sparsity(whitened, trial) + _COMPACT * haze + _SMOOTH * grain

    # A weight of zero would stay zero, so the start is spread a little.
    spread = torch.lerp(kernel, tidy.smoothed(tidy.smoothed(kernel)), 0.2)
    start = torch.cat([torch.zeros_like(usual), spread.sqrt().flatten()])
    best = kernel_at(minimise(loss, start, _EVALUATIONS, first_step=0.05))
    return tidy.pruned(tidy.thinned(best), faint=0.005, speck=0.005)
