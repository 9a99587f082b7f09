"""All that a run measured. With it, a later run needs no search and no learning."""

import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from adpdeblur.errors import InputError
from adpdeblur.estimate.levels import Scale
from adpdeblur.estimate.observation import Noise, Observation
from adpdeblur.estimate.photons import Photons
from adpdeblur.operators.blur import Place
from adpdeblur.psf.estimate import Candidate, Estimate

Levels = tuple[float, float]  # a scale's offset and span


def levels_of(scale: Scale) -> Levels:
    return scale.offset, scale.span


def at_levels(observation: Observation, levels: Levels) -> Observation:
    return replace(observation, scale=replace(observation.scale, offset=levels[0], span=levels[1]))


@dataclass(frozen=True)
class Model:
    """The forward model under one candidate."""

    levels: Levels
    factor: int  # by which the picture is shrunk to restore it
    full_noise: Noise
    noise: Noise  # at that size, as the learned parameter is
    learned: Tensor
    gamma: float = 1.0


class Source(NamedTuple):
    """The whole page or volume that a run was made from."""

    checksum: int  # CRC-32 of its samples
    shape: tuple[int, ...]  # the first two axes
    orientation: int = 1  # the EXIF orientation that made it upright

    @classmethod
    def of(cls, pixels: np.ndarray, orientation: int = 1) -> "Source":
        return cls(zlib.crc32(np.ascontiguousarray(pixels).data), pixels.shape[:2], orientation)


@dataclass(frozen=True)
class Findings:
    estimate: Estimate
    models: list[Model | None]  # of the chosen candidates. What is None is still to be measured
    levels: Levels
    photons: Photons | None  # in the file's numbers
    source: Source | None = None  # None in the metrics of release 0.3
    offset: tuple[int, ...] = ()  # by which the given kernel lay off its origin, in whole pixels

    def seen_from(self, origin: Place) -> "Findings":
        """For a crop that starts there."""

        def moved(each: Candidate) -> Candidate:
            return replace(each, blur=each.blur.seen_from(origin), field=each.field and each.field.seen_from(*origin))

        estimate = self.estimate
        new = {each: moved(each) for each in (*estimate.candidates, *estimate.chosen)}
        chosen, candidates = ([new[each] for each in part] for part in (estimate.chosen, estimate.candidates))
        return replace(self, estimate=replace(estimate, chosen=chosen, candidates=candidates))

    def choosing(self, number: int | None) -> "Findings":
        """With that candidate, from 1, in place of the chosen ones."""
        if number is None:
            return self
        candidates = self.estimate.candidates or self.estimate.chosen
        if not 1 <= number <= len(candidates):
            raise InputError(
                f"--candidate is {number}, and that run has {len(candidates)}: give 1 to {len(candidates)}."
            )
        model = dict(zip(self.estimate.chosen, self.models, strict=True)).get(wanted := candidates[number - 1])
        return replace(self, estimate=replace(self.estimate, chosen=[wanted]), models=[model])
