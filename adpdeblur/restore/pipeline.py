"""One restoration from start to end: observe, find the blur, adapt it, solve."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from adpdeblur.bilevel.outcome import History
from adpdeblur.estimate.levels import thinned
from adpdeblur.estimate.observation import Noise, Observation
from adpdeblur.kernels.fields import KernelField
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.restore.counting import Counting, counted
from adpdeblur.restore.fields import faded_to_sharp, with_learned
from adpdeblur.restore.finding import Finding, find
from adpdeblur.restore.hardware import choose_device, computing, float64_device
from adpdeblur.restore.layout import checked_reference, kernel_array, with_channels
from adpdeblur.restore.learning.field import VaryingBlur
from adpdeblur.restore.learning.plan import Blur, Learned, Learning
from adpdeblur.restore.lights import find_in_lights, overflow_warnings
from adpdeblur.restore.metrics import build_facts, doubt_facts, learning_facts, noise_facts, ringing_warnings, scores
from adpdeblur.restore.observing import observe, with_noise
from adpdeblur.restore.priors.base import Prior
from adpdeblur.restore.result import Result
from adpdeblur.restore.settings import OPERATORS, REGULARISERS, Settings, code_of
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

    def read_again(kernel: Tensor) -> Observation:
        return with_noise(reduction.small, kernel, reduction.noise(settings.noise), found.noise_factor)

    with computing(settings.threads):
        told = {"from_camera": from_camera, "stated_gain": stated_gain, "stated_offset": stated_offset}
        photons = counted(picture, mask, settings.part(Counting, **told))
        search = (search or settings.vary not in (None, "none")) and settings.search
        settings, prior = prepared(replace(settings, search=search), picture.ndim - 1, bool(photons))
        if isinstance(kernel, KernelField) and settings.vary == "none":
            kernel = kernel.middle
        lights = photons is not None or settings.volume or prior.for_lights
        follows_curve = settings.guard and picture.ndim == 3 and prior.follows_curve() and not lights
        in_light = settings.linear and not follows_curve
        observation = observe(
            picture, mask, prior, in_light, one_kernel=not isinstance(kernel, np.ndarray) or kernel.ndim < 3
        )
        plan = settings.part(Finding, follows_curve=follows_curve, rescaled=prior.scale, from_camera=from_camera)
        finder = partial(find_in_lights, photons=photons) if lights else find
        reduction, found = finder(observation, kernel, plan, report)
        first = reduction.small_kernel.to(float64_device(device))
        prior = prior.fitted(reduction.small, first)
        blur: Blur = code_of(OPERATORS, settings.operator).of(first, pixels.shape, settings.preset)
        if reduction.small.varying:
            blur = VaryingBlur(reduction.small.varying.to(first))
        learning = settings.part(Learning, firmness=found.firmness, is_fitted=found.is_fitted)
        worked, learned, history = _adapt(reduction.small, blur, prior, learning, read_again, report)
        solving = settings.part(Solving, amount=settings.amount * found.amount)
        solved = reduction.restored(_solve(worked, learned, prior, solving, device, report))

        image = solved.pixels if solved.pixels.shape == picture.shape else solved.pixels.repeat(3, -1)
        image = faded_to_sharp(image, picture, found.varying)
        given, adapted = reduction.kernel(blur.parameter), reduction.kernel(learned.parameter)
        field = found.varying and with_learned(found.varying, adapted)
        if reduction.small.varying:
            given, adapted = blur.kernel_of(given), blur.kernel_of(adapted)
        learned = learned._replace(parameter=adapted)
        warnings = ringing_warnings(solved, worked, "found" in found.metrics) + overflow_warnings(worked, image)
        metrics = {
            "warnings": found.warnings + warnings,
            "regulariser": settings.regulariser,
            "upper_kernel": settings.upper_kernel,
            **build_facts(),
            "shrunk_by": reduction.factor,
            **noise_facts(worked if reduction.factor == 1 else reduction.full),
            **doubt_facts(worked, solved),
            **learning_facts(given, learned, history),
            **found.metrics,
            **({"field": {"kind": field.kind, "nodes": list(field.kernels.shape[:2])}} if field else {}),
            **scores(image, picture, reference),
        }
    learned_kernel, first_kernel = kernel_array(learned.parameter), kernel_array(given)
    return Result(image.reshape(pixels.shape), learned_kernel, metrics, first_kernel, solved.believed, field)


def _adapt(
    observation: Observation,
    blur: Blur,
    prior: Prior,
    plan: Learning,
    read_again: Callable[[Tensor], Observation],
    report: Report,
) -> tuple[Observation, Learned, History]:
    report(Progress("learning the kernel"))
    history, sensor = History(report), observation.noise.sensor
    if not (sensor and plan.mends and plan.adapts):
        return observation, blur.adapted(observation, prior, plan, history), history
    # Counted as noise, the kernel's error would hide itself. Learn without it, then see how much is left.
    learned = blur.adapted(observation.with_noise(Noise(sensor)), prior, plan, history)
    return read_again(blur.kernel_of(learned.parameter)), learned, history


def _solve(
    observation: Observation, learned: Learned, prior: Prior, plan: Solving, device: torch.device, report: Report
) -> Restored:
    pixels = observation.pixels
    flat = all((part == pixels[(0,) * observation.axes]).all() for part in (thinned(pixels), pixels))
    if plan.amount == 0 or flat:  # one colour is its own sharp picture
        return Restored(pixels.copy())
    if learned.picture is not None:
        return Restored(finished(observation, observation.box, learned.picture, plan.amount))
    solve = restore_blocks if observation.noise.photons or prior.for_lights else _SOLVES[observation.axes]
    kernel = learned.parameter.float().to(device)
    if observation.varying:
        varying = replace(observation.varying, kernels=kernel)
        observation, kernel = replace(observation, varying=varying), varying.by_spread[-1]
    return solve(observation, kernel, prior, plan, report)
