"""Proposals of one kernel for the whole picture: parametric ones, free-form ones, and that of light streaks.

The search runs on the picture downsampled as far as its detail and the blur's length allow.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adpdeblur.blind.blur_map import BlurHistogram
from adpdeblur.blind.candidates import Candidate, Evidence, no_blur
from adpdeblur.blind.edges import EdgeOptions, finish_kernel, grow_kernel
from adpdeblur.blind.fits import (
    BETTER,
    CLEAR,
    KernelFit,
    fit_free_form,
    fit_guess,
    fit_no_blur,
    make_candidate,
    noise_of,
    penalised_misfit,
)
from adpdeblur.blind.free_form import MultiStart
from adpdeblur.blind.kernels import zoom_kernel
from adpdeblur.blind.light_streaks import find_light_streaks
from adpdeblur.blind.parametric import fit_families, fit_near
from adpdeblur.blind.patches import Patches, choose_patches
from adpdeblur.blind.rules import keep_simplest
from adpdeblur.blind.spectrum import Spectra
from adpdeblur.kernels.description import describe, length_of
from adpdeblur.mismatch.response import is_gamma_encoded
from adpdeblur.observation.noise import estimate_noise
from adpdeblur.observation.observation import Observation, Scale
from adpdeblur.observation.pyramid import downsample, estimate_oversampling
from adpdeblur.operators.blur import Uniform, downsample_kernel
from adpdeblur.operators.threads import map_in_threads
from adpdeblur.progress import Report

_MAY_BE_MOTION = 0.15  # as a fraction of the blur in the blur map
_KEPT = 4  # of the fits, for the judge to try

# In the pixels of the downsampled picture:
_LEAST_PATCH = 32
_LEAST_SIDE = 380  # with fewer pixels, kernels are known less well
_USUAL_LIMIT = 81  # holds a shake of about 60 px, whose centroid is seldom in its middle
_LARGEST_LIMIT = 129
_SHORTEST, _LONGEST = 8, 70  # blurs that the search is good at
_LONG = 25  # from this length on, a coarse estimate helps
_WIDE = 12  # a defocus that is wide enough to show its shape

# Of the coarse estimates:
_COARSE_SIDE = 250  # the picture's shorter side at the coarsest level
_COARSE_LIMIT = 63  # a quarter of that, so a path of a sixth fits around a centroid that is off its middle
_COARSE_STEP = 3  # from one level to the next: a blur that one just misses spans half of the next one's limit
_COARSE_AREA = 400**2
_RESOLVED = 9  # px: a shorter blur shows its size, but not yet its shape


class CoarseEstimate(NamedTuple):
    found: KernelFit
    factor: int  # by which its picture was downsampled

    @property
    def length(self) -> float:
        """In the picture's own pixels."""
        return self.found.length * self.factor


def estimate_coarsely(observation: Observation, finest: int, max_size: int | None) -> CoarseEstimate | None:
    """Looks for a blur that is too long for the search proper, at the coarsest pyramid level that resolves one.

    `finest` is the factor at which the search proper would work. `max_size` bounds the kernel at full size.
    """
    factor = round(min(observation.box.shape) / _COARSE_SIDE)
    while factor >= 1.5 * finest:
        small = downsample(observation, factor)
        side = min(small.box.shape)
        limit = min(_COARSE_LIMIT, side // 4) if max_size is None else min(2 * _COARSE_LIMIT, max_size // factor)
        limit = (min(limit, side // 2) - 1) | 1
        if limit > 2 * _RESOLVED:
            best = _fit_quickly(choose_patches(small, limit, _COARSE_AREA), limit)
            if best and best.length >= _RESOLVED:
                return CoarseEstimate(best, factor)
        factor = round(factor / _COARSE_STEP)
    return None


def _fit_quickly(patches: Patches, limit: int) -> KernelFit | None:
    """The best of no blur, the parametric kernels and two unpolished free-form ones. None if there is no detail."""
    spectra = Spectra(patches, limit, resolution=64)
    if not spectra.shows_detail():
        return None
    found = [fit_no_blur(spectra), *fit_families(spectra, None)]
    noise = noise_of(found)

    def fit_edges(options: EdgeOptions) -> KernelFit:
        half_size = grow_kernel(patches, options, noise)
        return fit_free_form(finish_kernel(patches, half_size, options, noise), spectra)

    smaller = EdgeOptions(2 * limit // 3 | 1, faint=0.03)
    larger = EdgeOptions(limit, first_penalty=2.5, faint=0.03, tolerance=1)
    found += map_in_threads(fit_edges, [smaller, larger])
    return min(found, key=penalised_misfit)


def most_downsampling(observation: Observation) -> int:
    """The largest factor that leaves enough pixels for a good kernel."""
    return max(1, min(observation.box.shape) // _LEAST_SIDE)


class Proposed(NamedTuple):
    candidates: list[Candidate]  # no blur, then the others by their penalised misfit. Empty if there is no detail
    factor: int  # by which the picture was downsampled


@dataclass(frozen=True)
class UniformSearch:
    """One search, which `propose` carries out."""

    observation: Observation  # without what was never blurred
    unscreened: Observation  # for light streaks, which are as thin as scratches and are screened out with them
    histogram: BlurHistogram | None  # None for data that the blur-map network does not know
    guess: np.ndarray | None  # (h, w)
    max_size: int | None  # of a kernel
    noise: float | None  # σ in working values, if the user gave it
    report: Report
    is_plain: bool = False  # no free form, which could take a specimen's own shape, and no disk, that of round cells

    def propose(self) -> Proposed:
        factor, coarse = self._choose_factor()
        small = downsample(self.observation, factor)
        guess = self.guess
        if guess is not None and factor > 1:
            guess = downsample_kernel(torch.tensor(guess), factor).numpy()
        limit = self._choose_limit(small, factor, guess, coarse)
        noise = None if self.noise is None else self.noise / math.sqrt(small.channels) / factor
        in_values = self._fit_all(small, limit, guess, coarse, noise)
        if not in_values:
            return Proposed([], factor)
        none, best = in_values[0], min(in_values, key=penalised_misfit)
        is_clear = math.log(none.misfit / best.misfit) > CLEAR

        # So far the blur was taken to act on the file's values. Two things can show that it acted on light.
        is_sought = self._may_be_motion and not is_clear and not self.is_plain
        streaks = find_light_streaks(downsample(self.unscreened, factor), limit) if is_sought else None
        in_light = streaks.compare(small, in_values, limit) if streaks else []
        if in_light:
            in_values = []
        elif best.kind == "free-form" and _shows_tone_curve(small, best):
            # A curve makes edges lopsided, which a free-form kernel takes on.
            in_light = self._fit_all(_to_light(small), limit, guess, best.square if is_clear else coarse, None)
        elif not is_clear and self.histogram:
            in_light = _refit_streak_in_light(small, in_values, limit)

        candidates = [no_blur(evidence=Evidence(none.misfit))]
        of_light = self._keep_best(in_light, _KEPT // 2 if in_values else _KEPT, factor, in_light=True)
        candidates += self._keep_best(in_values, _KEPT - min(len(of_light), _KEPT // 2), factor, in_light=False)
        candidates += of_light
        return Proposed(candidates, factor)

    @property
    def _may_be_motion(self) -> bool:
        return self.guess is not None or self.histogram is None or self.histogram.motion > _MAY_BE_MOTION

    def _choose_factor(self) -> tuple[int, Tensor | None]:
        """By how much to downsample: as far as the detail allows, and further for a long blur.

        The second is the kernel (s, s) of a coarse estimate, if there is one, in the downsampled picture's pixels.
        """
        histogram = self.histogram
        length = histogram.length() if histogram else 0.0
        if self.guess is not None:
            length = length_of(self.guess)
        bounded = min(length, self.max_size / 2) if self.max_size else length
        most = min(most_downsampling(self.observation), int(bounded / _SHORTEST))
        finest = 1
        if most > 1:
            longest = _LONG if self._may_be_motion else _WIDE
            finest = min(most, max(estimate_oversampling(self.observation), int(length / longest)))

        def factor_for(length: float) -> int:
            furthest = min(self.observation.box.shape) // (4 * _LEAST_PATCH)
            return max(finest, min(math.ceil(length / _LONGEST), furthest))

        if self.guess is not None:
            return factor_for(length), None
        is_beyond_dictionary = histogram is not None and histogram.factor == 1 and histogram.may_be_longer
        may_be_long = self._may_be_motion and (length > _LONG * finest or is_beyond_dictionary)
        coarse = estimate_coarsely(self.observation, finest, self.max_size) if may_be_long else None
        if not coarse:
            return finest, None
        factor = factor_for(coarse.length)
        zoom, square = coarse.factor / factor, coarse.found.square
        return factor, zoom_kernel(square, zoom, math.ceil(len(square) * zoom) | 1)

    def _choose_limit(self, small: Observation, factor: int, guess: np.ndarray | None, coarse: Tensor | None) -> int:
        """The odd side of the largest kernel."""
        limit = _USUAL_LIMIT
        if coarse is not None:
            limit = max(limit, len(coarse) + 10)
        elif guess is not None:
            limit = max(limit, round(1.5 * length_of(guess)))
        side = min(small.box.shape)
        if self.max_size:
            limit = min(max(limit, _LARGEST_LIMIT), self.max_size // factor, side // 2)
        else:
            limit = min(limit, side // 3)
        return max(3, (limit - 1) | 1)

    def _fit_all(
        self, small: Observation, limit: int, guess: np.ndarray | None, coarse: Tensor | None, noise: float | None
    ) -> list[KernelFit]:
        """No blur, the parametric kernels, the guess and free-form kernels. Empty if the picture shows no detail."""
        patches = choose_patches(small, limit)
        spectra = Spectra(patches, limit)
        if patches.valid.sum() < _LEAST_PATCH**2 or not spectra.shows_detail():
            return []
        found = [fit_no_blur(spectra), *fit_families(spectra, guess)]
        if guess is not None:
            found += fit_guess(guess, spectra)
        if self.is_plain:
            return [each for each in found if each.kind != "disk"]
        noise = noise_of(found) if noise is None else noise
        return found + MultiStart(patches, spectra, found, coarse, noise, self.report).run()

    def _keep_best(self, found: list[KernelFit], count: int, factor: int, in_light: bool) -> list[Candidate]:
        """The first of `found` is no blur. A guess is always kept, and without a blur map so is the Gaussian."""
        ranked = sorted(keep_simplest(found)[1:], key=penalised_misfit)
        always = ("guess",) if self.histogram else ("guess", "gaussian")
        kept = ranked[:count] + [each for each in ranked[count:] if each.kind in always]
        return [make_candidate(each, found[0], factor, self.guess, in_light) for each in kept]


def _to_light(observation: Observation) -> Observation:
    return replace(observation, scale=Scale.of(observation.pixels, linear=True, seen=observation.weights))


def _refit_streak_in_light(observation: Observation, found: list[KernelFit], limit: int) -> list[KernelFit]:
    """No blur and the best streak, if that shows a curve. At high contrast the curve fills the streak's zeros."""
    streak = min((each for each in found if each.kind == "streak"), key=lambda each: each.misfit, default=None)
    if streak is None or streak.misfit >= BETTER * found[0].misfit or not _shows_tone_curve(observation, streak):
        return []
    spectra, described = Spectra(choose_patches(_to_light(observation), limit), limit), describe(streak.kernel)
    return [fit_no_blur(spectra), fit_near("streak", streak.length, described["angle"] or 0.0, spectra)]


def _shows_tone_curve(observation: Observation, found: KernelFit) -> bool:
    if observation.scale.linear:
        return False
    blur = Uniform(found.square[None])
    return is_gamma_encoded(observation.with_noise(estimate_noise(observation, blur)), blur, fitted=True)
