"""The restoration under one candidate: complete and adapt its model, or take an earlier run's; then solve."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from adpdeblur.bilevel.outcome import History, Stop
from adpdeblur.estimate.levels import thinned
from adpdeblur.estimate.observation import Observation
from adpdeblur.operators.blur import Blur
from adpdeblur.progress import Progress, Report
from adpdeblur.psf.estimate import Candidate
from adpdeblur.restore.fields import faded_to_sharp
from adpdeblur.restore.hardware import float64_device
from adpdeblur.restore.learning.adapting import adapt
from adpdeblur.restore.learning.matrix import as_matrix
from adpdeblur.restore.learning.plan import Learned, Learning
from adpdeblur.restore.model import Model, levels_of
from adpdeblur.restore.modelling import Modelling, modelled, remodelled
from adpdeblur.restore.priors.base import Prior
from adpdeblur.restore.reduction import Reduction, at_full_size
from adpdeblur.restore.tiling.blocks import restore_blocks
from adpdeblur.restore.tiling.finishing import Restored, finished
from adpdeblur.restore.tiling.segments import restore_segments
from adpdeblur.restore.tiling.solving import Solving, restore_tiles

_SOLVES = {1: restore_segments, 2: restore_tiles, 3: restore_blocks}  # by the number of axes of space


@dataclass(frozen=True)
class Steps:
    modelling: Modelling
    prior: Prior
    learning: Learning
    solving: Solving
    device: torch.device
    matrix: tuple[tuple[int, ...], str] | None = None  # the input's shape and the preset, if a whole matrix is learned


@dataclass(frozen=True)
class Problem:
    """All that the solve needs. The blurs are those of `reduction.small`."""

    candidate: Candidate
    reduction: Reduction
    prior: Prior
    first: Blur
    learned: Learned
    history: History

    @property
    def model(self) -> Model:
        full, small = self.reduction.full, self.reduction.small
        told = full.noise, small.noise, self.learned.blur.parameter, float(small.curve.gamma)
        return Model(levels_of(full.scale), self.reduction.factor, *told)

    @property
    def holds(self) -> bool:
        """Whether nothing in the noise speaks against an exact model."""
        noise = self.reduction.small.noise
        return not (self.first.is_rough or noise.processed or noise.mismatch)

    @property
    def given(self) -> Tensor:
        """At the picture's own size, as `blur` is."""
        return at_full_size(self.candidate.blur, self.first, self.reduction.factor).reported

    @property
    def blur(self) -> Blur:
        return at_full_size(self.candidate.blur, self.learned.blur, self.reduction.factor)

    def on(self, observation: Observation, steps: Steps) -> "Problem":
        """For all of the picture, if it was measured in a part."""
        own = taken(observation, self.candidate, self.model, steps)
        return replace(own, learned=self.learned._replace(picture=None), history=self.history)


def _first(candidate: Candidate, reduction: Reduction, steps: Steps) -> tuple[Prior, Blur]:
    first = candidate.blur.shrunk(reduction.factor).to(float64_device(steps.device))
    return steps.prior.fitted(reduction.small, first), as_matrix(first, *steps.matrix) if steps.matrix else first


def adapted(observation: Observation, candidate: Candidate, steps: Steps, report: Report) -> Problem:
    report(Progress("estimating the noise"))
    reduction = modelled(observation, candidate, steps.modelling)
    (prior, first), history = _first(candidate, reduction, steps), History(report)
    if candidate.kind == "none":
        return Problem(candidate, reduction, prior, first, Learned(first, Stop.FIXED, False, None), history)
    small, learned = adapt(reduction.small, first, prior, steps.learning.allowing_for(candidate.error), history)
    reduction = replace(reduction, small=small, full=small if reduction.factor == 1 else reduction.full)
    return Problem(candidate, reduction, prior, first, learned, history)


def taken(observation: Observation, candidate: Candidate, model: Model, steps: Steps) -> Problem:
    reduction = remodelled(observation, model, steps.modelling)
    prior, first = _first(candidate, reduction, steps)
    learned = Learned(first.with_parameter(model.learned.to(first.parameter)), Stop.FIXED, False, None)
    return Problem(candidate, reduction, prior, first, learned, History())


def solved(problem: Problem, steps: Steps, report: Report) -> Restored:
    observation, learned, prior, full = problem.reduction.small, problem.learned, problem.prior, problem.reduction.full
    if problem.candidate.kind == "none" or _is_flat(observation):
        return Restored(full.pixels.copy())
    fwhm = steps.solving.resolution
    plan = replace(steps.solving, resolution=fwhm and fwhm / problem.reduction.factor)
    if learned.picture is not None and not fwhm:
        small = Restored(finished(observation, observation.box, learned.picture))
    else:
        solve = restore_blocks if observation.noise.photons or prior.photon_limited else _SOLVES[observation.axes]
        small = solve(observation, learned.blur.to(steps.device, torch.float32), prior, plan, report)
    restored = problem.reduction.restored(small)
    faded_to_sharp(restored.pixels, full.pixels, problem.candidate.field)
    return restored


def _is_flat(observation: Observation) -> bool:
    """One colour is its own sharp picture."""
    pixels = observation.pixels
    return all((part == pixels[(0,) * observation.axes]).all() for part in (thinned(pixels), pixels))
