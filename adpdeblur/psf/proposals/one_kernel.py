"""Proposals of one kernel for the whole picture: presets from the spectrum, paths from edges, and light trails."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adpdeblur.estimate.bandwidth import spare_factor
from adpdeblur.estimate.curve import is_gamma_encoded
from adpdeblur.estimate.levels import Scale
from adpdeblur.estimate.noise import estimate_noise
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.shrinking import shrunk
from adpdeblur.kernels.description import length_of
from adpdeblur.operators.blur import Uniform, shrunk_kernel
from adpdeblur.progress import Report
from adpdeblur.psf import tidy
from adpdeblur.psf.estimate import Candidate, Evidence, no_blur
from adpdeblur.psf.patches import choose_patches
from adpdeblur.psf.proposals import fits
from adpdeblur.psf.proposals.families import Spectra
from adpdeblur.psf.proposals.fits import CLEAR, KernelFit
from adpdeblur.psf.proposals.free_form import Race
from adpdeblur.psf.proposals.full_size import candidate_of
from adpdeblur.psf.proposals.scouting import scouted
from adpdeblur.psf.proposals.trails.evidence import find_trails
from adpdeblur.psf.reading import Reading

_LEAST_PATCH = 32
_MAY_BE_MOTION = 0.15  # as a share of the blur that the local network reads
_KEPT = 4  # of the fits, for the judge to try
# In the pixels of the shrunk picture:
_USUAL_LIMIT = 81  # holds a shake of about 60 px, whose centroid is seldom in its middle
_LARGEST_LIMIT = 129
_SHORTEST, _LONG, _LONGEST = 8, 25, 70  # blurs that the search is good at; from the second on, a coarse look helps
_WIDE = 12  # a defocus that is wide enough to show its shape
_LEAST_SIDE = 380  # with fewer pixels, kernels are known less well


def room(observation: Observation) -> int:
    """The most that the picture may be shrunk by."""
    return max(1, min(observation.box.shape) // _LEAST_SIDE)


class Proposed(NamedTuple):
    candidates: list[Candidate]  # no blur, then the others by their penalised misfit. Empty if there is no detail
    factor: int


@dataclass(frozen=True)
class OneKernel:
    observation: Observation
    reading: Reading | None  # None for data that the local network does not know
    guess: np.ndarray | None
    max_size: int | None
    noise: float | None  # in working values
    report: Report

    @property
    def _may_be_motion(self) -> bool:
        return self.guess is not None or self.reading is None or self.reading.motion > _MAY_BE_MOTION

    def proposed(self) -> Proposed:
        factor, lead = self._scale()
        small = shrunk(self.observation, factor)
        guess = (
            self.guess if self.guess is None or factor == 1 else shrunk_kernel(torch.tensor(self.guess), factor).numpy()
        )
        limit = self._limit(small, factor, guess, lead)
        noise = None if self.noise is None else self.noise / math.sqrt(small.channels) / factor
        if not (found := self._fits(small, limit, guess, lead, noise)):
            return Proposed([], factor)
        none, best, in_light = found[0], min(found, key=fits.penalised), []
        is_clear = math.log(none.misfit / best.misfit) > CLEAR
        trails = find_trails(small, limit) if self._may_be_motion and not is_clear else None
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
        ranked = sorted(fits.plainest(found)[1:], key=fits.penalised)
        # What the local network does not read is compared with a round blur.
        wanted = ("guess",) if self.reading else ("guess", "gaussian")
        kept = ranked[:count] + [each for each in ranked[count:] if each.kind in wanted]
        return [candidate_of(each, found[0], factor, self.guess, in_light) for each in kept]

    def _scale(self) -> tuple[int, Tensor | None]:
        """Shrinks as far as the detail allows, and further for a long blur. With the kernel that a coarse look gave."""
        length_read = self.reading.length() if self.reading else 0.0
        length = length_read if self.guess is None else length_of(self.guess)
        most = min(room(self.observation), int(min(length, (self.max_size or math.inf) / 2) / _SHORTEST))
        longest = _LONG if self._may_be_motion else _WIDE
        finest = min(most, max(spare_factor(self.observation), int(length / longest))) if most > 1 else 1
        is_beyond = self.reading is not None and self.reading.factor == 1 and self.reading.may_be_longer
        may_be_long = self.guess is None and self._may_be_motion and (length > _LONG * finest or is_beyond)
        coarse = scouted(self.observation, finest, self.max_size) if may_be_long else None
        length = coarse.length if coarse else 0 if self.guess is None else length
        furthest = min(self.observation.box.shape) // (4 * _LEAST_PATCH)
        factor = max(finest, min(math.ceil(length / _LONGEST), furthest))
        if not coarse:
            return factor, None
        zoom, square = coarse.factor / factor, coarse.found.square
        return factor, tidy.enlarged(square, zoom, math.ceil(len(square) * zoom) | 1)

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
        found = [fits.without_blur(spectra), *fits.from_families(spectra, guess)]
        if guess is not None:
            found += fits.from_guess(guess, spectra)
        noise = fits.noise_of(found) if noise is None else noise
        return found + Race(patches, spectra, found, lead, noise, self.report).winners()


def _shows_curve(observation: Observation, found: KernelFit) -> bool:
    blur = Uniform(found.square[None])
    return is_gamma_encoded(observation.with_noise(estimate_noise(observation, blur)), blur, fitted=True)
