"""What the trails propose, and what they say of the other candidates."""

from dataclasses import dataclass, replace

from torch import Tensor

from adpdeblur.estimate.observation import Observation
from adpdeblur.kernels import describe
from adpdeblur.operators.threads import all_of
from adpdeblur.psf import tidy
from adpdeblur.psf.patches import choose_patches
from adpdeblur.psf.proposals.families import Spectra
from adpdeblur.psf.proposals.fits import KernelFit, fixed, free_form, near
from adpdeblur.psf.proposals.polish import polished
from adpdeblur.psf.proposals.trails.fitting import explained, portrait_kernel
from adpdeblur.psf.proposals.trails.portraits import Portraits, find_portraits

_LEARNING_STEPS, _JUDGING_STEPS = 80, 35
# Misfits. Patterns and highlights are alike too, but one kernel does not explain seven eighths of them.
_PROMISING, _CONVINCING = -1.7, -2.05
# A candidate must explain the trails about as well as their own kernel, and the spectrum not much worse than no blur.
_EXPLAINS, _DENIED = 0.55, 1.15


@dataclass(frozen=True)
class Trails:
    portraits: Portraits
    kernel: Tensor
    misfit: float

    def _judged(self, candidate: KernelFit) -> KernelFit:
        misfit = explained(self.portraits, candidate.square, _JUDGING_STEPS, learn=False).misfit
        return replace(candidate, trail_misfit=misfit - self.misfit)

    def compared(self, others: list[KernelFit], limit: int) -> list[KernelFit] | None:
        """No blur and the guess, and the fits that explain them, their own included.

        None if the rest of the scene denies those: the shapes are then real.
        """
        patches = choose_patches(self.portraits.scene, limit)
        spectra = Spectra(patches, limit)
        others = [replace(each, misfit=fixed(each.kind, each.kernel, spectra).misfit) for each in others]
        own = [free_form(kernel, spectra) for kernel in (self.kernel, polished(self.kernel, patches, spectra))]
        if (described := describe(self.kernel.double().numpy()))["angle"] is not None:
            own.append(near("streak", described["extent"][0], described["angle"], spectra))
        judged = all_of(self._judged, others + own)
        if not any(each.trail_misfit < _EXPLAINS and each.misfit < _DENIED * others[0].misfit for each in judged):
            return None
        return [each for each in judged if each.trail_misfit < _EXPLAINS or each.kind in ("none", "guess")]


def find_trails(observation: Observation, limit: int) -> Trails | None:
    if (portraits := find_portraits(observation, limit)) is None:
        return None
    starts = all_of(lambda index: explained(portraits, portrait_kernel(portraits, index), _JUDGING_STEPS, True), (0, 1))
    best = min(starts, key=lambda start: start.misfit)
    if best.misfit < _PROMISING:
        best = explained(portraits, best.kernel, _LEARNING_STEPS, learn=True)
    if not best.misfit < _CONVINCING:
        return None
    return Trails(portraits, tidy.centred(tidy.pruned(best.kernel, faint=0.01, speck=0.02), limit), best.misfit)
