"""Learns the kernel with ADP-β, on a few windows of the picture."""

import math
import operator
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.bilevel.adp import AdpProblem
from adpdeblur.bilevel.coordinates import Plain, Restricted, sharpening_directions
from adpdeblur.bilevel.outcome import History, Stop
from adpdeblur.estimate.box import Box
from adpdeblur.estimate.clipping import clipped_areas
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.windows import textured_windows
from adpdeblur.operators.blur import Blur, Uniform
from adpdeblur.operators.morphology import dilated
from adpdeblur.restore.learning.plan import Learned, Learning
from adpdeblur.restore.lower_level import LowerLevel, lower_level
from adpdeblur.restore.priors.base import Prior
from adpdeblur.solvers.nonlinear_cg import nonlinear_cg

# Tuned together, so that the kernel is fitted and nothing else.
_RIM = 2  # pixels by which a learned kernel may outgrow the given one
_SAMPLES_PER_ENTRY = 8  # with fewer, the kernel would fit the noise
_BRIGHT = 0.05  # of the kernel's peak. A round changes only such entries and their neighbours: the rest would fit noise
GUIDE_NOISE = 2.5  # a guide made for more noise leans less on the kernel's errors, so it shows them better
_WORTH_A_ROUND = 0.01  # the share of the loss that a round must remove for another to follow
_PILOT = 128  # px
_VOLUME_WINDOW = 24, 48, 48
_LARGEST_VOLUME = 300_000  # samples in that window, with all that the kernel reaches from it


def _windows(observation: Observation, kernel: Tensor, window: int | None, least: int) -> list[Box]:
    if window == 0:
        return [observation.box]
    if observation.axes == 1:
        return textured_windows(observation, (window or max(4096, 20 * kernel.shape[1]),), 4)
    if observation.axes == 3 and not window:
        return textured_windows(observation, _VOLUME_WINDOW, 1)
    side, axes = window or min(max(least, 5 * max(kernel.shape[1:])), 512), observation.axes
    return textured_windows(observation, (side,) * axes, 2 if observation.box.size > 16 * side**axes else 1)


def unlit(observation: Observation, boxes: list[Box], weights: Tensor, kernel: Tensor) -> Tensor:
    """The weights, without what a clipped lamp may have lit."""
    highlights = torch.stack([clipped_areas(observation, box).amax(0, keepdim=True) for box in boxes])
    dark = weights * (1 - dilated(highlights, [size // 2 for size in kernel.shape[1:]]))
    return dark if dark.sum() > 0.2 * weights.sum() else weights * (1 - highlights)


def core(kernel: Tensor) -> Tensor:
    bright = kernel.amax(0)
    return dilated((bright > _BRIGHT * bright.max()).float(), [1] * bright.dim()) > 0


def upper_level(level: LowerLevel, given: Tensor, sigma: float, prior: Prior, plan: Learning) -> AdpProblem:
    problem, current = plan.problem(level.problem, given, sigma, prior), level.problem.operator.parameter
    held, support = [torch.ones_like(given)], None  # sum(b) = 1
    if plan.mends or current.dim() == 4:  # no window tells of a 3D kernel's faint, wide hourglass
        support = core(current)
    if plan.mends:
        held += sharpening_directions(current, sigma)
    coordinates = problem.whitening(level.start, support) if plan.whiten and plan.adapts else Plain()
    return replace(problem, coordinates=Restricted(coordinates, held))


def adapted_kernel(blur: Uniform, observation: Observation, prior: Prior, plan: Learning, history: History) -> Learned:
    """Most kernels are right. A pilot run on a small window tells so, and then its result stands.

    It always stands for a fitted kernel, which more steps would only let drift.
    """
    is_short = max(blur.parameter.shape[1:]) <= _PILOT / 5
    is_quick = prior.restores and plan.mends and plan.window is None and (is_short or plan.is_fitted)
    if is_quick and min(observation.box.shape) > prior.least_window:
        # With fewer samples, β must hold the kernel more firmly against their noise.
        beta_factor = plan.beta_factor * prior.least_window / _PILOT
        learned = _adapted(blur, observation, prior, replace(plan, rounds=1, beta_factor=beta_factor), history, _PILOT)
        if learned.stop is not Stop.NO_DETAIL and (plan.is_fitted or not _has_gained(history, 0)):
            return learned
        history.entries.clear()
    return _adapted(blur, observation, prior, plan, history, prior.least_window)


def _adapted(
    blur: Uniform, observation: Observation, prior: Prior, plan: Learning, history: History, side: int
) -> Learned:
    kernel, noise = blur.parameter, observation.noise
    boxes = _windows(observation, kernel, plan.window, side)
    too_large = math.prod(map(operator.add, boxes[0].shape, kernel.shape[1:])) > _LARGEST_VOLUME
    if observation.axes == 3 and plan.window is None and (too_large or not plan.adapts):
        return Learned(blur, Stop.TOO_LARGE if plan.adapts else Stop.FIXED, False, None)
    values, weights = observation.crops(boxes)
    if plan.highlights:
        weights = unlit(observation, boxes, weights, kernel)
    values, weights = values.to(kernel), weights.to(kernel)
    if plan.per_channel:
        kernel = kernel.expand(values.shape[1], *kernel.shape[1:])
    if prior.restores and len(kernel) == 1 and values.shape[1] == 3:
        # Luminance holds nearly all the detail, at a third of the cost.
        values, noise = values.mean(1, keepdim=True), noise._replace(sigma=noise.sigma / 3**0.5)
    given = functional.pad(kernel, [_RIM] * 2 * observation.axes) if plan.mends and plan.adapts else kernel
    seen = values[weights.expand_as(values) > 0]
    entries = int(core(given).sum()) if observation.axes == 3 else given.numel()
    starved = len(seen) < _SAMPLES_PER_ENTRY * entries or float(seen.std()) < noise.sigma
    if starved and plan.adapts and plan.window != 0:
        return _adapted(blur, observation, prior, replace(plan, method="fixed"), history, side)._replace(
            stop=Stop.NO_DETAIL
        )
    in_rounds = prior.restores and plan.mends
    assumed = noise._replace(sigma=noise.sigma * GUIDE_NOISE) if in_rounds else noise

    def one_round(current: Blur) -> Learned:
        level = lower_level(values, weights, current, assumed, prior.for_learning(), observation.curve)
        if plan.whiten and not prior.restores:
            level = _warmed(level, history)
        problem = upper_level(level, given, noise.sigma, prior, plan)
        theta, x, stop, proved, _ = plan.run(problem, level.start, prior, history)
        whole = level.picture(x)[0] if plan.window == 0 and not prior.restores else None
        return Learned(Uniform(problem.parameter(theta)), stop, proved, whole)

    return _in_rounds(one_round, Uniform(given), plan.rounds if in_rounds else 1, history)


def _has_gained(history: History, since: int) -> bool:
    return history.loss(-1) < (1 - _WORTH_A_ROUND) * history.loss(since)


def _in_rounds(one_round: Callable[[Blur], Learned], given: Blur, rounds: int, history: History) -> Learned:
    """Makes the guide again from the learned kernel, for as long as that clearly lowers the loss."""
    learned, done = one_round(given), 1
    for _ in range(rounds - 1):
        if not _has_gained(history, done - 1):
            break
        done = len(history.entries)
        again = one_round(learned.blur)
        if len(history.entries) == done or history.loss(done) >= history.loss(done - 1):
            del history.entries[done:]  # the kernel has begun to drift
            break
        learned = again._replace(certified=learned.certified and again.certified)
    return learned


def _warmed(level: LowerLevel, history: History) -> LowerLevel:
    """With a start that is sharp enough to whiten by."""
    solution = nonlinear_cg(level.problem, level.start, 0.0, 12)
    history.lower_iterations += solution.iterations
    return replace(level, start=solution.x)
