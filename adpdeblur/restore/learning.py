"""Learns the kernel with ADP-β, on a few windows of the picture."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.bilevel.adp import AdpProblem
from adpdeblur.bilevel.coordinates import Plain, Restricted, sharpening_directions
from adpdeblur.bilevel.maid import MaidSettings, maid
from adpdeblur.bilevel.outcome import History, Outcome, Stop
from adpdeblur.estimate.clipping import clipped_areas, dilated
from adpdeblur.estimate.noise import Noise
from adpdeblur.estimate.scene import Box, Scene
from adpdeblur.estimate.windows import textured_windows
from adpdeblur.restore.lower_level import LowerLevel, lower_level, lower_solver
from adpdeblur.restore.rivals import run_ift, run_lista
from adpdeblur.restore.settings import Settings
from adpdeblur.solvers.nonlinear_cg import nonlinear_cg

_RIM = 2  # pixels by which a learned kernel may outgrow the given one
_SAMPLES_PER_ENTRY = 8  # with fewer, the kernel would fit the noise
_BRIGHT = 0.05  # of the kernel's peak. A round changes only such entries and their neighbours: the rest would fit noise
_GUIDE_NOISE = 2.5  # a guide made for more noise leans less on the kernel's errors, so it shows them better
_WORTH_A_ROUND = 0.01  # the share of the loss that a round must remove for another to follow


class Learned(NamedTuple):
    kernel: Tensor  # (1 or C, h, w)
    stop: Stop
    certified: bool
    picture: Tensor | None  # (C, H, W), if the whole picture was solved for on the way


def _maid(problem: AdpProblem, theta: Tensor, x: Tensor, settings: Settings, history: History) -> Outcome:
    step = settings.first_step
    plan = MaidSettings(step, settings.accuracy, settings.min_accuracy, settings.max_steps, settings.tolerance)
    return maid(problem, theta, x, plan, history)


def _fixed(problem: AdpProblem, theta: Tensor, x: Tensor, settings: Settings, history: History) -> Outcome:
    """Only measures the upper loss."""
    accuracy = settings.min_accuracy if settings.window == 0 else 1e-4
    point = problem.solve_lower(theta, x, accuracy)
    history.lower_iterations += point.iterations
    history.record(point.loss, accuracy, 0.0, None)
    return Outcome(theta, point.x, Stop.FIXED)


METHODS: dict[str, Callable[[AdpProblem, Tensor, Tensor, Settings, History], Outcome]] = {
    "maid": _maid,
    "ift": run_ift,
    "lista": run_lista,
    "fixed": _fixed,
}


def _windows(scene: Scene, kernel: Tensor, settings: Settings) -> list[Box]:
    if settings.window == 0:
        return [scene.box]
    height, width = scene.box.shape
    least = 256 if settings.regulariser == "guided" else 96  # a TV solve costs several guided ones
    side = settings.window or min(max(least, 5 * max(kernel.shape[1:])), 512)
    if height == 1:
        return textured_windows(scene, (1, settings.window or max(4096, 20 * kernel.shape[2])), 4)
    return textured_windows(scene, (side, side), 2 if height * width > 16 * side**2 else 1)


def _observations(scene: Scene, kernel: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """The windows and their masks. What a clipped lamp may have lit is left out."""
    boxes = _windows(scene, kernel, settings)
    values, masks = scene.crops(boxes)
    if settings.highlights:
        lamps = torch.stack([clipped_areas(scene, box).amax(0, keepdim=True) for box in boxes])
        unlit = masks * (1 - dilated(lamps, kernel.shape[1] // 2, kernel.shape[2] // 2))
        masks = unlit if unlit.sum() > 0.2 * masks.sum() else masks * (1 - lamps)
    return values.to(kernel), masks.to(kernel)


def upper_level(level: LowerLevel, given: Tensor, sigma: float, settings: Settings) -> AdpProblem:
    lower = level.problem
    samples = max(float(lower.mask.sum()) * lower.data.shape[1], 1)
    learned = settings.upper_kernel == "learned"
    problem = AdpProblem(
        lower,
        lower.operator.with_parameter(given),
        weight=1 / (samples * sigma**2) if settings.upper_loss == "scaled" else 1.0,
        beta=(30.0 if learned else 3.0) if settings.beta is None else settings.beta,
        learned=learned,
        solver=lower_solver(settings),
        max_iterations=settings.max_lower_iterations,
    )
    held = [torch.ones_like(given)]  # sum(b) = 1
    support = None
    if learned:
        bright = lower.operator.parameter.amax(0, keepdim=True)
        support = dilated((bright > _BRIGHT * bright.max()).float(), 1, 1)[0] > 0
        held += sharpening_directions(lower.operator.parameter, sigma)
    plain = not settings.whiten or settings.method == "fixed"
    return replace(problem, coordinates=Restricted(Plain() if plain else problem.whitening(level.start, support), held))


def learn_kernel(scene: Scene, kernel: Tensor, noise: Noise, settings: Settings, history: History) -> Learned:
    """`kernel` is float64: the ψ test needs accuracies that float32 cannot reach."""
    values, masks = _observations(scene, kernel, settings)
    guided = settings.regulariser == "guided"
    if settings.per_channel:
        kernel = kernel.expand(values.shape[1], -1, -1)
    if guided and len(kernel) == 1 and values.shape[1] == 3:
        # Luminance holds nearly all the detail, at a third of the cost.
        values, noise = values.mean(1, keepdim=True), noise._replace(sigma=noise.sigma / 3**0.5)
    given = kernel
    if settings.upper_kernel == "learned" and settings.method != "fixed":
        given = functional.pad(kernel, (_RIM, _RIM, *[_RIM * (scene.box.shape[0] > 1)] * 2))
    seen = values[masks.expand_as(values) > 0]
    starved = len(seen) < _SAMPLES_PER_ENTRY * given.numel() or float(seen.std()) < noise.sigma
    if starved and settings.method != "fixed" and settings.window != 0:
        return learn_kernel(scene, kernel, noise, replace(settings, method="fixed"), history)._replace(
            stop=Stop.NO_DETAIL
        )

    def one_round(current: Tensor, guide_factor: float) -> Learned:
        assumed = noise._replace(sigma=noise.sigma * guide_factor)
        # On windows this small the shallow guide saves nothing: its lower level takes several times the iterations.
        level = lower_level(values, masks, current, assumed, replace(settings, views=1, guide="deep"))
        if not guided and settings.whiten:
            level = _warmed(level, history)
        problem = upper_level(level, given, noise.sigma, settings)
        plan = settings.with_rms_accuracies(level.start.numel())
        theta, x, stop = METHODS[settings.method](problem, torch.zeros_like(given), level.start, plan, history)
        whole = level.picture(x)[0] if settings.window == 0 and not guided else None
        return Learned(problem.parameter(theta), stop, level.problem.regulariser.certified, whole)

    if not guided or settings.upper_kernel == "given":
        return one_round(given, 1)
    return _in_rounds(lambda current: one_round(current, _GUIDE_NOISE), given, settings.rounds, history)


def _in_rounds(one_round: Callable[[Tensor], Learned], given: Tensor, rounds: int, history: History) -> Learned:
    """Makes the guide again from the learned kernel, for as long as that clearly lowers the loss."""
    learned, done = one_round(given), 1
    for _ in range(rounds - 1):
        if history.loss(-1) >= (1 - _WORTH_A_ROUND) * history.loss(done - 1):
            break
        done = len(history.entries)
        again = one_round(learned.kernel)
        if len(history.entries) == done or history.loss(done) >= history.loss(done - 1):
            del history.entries[done:]  # the kernel has begun to drift
            break
        learned = again
    return learned


def _warmed(level: LowerLevel, history: History) -> LowerLevel:
    """With a start that is sharp enough to whiten by."""
    solution = nonlinear_cg(level.problem, level.start, 0.0, 12)
    history.lower_iterations += solution.iterations
    return replace(level, start=solution.x)
