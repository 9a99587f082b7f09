"""The unrolled network's examples and loss.

An example is a sharp patch, a kernel, and what a camera or a microscope might have made of them. The loss is taken
through the network's data steps.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from adpdeblur.kernels.description import length_of
from adpdeblur.models.data_step import PeriodicSolver
from adpdeblur.models.layers import fast_dtype
from adpdeblur.models.unrolled import (
    KIND,
    Conditions,
    UnrolledNetwork,
    encode_problem,
    read_network,
    shipped_weights,
    upgrade_weights,
)
from adpdeblur.operators.colour import ToneCurve, to_opponent
from adpdeblur.operators.fourier import gaussian_filter, grid_of, laplacian, power
from adpdeblur.training.library import Library
from adpdeblur.training.optimisers import revive
from adpdeblur.training.plan import TrainingPlan
from adpdeblur.training.simulator import kernels
from adpdeblur.training.simulator.blurs import Blur, Exposure, convolve, response_of
from adpdeblur.training.simulator.camera import Camera, Processing, Response, jpeg, maybe_enlarge
from adpdeblur.training.simulator.chance import log_uniform
from adpdeblur.training.simulator.props import add_bright_lights, add_overlays, blob, silhouette
from adpdeblur.training.simulator.scenes import Scenes
from adpdeblur.training.task import Task

_EXACT = 0.62  # the fraction of examples in which the model holds, but for an overlay now and then
_LONG = 20  # px
_EARLY_WEIGHT = 0.05  # of the early exit, in the loss of a deep network
_LOCAL_WEIGHT = 0.5
# The patches in a batch, and their side. Many small ones teach fastest, and large ones teach what is far from any
# border. Multiples of 24 fill the 6×6 tiles of the compiled convolutions at a quarter of the size.
_SHAPES = ((9, 72), (6, 96), (5, 120))


class Batch(NamedTuple):
    sharp: Tensor  # both pictures are in opponent colours
    blurred: Tensor
    response: Tensor
    conditions: Conditions
    features: Tensor


class _Shot(NamedTuple):
    sharp: Tensor  # both pictures are in RGB
    blurred: Tensor
    noise: float  # what the estimate would read, in luminance
    processed: bool
    gamma: float  # that the network is conditioned on


def _effective_noise(error: Tensor, response: Tensor) -> float:
    """The luminance error where the noise estimate looks for it: at the weakest of the lower frequencies."""
    steepness = laplacian(grid_of(error), error)
    signal = torch.where(steepness < 2.2, power(response) / steepness, torch.inf)
    weakest = signal.flatten().topk(signal.numel() // 20, largest=False).indices
    return float(power(torch.fft.rfft2(error.sum(0) / 3**0.5, norm="ortho")).flatten()[weakest].mean().sqrt())


def _take_exact_shot(sharp: Tensor, kernel: np.ndarray, grey: bool, rng: Generator) -> _Shot:
    """One kernel on the values themselves, with white noise or little else."""
    clean = convolve(sharp, kernel)
    sigma = log_uniform(rng, 0.0005, 0.09) if rng.random() < 0.35 else log_uniform(rng, 0.002, 0.055)
    processed = rng.random() < (0.55 if grey else 0.36)
    chances = (0.5, 0.65, 0.2, 0.08) if grey else (0.75, 0.25, 0.2, 0.08)
    compressed, wrong, grainy, mosaic = processed & (rng.random(4) < chances)
    light = clean
    if wrong:
        true = kernels.perturb(kernel, rng) if rng.random() < 0.5 else kernels.misjudge(kernel, 0.1, rng)
        light, sigma = convolve(sharp, true), min(sigma, log_uniform(rng, 0.002, 0.02))
    light = maybe_enlarge(light, kernel, rng)
    error = light - clean
    if rng.random() < 0.05:
        sharp, light = add_overlays(sharp, light, grey, rng)
    camera = Camera(Response(), sigma, grainy and rng.random() < 0.5, grainy, mosaic, grey, clips=rng.random() < 0.8)
    seen = camera.develop(camera.sense(light, rng))
    seen = jpeg(seen, rng) if compressed else seen
    if not processed:
        return _Shot(sharp, seen, sigma * (3**0.5 if grey else 1) * rng.lognormal(0, 0.05), False, 1.0)
    noise = _effective_noise(error + seen - light, response_of(kernel, sharp))
    return _Shot(sharp, seen, noise * rng.lognormal(0, 0.18), True, 1.0)


def _blur_wrongly(light: Tensor, kernel: np.ndarray, mismatch: float, rng: Generator) -> Tensor:
    """By something like the kernel, and perhaps in part by another or by none.

    A long path that was fitted is off by a few pixels, as a short one is. Were it off by as large a part of its
    length, the network would learn to give up on all long paths.
    """
    severity = mismatch**2 * _LONG / max(length_of(kernel), _LONG)
    if rng.random() < 0.04 * severity:
        kernel = kernels.random_kernel(rng)
    elif rng.random() < 0.3 + 0.45 * mismatch:
        kernel = kernels.misjudge(kernel, severity, rng)
    if rng.random() > 0.4 * severity:
        return convolve(light, kernel)
    kind, side = rng.random(), light.shape[-1]
    if kind < 0.35:  # a plane that leaves the focus
        weight = blob(rng, side, rng.uniform(15, 60))
        return Blur([kernel, kernels.resize(kernel, rng.uniform(0.3, 1.4))], torch.cat([weight, 1 - weight]))(light)
    other = kernels.random_kernel(rng) if kind < 0.45 else kernels.resize(kernel, max(rng.uniform(-0.5, 0.7), 0))
    front, back = map(Blur.uniform, (other, kernel) if rng.random() < 0.7 else (kernel, other))
    cover = blob(rng, side) if rng.random() < 0.6 else silhouette(rng, side)
    return Exposure.of(light, back).behind(light, cover, front).light


def _add_saturated_highlights(light: Tensor, grey: bool, rng: Generator) -> tuple[Tensor, Tensor]:
    """The scene with bright lights, cut off at white; and what the solve for highlights leaves of the rest."""
    light = add_bright_lights(light, rng, brightest=20 if rng.random() < 0.7 else 100, grey=grey)
    excess = (light - 1).clamp(min=0)
    missed = excess.clamp(max=rng.uniform(0, 4) * (rng.random() < 0.5))
    misplaced = (excess - gaussian_filter(excess, rng.uniform(0.3, 2))) * rng.uniform(0, 0.3)
    return light.clamp(max=1), missed + misplaced * (20 / light.max()).clamp(max=1).sqrt()


def _take_mismatched_shot(sharp: Tensor, kernel: np.ndarray, grey: bool, mismatch: float, rng: Generator) -> _Shot:
    """Any of the things that go wrong. A wrong blur is the more likely, and the worse, the larger the mismatch."""
    encoded, sigma = rng.random() < 0.7, log_uniform(rng, 0.001, 0.03)
    curve = Response.random(rng) if encoded else Response()
    gamma = float(np.clip(curve.gamma * rng.lognormal(-0.05, 0.15), 1, 3)) if encoded and rng.random() < 0.8 else 1.0
    chances = (0.7, 0.25, 0.15, 0.75) if encoded else (0.25, 0.2, 0.1, 0.3)
    photons, grainy, mosaic, developed = rng.random(4) < chances
    camera = Camera(curve, sigma, photons, grainy, mosaic, grey)
    light, glare = curve.light(sharp), None
    if rng.random() < 0.25:
        light, glare = _add_saturated_highlights(light, grey, rng)
        sharp = curve.values(light).clamp(0, 1)
    exact = curve.values(convolve(light, kernel)).clamp(0, 1)
    arriving = _blur_wrongly(light if glare is None else light + glare, kernel, mismatch, rng)
    arriving = maybe_enlarge(arriving, kernel, rng)
    clean = before = curve.values(arriving)
    seen = camera.sense(arriving, rng)
    if rng.random() < 0.17:
        sharp, clean = add_overlays(sharp, clean, grey, rng)
        seen = seen + clean - before
    if developed:
        camera = replace(camera, processing=Processing.random(rng, sigma), compresses=rng.random() < 0.8)
    seen = camera.store(camera.develop(seen), rng)
    # The estimate takes some of the model's error for noise, but not an overlay.
    response, error = response_of(kernel, sharp), seen - clean.clamp(0, 1)
    own, all_in = (_effective_noise(each, response) for each in (error, error + before.clamp(0, 1) - exact))
    noise = own * max(all_in / max(own, 1e-6), 1) ** rng.uniform(0, 0.8) * rng.lognormal(-0.05, 0.2)
    return _Shot(sharp, seen, noise, bool(developed or grainy or mosaic or noise > 1.5 * own), gamma)


def _make_example(scenes: Scenes, rng: Generator, side: int) -> tuple[Tensor, ...]:
    sharp, grey = scenes.patch(rng, side), rng.random() < 0.16
    sharp = sharp.mean(0).expand(3, -1, -1) if grey else sharp
    if rng.random() < 0.3:  # a picture at its own size is softer than a shrunk one
        sharp = gaussian_filter(sharp, rng.uniform(0.02, 0.3))
    kernel = kernels.random_kernel(rng)
    if rng.random() < _EXACT:
        mismatch, shot = 0.0, _take_exact_shot(sharp, kernel, grey, rng)
    else:
        mismatch = min(rng.uniform(0.1, 1.3), 1)
        shot = _take_mismatched_shot(sharp, kernel, grey, mismatch, rng)
    kept = torch.tensor([1.0, not grey, not grey])[:, None, None]
    conditions = torch.tensor([min(max(shot.noise, 5e-4), 0.16), shot.processed, grey, mismatch, shot.gamma]).float()
    features = encode_problem(torch.from_numpy(kernel).float()[None], Conditions(*conditions[:, None]))[0]
    pictures = to_opponent(shot.sharp) * kept, to_opponent(shot.blurred) * kept
    return *pictures, response_of(kernel, sharp)[None], conditions, features


def random_batch(scenes: Scenes, rng: Generator, count: int, side: int) -> Batch:
    """Patches under periodic blur, so that each stage's solve is exact."""
    examples = [_make_example(scenes, rng, side) for _ in range(count)]
    sharp, seen, response, conditions, features = (torch.stack(part) for part in zip(*examples, strict=True))
    return Batch(sharp, seen, response, Conditions(*conditions.T), features)


def _errors(network: UnrolledNetwork, batch: Batch) -> Tensor:
    """Squared error (exit, example, H, W) of the restored patches."""
    solve = PeriodicSolver(batch.blurred, batch.response, ToneCurve(batch.conditions.gamma[:, None, None, None]))
    errors = []
    for guide in network(solve, batch.features, network.exits, fast_dtype(batch.blurred.device)):
        assert guide.unblurred is not None
        restored = solve(guide.picture, guide.weights, guide.trust).x.lerp(batch.blurred, guide.unblurred)
        errors.append((restored - batch.sharp).square().mean(1))
    return torch.stack(errors)


def _loss(network: UnrolledNetwork, batch: Batch) -> Tensor:
    errors = _errors(network, batch)
    # The logarithm makes this a PSNR; the floor keeps nearly flat patches from ruling it.
    floor = 0.0015 * batch.conditions.noise.sqrt()
    whole = (errors.mean((2, 3)) + floor).log()
    # Ripples in a calm place add little to a patch's error, but they are what the eye sees.
    local = (functional.avg_pool2d(errors, 8) + floor[:, None, None] / 2).log().mean((2, 3))
    *early, last = whole.lerp(local, _LOCAL_WEIGHT * batch.conditions.mismatch).mean(1)
    return last + _EARLY_WEIGHT * sum(early)


def _first_network(plan: TrainingPlan) -> UnrolledNetwork:
    if plan.start or plan.adapt:
        network = read_network(plan.start or shipped_weights(plan.shallow), to_train=True)
    else:
        with torch.random.fork_rng():
            torch.manual_seed(plan.seed)
            network = UnrolledNetwork()
            network.initialise()
    if plan.shallow:
        network.cut_short()
    return network


def _draw(scenes: Scenes, factor: int, rng: Generator) -> Batch:
    count, side = _SHAPES[rng.integers(len(_SHAPES))]
    return random_batch(scenes, rng, factor * count, side)


def guide_task(plan: TrainingPlan, library: Callable[[], Library]) -> Task[Batch]:
    """`library` reads the scenes. It is called only once the first weights are known to be good."""
    network, rng = _first_network(plan), np.random.default_rng(plan.seed)
    scenes, held_out = library()
    validation = [random_batch(held_out, rng, 4, 96) for _ in range(min(32, plan.steps))]

    if plan.start and not plan.shallow:
        revive(network, lambda: _loss(network, random_batch(scenes, rng, 32, 72)))

    def validate(batches: list[Batch]) -> dict[str, float]:
        errors = torch.cat([_errors(network, batch).mean((2, 3)) for batch in batches], 1)
        scores = (-10 * errors.log10().mean(1)).tolist()
        return {"validation_psnr": scores[-1], "validation_psnr_fast": scores[0]}

    variant = {"shallow": True} if len(network.exits) == 1 else {}
    draw = partial(_draw, scenes, plan.batch)
    return Task(network, KIND, draw, partial(_loss, network), validation, validate, variant, upgrade_weights)
