"""One restoration from start to end: observe, find the blur, adapt it, solve."""

from dataclasses import replace

import numpy as np
import torch

from adpdeblur.bilevel.outcome import History
from adpdeblur.estimate.levels import thinned
from adpdeblur.estimate.observation import Observation
from adpdeblur.kernels.fields import KernelField
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.restore.counting import Counting, counted
from adpdeblur.restore.fields import faded_to_sharp, with_learned
from adpdeblur.restore.finding import Search, find
from adpdeblur.restore.hardware import choose_device, computing, float64_device
from adpdeblur.restore.layout import checked_reference, kernel_array, with_channels
from adpdeblur.restore.learning.adapting import adapt
from adpdeblur.restore.learning.matrix import as_matrix
from adpdeblur.restore.learning.plan import Learned, Learning
from adpdeblur.restore.metrics import (
    build_facts,
    doubt_facts,
    estimate_facts,
    learning_facts,
    noise_facts,
    overflow_warnings,
    ringing_warnings,
    scores,
)
from adpdeblur.restore.modelling import Modelling, modelled
from adpdeblur.restore.observing import Screening, as_measured, observe
from adpdeblur.restore.priors.base import Prior
from adpdeblur.restore.result import Result
from adpdeblur.restore.settings import REGULARISERS, Settings, code_of
from adpdeblur.restore.tiling.blocks import restore_blocks
from adpdeblur.restore.tiling.finishing import Restored, finished
from adpdeblur.restore.tiling.segments import restore_segments
from adpdeblur.restore.tiling.solving import Solving, restore_tiles

# By the number of axes of space.
_DEFAULT_REGULARISER = {1: "tv", 2: "guided", 3: "emission"}
_SOLVES = {1: restore_segments, 2: restore_tiles, 3: restore_blocks}


def prepared(settings: Settings, axes: int = 2, photons: bool = False) -> tuple[Settings, Prior]:
    """The settings with the choices that depend on the input, and their prior. Raises what would stop every input."""
    regulariser = settings.regulariser or ("emission" if photons else _DEFAULT_REGULARISER[axes])
    prior: Prior = settings.part(code_of(REGULARISERS, regulariser))
    prior.check(choose_device(settings.device), axes)
    upper_kernel, highlights = settings.upper_kernel or prior.default_upper_kernel, settings.highlights and axes == 2
    return replace(settings, regulariser=regulariser, upper_kernel=upper_kernel, highlights=highlights), prior


def restore(
    pixels: np.ndarray,
    kernel: np.ndarray | KernelField | None,
    settings: Settings,
    *,
    search: bool = False,
    from_camera: bool = False,
    mask: np.ndarray | None = None,
    reference: np.ndarray | None = None,
    stated_gain: float | None = None,
    stated_offset: float | None = None,
    report: Report = silent,
) -> Result:
    """Restores a picture, a volume or a signal. With `search` the kernel is a guess or None. `mask` is what is seen."""
    picture = with_channels(pixels, volume=settings.volume)
    reference = None if reference is None else checked_reference(reference, picture)
    device = choose_device(settings.device)

    with computing(settings.threads):
        told = {"from_camera": from_camera, "stated_gain": stated_gain, "stated_offset": stated_offset}
        photons = counted(picture, mask, settings.part(Counting, **told))
        search = (search or settings.vary not in (None, "none")) and settings.search
        settings, prior = prepared(replace(settings, search=search), picture.ndim - 1, bool(photons))
        if isinstance(kernel, KernelField) and settings.vary == "none":
            kernel = kernel.middle
        measured = photons is not None or settings.volume or prior.photon_limited
        follows_curve = settings.guard and picture.ndim == 3 and prior.follows_curve() and not measured
        one_kernel = not isinstance(kernel, np.ndarray) or kernel.ndim < 3

        observation = observe(picture, mask, prior, settings.linear and not follows_curve, one_kernel)
        observation = as_measured(observation, photons, settings.guard) if measured else observation
        observation, estimate = find(
            observation, kernel, settings.part(Search), Screening(settings.guard, prior), report
        )
        report(Progress("estimating the noise"))
        reduction = modelled(
            observation, estimate, settings.part(Modelling, follows_curve=follows_curve, from_camera=from_camera)
        )
        first = estimate.blur.shrunk(reduction.factor).to(float64_device(device))
        prior = prior.fitted(reduction.small, first)
        if settings.operator == "matrix":
            first = as_matrix(first, pixels.shape, settings.preset)
        error, history = estimate.error, History(report)
        learning = settings.part(
            Learning, beta_factor=error.beta_factor, is_fitted=error.is_fitted, noise_factor=error.noise_factor
        )
        worked, learned = adapt(reduction.small, first, prior, learning, history)
        solving = settings.part(Solving, amount=settings.amount * estimate.amount)
        solved = reduction.restored(_solve(worked, learned, prior, solving, device, report))

        image = solved.pixels if solved.pixels.shape == picture.shape else solved.pixels.repeat(3, -1)
        image = faded_to_sharp(image, picture, estimate.field)
        given = reduction.blur(estimate.blur, first).reported
        learned = learned._replace(blur=reduction.blur(estimate.blur, learned.blur))
        field = estimate.field and with_learned(estimate.field, learned.blur)
        warnings = ringing_warnings(solved, worked, bool(estimate.description)) + overflow_warnings(worked, image)
        metrics = {
            "warnings": estimate.warnings + warnings,
            "regulariser": settings.regulariser,
            "upper_kernel": settings.upper_kernel,
            **build_facts(),
            "shrunk_by": reduction.factor,
            **noise_facts(worked if reduction.factor == 1 else reduction.full),
            **doubt_facts(worked, solved),
            **learning_facts(given, learned, history),
            **estimate_facts(estimate),
            **scores(image, picture, reference),
        }
    learned_kernel, first_kernel = kernel_array(learned.blur.reported), kernel_array(given)
    return Result(image.reshape(pixels.shape), learned_kernel, metrics, first_kernel, solved.believed, field)


def _solve(
    observation: Observation, learned: Learned, prior: Prior, plan: Solving, device: torch.device, report: Report
) -> Restored:
    pixels = observation.pixels
    flat = all((part == pixels[(0,) * observation.axes]).all() for part in (thinned(pixels), pixels))
    if plan.amount == 0 or flat:  # one colour is its own sharp picture
        return Restored(pixels.copy())
    if learned.picture is not None:
        return Restored(finished(observation, observation.box, learned.picture, plan.amount))
    solve = restore_blocks if observation.noise.photons or prior.photon_limited else _SOLVES[observation.axes]
    return solve(observation, learned.blur.to(device, torch.float32), prior, plan, report)
