"""The order of the search: the scale to work at, patches, spectral fits, free-form kernels, the choice."""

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
from adpdeblur.kernels import describe
from adpdeblur.operators.blur import Uniform, shrunk_kernel
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.psf import candidates, tidy
from adpdeblur.psf.candidates import Candidate
from adpdeblur.psf.choice import Choice, choose, choose_by_trails
from adpdeblur.psf.estimate import Estimate
from adpdeblur.psf.families import Spectra, point
from adpdeblur.psf.free_form import STAGE, Race
from adpdeblur.psf.patches import choose_patches
from adpdeblur.psf.scouting import Sighting, scouted
from adpdeblur.psf.trails.evidence import find_trails
from adpdeblur.psf.varying.verdict import with_field
from adpdeblur.psf.verdict import unsearched, verdict

_SMALLEST_PICTURE = 32
# Confidences: from which the size of the first answer stands, and below which lamps may have misled it.
_SIZE_KNOWN, _MAY_BE_MISLED = 0.85, 0.6
_UNSURE = 0.3
_AS_SURE = 0.7  # of the first confidence; in light the noise is uneven, so every kernel fits less well
# In the pixels of the shrunk picture:
_USUAL_LIMIT = 81  # holds a shake of about 60 px, whose centroid is seldom in its middle
_LARGEST_LIMIT = 129
_LONGEST, _SHORTEST = 70, 4  # blurs that the search is good at
_SHORT = 33  # the first heat holds such a blur whole
_LEAST_SIDE = 380  # with fewer pixels, kernels are known less well


def find_blur(
    pixels: np.ndarray,
    guess: np.ndarray | None,
    *,
    mask: np.ndarray | None = None,
    max_size: int | None = None,
    noise: float | None = None,
    scale: Scale,
    vary: str = "none",
    report: Report = silent,
) -> Estimate:
    """The blur of an H×W×C picture.

    `guess` is a 2D kernel, `mask` is true at observed pixels, `max_size` bounds the side of the kernels tried, and
    `noise` is in the working values of `scale`.
    """
    if min(pixels.shape[:2]) < _SMALLEST_PICTURE:
        return unsearched(guess, "the picture is too small")
    report(Progress(STAGE))
    # The polish differentiates, which tensors made in inference mode would not allow.
    with torch.inference_mode(False), torch.no_grad():
        observation = Observation(pixels, scale, mask)
        search = _Search(observation, guess, max_size, noise, report)
        outcome, factor = search.decided(opening := search.first_opening()), opening.factor
        while factor > 1 and not (outcome and outcome.best.length >= _SHORTEST):
            factor = max(1, factor // 3)
            outcome = search.decided(search.opening(factor))
        if outcome and outcome.hints_at_blur and outcome.confidence < _UNSURE and _room(observation) >= 3 * factor:
            # A camera's grain can pass for detail, and keep the search at too fine a scale.
            coarser = search.decided(search.opening(3 * factor))
            if coarser and coarser.confidence > _UNSURE and coarser.best.length >= _SHORTEST:
                outcome, factor = coarser, 3 * factor
        if outcome is None:
            return unsearched(guess, "the picture has too little detail")
        finding = verdict(outcome, guess, factor)
        return (
            finding if vary == "none" else with_field(finding, observation, outcome, _room(observation), vary, report)
        )


def _room(observation: Observation) -> int:
    """The most that the picture may be shrunk by."""
    return min(observation.box.shape) // _LEAST_SIDE


class _Opening(NamedTuple):
    """The search at one scale, as far as the presets."""

    factor: int
    small: Observation
    guess: np.ndarray | None
    lead: Tensor | None
    limit: int
    race: Race | None


@dataclass(frozen=True)
class _Search:
    observation: Observation
    guess: np.ndarray | None
    max_size: int | None
    noise: float | None
    report: Report

    def first_opening(self) -> _Opening:
        """Shrunk as far as the picture's detail allows, and further if the blur would still be too long."""
        most, length = _room(self.observation), 0 if self.guess is None else describe(self.guess)["extent"][0]
        if self.max_size:
            most = min(most, self.max_size // (4 * _SHORTEST))
        if self.guess is not None:
            most = min(most, int(length / (2 * _SHORTEST)))
        finest = min(most, spare_factor(self.observation)) if most > 1 else 1

        def holding(length: float) -> int:
            furthest = min(self.observation.box.shape) // (4 * _SMALLEST_PICTURE)
            return max(finest, min(math.ceil(length / _LONGEST), furthest))

        opening = self.opening(holding(length))
        if self.guess is not None or (opening.race and opening.race.ends_early_within(_SHORT)):
            return opening
        sighting = scouted(self.observation, finest, self.max_size)
        return self.opening(holding(sighting.length), sighting) if sighting else opening

    def opening(self, factor: int, sighting: Sighting | None = None) -> _Opening:
        small, guess = shrunk(self.observation, factor), self.guess
        if guess is not None and factor > 1:
            guess = shrunk_kernel(torch.tensor(guess), factor).numpy()
        lead = None
        if sighting:
            zoom, square = sighting.factor / factor, sighting.candidate.square
            lead = tidy.enlarged(square, zoom, math.ceil(len(square) * zoom) | 1)
        wanted = len(lead) + 10 if lead is not None else 0 if guess is None else 1.5 * describe(guess)["extent"][0]
        limit = max(_USUAL_LIMIT, round(wanted))
        if self.max_size:
            limit = min(self.max_size // factor, max(limit, _LARGEST_LIMIT))
        limit = max(3, (min(limit, min(small.box.shape) // (2 if self.max_size else 3)) - 1) | 1)

        noise = None if self.noise is None else self.noise / math.sqrt(small.channels) / factor
        return _Opening(factor, small, guess, lead, limit, race_in(small, limit, guess, lead, noise, self.report))

    def decided(self, opening: _Opening) -> Choice | None:
        """None if the picture shows no detail."""
        _, small, guess, lead, limit, race = opening
        if race is None:
            return None
        choice = choose(race.entrants(), race.patches)
        trails = find_trails(small, limit) if choice.confidence < _MAY_BE_MISLED else None
        if trails and (judged := trails.contest(choice.candidates, limit)):
            return choose_by_trails(judged)
        if choice.best.kind == "free-form" and not small.scale.linear and _shows_bend(small, choice.best):
            # A curve makes edges lopsided, which a free-form kernel takes on.
            light = replace(small, scale=Scale.of(small.pixels, linear=True, seen=small.weights))
            lead = choice.best.square if choice.confidence > _SIZE_KNOWN else lead
            race = race_in(light, limit, guess, lead, None, self.report)
            again = race and choose(race.entrants(), race.patches)
            if again and again.confidence > _AS_SURE * choice.confidence:
                return again._replace(in_light=True)
        return choice


def race_in(
    observation: Observation,
    limit: int,
    guess: np.ndarray | None = None,
    lead: Tensor | None = None,
    noise: float | None = None,
    report: Report = silent,
) -> Race | None:
    """With no blur as its first candidate. None if the picture shows no detail."""
    patches = choose_patches(observation, limit)
    spectra = Spectra(patches, limit)
    if patches.valid.sum() < _SMALLEST_PICTURE**2 or not spectra.shows_detail():
        return None
    found = [candidates.fixed("none", point(), spectra, "identity"), *candidates.from_families(spectra, guess)]
    if guess is not None:
        found += candidates.from_guess(guess, spectra)
    noise = candidates.noise_of(found) if noise is None else noise
    return Race(patches, spectra, found, lead, noise, report)


def _shows_bend(observation: Observation, candidate: Candidate) -> bool:
    blur = Uniform(candidate.square[None])
    return is_gamma_encoded(observation.with_noise(estimate_noise(observation, blur)), blur, fitted=True)
