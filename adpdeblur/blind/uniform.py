"""Proposals of one kernel for the whole picture: presets from the spectrum, paths from edges, and light trails."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adpdeblur.blind.blur_map import BlurHistogram
from adpdeblur.blind.candidates import Candidate, Evidence, no_blur
from adpdeblur.blind.edges import Recipe, full_size_kernel, half_size_kernel
from adpdeblur.blind.free_form import MultiStart
from adpdeblur.blind.kernels import zoom_kernel
from adpdeblur.blind.light_streaks import find_light_streaks
from adpdeblur.blind.parametric import (
    CLEAR,
    KernelFit,
    Spectra,
    candidate_of,
    fit_families,
    fit_free_form,
    fit_guess,
    fit_no_blur,
    noise_of,
    penalised_misfit,
)
from adpdeblur.blind.rules import keep_simplest
from adpdeblur.blind.spectrum import Patches, choose_patches
from adpdeblur.kernels.description import length_of
from adpdeblur.mismatch.response import is_gamma_encoded
from adpdeblur.observation.noise import estimate_noise
from adpdeblur.observation.observation import Observation, Scale
from adpdeblur.observation.pyramid import downsample, estimate_oversampling
from adpdeblur.operators.blur import Uniform, downsample_kernel
from adpdeblur.operators.threads import map_in_threads
from adpdeblur.progress import Report

# --- Quick looks at the whole picture, ever less shrunk, for a blur that is too long for the search proper.

_SIDE = 250  # the shorter side at the first look
_LIMIT = 63  # a quarter of that, so a path of a sixth fits around a centroid that is off its middle
_STEP = 3  # from one look to the next: a blur that one just misses spans half of the next one's limit
_RESOLVED = 9  # px: a shorter blur shows its size, but not yet its shape
_AREA = 400**2


class CoarseEstimate(NamedTuple):
    found: KernelFit
    factor: int

    @property
    def length(self) -> float:
        """In the picture's own pixels."""
        return self.found.length * self.factor


def estimate_coarsely(observation: Observation, finest: int, max_size: int | None) -> CoarseEstimate | None:
    """The coarsest look that resolves a blur. `finest` is the factor at which the search proper would work."""
    factor = round(min(observation.box.shape) / _SIDE)
    while factor >= 1.5 * finest:
        small = downsample(observation, factor)
        limit = min(_LIMIT, min(small.box.shape) // 4) if max_size is None else min(2 * _LIMIT, max_size // factor)
        limit = (min(limit, min(small.box.shape) // 2) - 1) | 1
        if limit > 2 * _RESOLVED:
            best = _look(choose_patches(small, limit, _AREA), limit)
            if best and best.length >= _RESOLVED:
                return CoarseEstimate(best, factor)
        factor = round(factor / _STEP)
    return None


def _look(patches: Patches, limit: int) -> KernelFit | None:
    spectra = Spectra(patches, limit, resolution=64)
    if not spectra.shows_detail():
        return None
    found = [fit_no_blur(spectra)]
    found += fit_families(spectra, None)
    noise = noise_of(found)

    def grown(recipe: Recipe) -> KernelFit:
        kernel = full_size_kernel(patches, half_size_kernel(patches, recipe, noise), recipe, noise)
        return fit_free_form(kernel, spectra)

    found += map_in_threads(grown, [Recipe(2 * limit // 3 | 1, faint=0.03), Recipe(limit, 2.5, 0.03, tolerance=1)])
    return min(found, key=penalised_misfit)


# --- Proposals of one kernel for the whole picture: presets from the spectrum, paths from edges, and light trails.

_LEAST_PATCH = 32
_MAY_BE_MOTION = 0.15  # as a share of the blur that the local network reads
_KEPT = 4  # of the fits, for the judge to try
# In the pixels of the shrunk picture:
_USUAL_LIMIT = 81  # holds a shake of about 60 px, whose centroid is seldom in its middle
_LARGEST_LIMIT = 129
_SHORTEST, _LONG, _LONGEST = 8, 25, 70  # blurs that the search is good at; from the second on, a coarse look helps
_WIDE = 12  # a defocus that is wide enough to show its shape
_LEAST_SIDE = 380  # with fewer pixels, kernels are known less well


def most_downsampling(observation: Observation) -> int:
    """The most that the picture may be shrunk by."""
    return max(1, min(observation.box.shape) // _LEAST_SIDE)


class Proposed(NamedTuple):
    candidates: list[Candidate]  # no blur, then the others by their penalised misfit. Empty if there is no detail
    factor: int


@dataclass(frozen=True)
class UniformSearch:
    observation: Observation
    reading: BlurHistogram | None  # None for data that the local network does not know
    guess: np.ndarray | None
    max_size: int | None
    noise: float | None  # in working values
    report: Report

    @property
    def _may_be_motion(self) -> bool:
        return self.guess is not None or self.reading is None or self.reading.motion > _MAY_BE_MOTION

    def propose(self) -> Proposed:
        factor, lead = self._scale()
        small = downsample(self.observation, factor)
        guess = (
            self.guess
            if self.guess is None or factor == 1
            else downsample_kernel(torch.tensor(self.guess), factor).numpy()
        )
        limit = self._limit(small, factor, guess, lead)
        noise = None if self.noise is None else self.noise / math.sqrt(small.channels) / factor
        if not (found := self._fits(small, limit, guess, lead, noise)):
            return Proposed([], factor)
        none, best, in_light = found[0], min(found, key=penalised_misfit), []
        is_clear = math.log(none.misfit / best.misfit) > CLEAR
        trails = find_light_streaks(small, limit) if self._may_be_motion and not is_clear else None
        if trails and (judged := trails.compared(found, limit)):
            found, in_light = [], judged
        elif best.kind == "free-form" and not small.scale.linear and _shows_curve(small, best):
            # A curve makes edges lopsided, which a free-form kernel takes on.
            light = replace(small, scale=Scale.of(small.pixels, linear=True, seen=small.weights))
            in_light = self._fits(light, limit, guess, best.square if is_clear else lead, None)
        kept = _KEPT // 2 if found and in_light else _KEPT
        candidates = self._best(found, kept, factor, False) + self._best(in_light, kept, factor, True)
        return Proposed([no_blur(evidence=Evidence(none.misfit)), *candidates], factor)

    def _best(self, found: list[KernelFit], count: int, factor: int, in_light: bool) -> list[Candidate]:
        ranked = sorted(keep_simplest(found)[1:], key=penalised_misfit)
        # What the local network does not read is compared with a round blur.
        wanted = ("guess",) if self.reading else ("guess", "gaussian")
        kept = ranked[:count] + [each for each in ranked[count:] if each.kind in wanted]
        return [candidate_of(each, found[0], factor, self.guess, in_light) for each in kept]

    def _scale(self) -> tuple[int, Tensor | None]:
        """Shrinks as far as the detail allows, and further for a long blur. With the kernel that a coarse look gave."""
        length_read = self.reading.length() if self.reading else 0.0
        length = length_read if self.guess is None else length_of(self.guess)
        most = min(most_downsampling(self.observation), int(min(length, (self.max_size or math.inf) / 2) / _SHORTEST))
        longest = _LONG if self._may_be_motion else _WIDE
        finest = min(most, max(estimate_oversampling(self.observation), int(length / longest))) if most > 1 else 1
        is_beyond = self.reading is not None and self.reading.factor == 1 and self.reading.may_be_longer
        may_be_long = self.guess is None and self._may_be_motion and (length > _LONG * finest or is_beyond)
        coarse = estimate_coarsely(self.observation, finest, self.max_size) if may_be_long else None
        length = coarse.length if coarse else 0 if self.guess is None else length
        furthest = min(self.observation.box.shape) // (4 * _LEAST_PATCH)
        factor = max(finest, min(math.ceil(length / _LONGEST), furthest))
        if not coarse:
            return factor, None
        zoom, square = coarse.factor / factor, coarse.found.square
        return factor, zoom_kernel(square, zoom, math.ceil(len(square) * zoom) | 1)

    def _limit(self, small: Observation, factor: int, guess: np.ndarray | None, lead: Tensor | None) -> int:
        """The side of the largest kernel."""
        wanted = len(lead) + 10 if lead is not None else 0 if guess is None else 1.5 * length_of(guess)
        limit = max(_USUAL_LIMIT, round(wanted))
        if self.max_size:
            limit = min(self.max_size // factor, max(limit, _LARGEST_LIMIT))
        return max(3, (min(limit, min(small.box.shape) // (2 if self.max_size else 3)) - 1) | 1)

    def _fits(
        self, small: Observation, limit: int, guess: np.ndarray | None, lead: Tensor | None, noise: float | None
    ) -> list[KernelFit]:
        """With no blur first. Empty if the picture shows no detail."""
        patches = choose_patches(small, limit)
        spectra = Spectra(patches, limit)
        if patches.valid.sum() < _LEAST_PATCH**2 or not spectra.shows_detail():
            return []
        found = [fit_no_blur(spectra), *fit_families(spectra, guess)]
        if guess is not None:
            found += fit_guess(guess, spectra)
        noise = noise_of(found) if noise is None else noise
        return found + MultiStart(patches, spectra, found, lead, noise, self.report).winners()


def _shows_curve(observation: Observation, found: KernelFit) -> bool:
    blur = Uniform(found.square[None])
    return is_gamma_encoded(observation.with_noise(estimate_noise(observation, blur)), blur, fitted=True)
