"""Examples for the judge that cost a thirtieth of a search: small periodic shots under right and wrong kernels."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from adpdeblur.estimate.observation import Observation
from adpdeblur.guide.borders import Borders
from adpdeblur.guide.crops import Crops
from adpdeblur.guide.making import GuideSettings, guide_under
from adpdeblur.judge.network import CELL
from adpdeblur.local.running import restored
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.colour import from_opponent, to_opponent
from adpdeblur.operators.convolution import Convolution
from adpdeblur.operators.tone import SRGB, ToneCurve
from adpdeblur.psf import tidy
from adpdeblur.psf.estimate import Candidate, uniform
from adpdeblur.psf.patches import choose_patches
from adpdeblur.psf.proposals.edges import Recipe, full_size_kernel, half_size_kernel
from adpdeblur.psf.trial import Window
from adpdeblur.restore.observing import observe, with_noise
from adpdeblur.restore.priors.guided import GuidedPrior
from adpdeblur.training.judge_truth import aligned_error, gram_of
from adpdeblur.training.simulator import kernels
from adpdeblur.training.simulator.chance import log_uniform, one_of
from adpdeblur.training.simulator.scenes import Scenes
from adpdeblur.training.simulator.shots import Shot, plain_shot, shot

_SIDE = 144
_INNER = ..., slice(CELL, -CELL), slice(CELL, -CELL)  # without the edge where the scene meets itself
_BLURS = dict(none=11, spot=12, defocus=14, streak=13, shake=14, turn=3, lens=3, tilt=8, depths=16, moving=6)
_MISTAKES = dict(none=30, slight=13, rough=22, size=20, any=7, edges=4)
_TRIES, _PLAIN = 3, 4  # the second is a factor on the input's squared error


def _kernel(taken: Shot, observation: Observation, mistake: str, rng: Generator) -> np.ndarray:
    """That of some place in the shot. One that is fitted to the edges makes a plausible picture even if it is wrong."""
    if mistake == "edges":
        patches, recipe = choose_patches(observation, 0), Recipe(int(rng.choice([15, 23, 33])))
        noise = max(taken.camera.sigma, 0.002)
        fitted = full_size_kernel(patches, half_size_kernel(patches, recipe, noise), recipe, noise)
        return tidy.centred(fitted, recipe.size).double().numpy()
    areas = taken.blur.shares.mean((1, 2)).double().numpy() * [1 if k.size > 1 else 0.1 for k in taken.blur.kernels]
    kernel = taken.blur.kernels[rng.choice(len(areas), p=areas / areas.sum())]
    if kernel.size == 1 or mistake == "any":
        return kernels.resized(kernels.random_kernel(rng), rng.uniform(0.4, 1))
    if mistake == "rough":
        return kernels.misjudged(kernels.resized(kernel, rng.lognormal(0, 0.15)), rng.uniform(0.3, 1), rng)
    if mistake == "size":
        return kernels.resized(kernel, log_uniform(rng, 0.5, 2))
    return kernels.slightly_wrong(kernel, rng) if mistake == "slight" else kernel


def _restoration(
    values: Tensor, observation: Observation, blur: Blur, gamma: float, rng: Generator
) -> tuple[Tensor, bool]:
    """With or without doubt. The second says whether the model seemed to hold."""
    noise, scale = with_noise(observation, blur, None).noise, observation.scale
    if rng.random() < (0.75 if noise.processed else 0.3):
        noise = noise._replace(mismatch=0.4 if rng.random() < 0.5 else rng.uniform(0.2, 1)).at_least_its_mismatch()
    curve = ToneCurve(SRGB if gamma > 1.4 and noise.mismatch and rng.random() < 0.8 else 1, scale.span, scale.offset)
    is_colour, kernel = observation.channels == 3, blur.kernel.float()
    data, told = to_opponent(values) if is_colour else values, (noise.sigma, noise.processed, noise.mismatch, is_colour)
    operator = Convolution(kernel, (_SIDE, _SIDE))
    crops = Crops(data, torch.ones_like(data[:, :1]), operator, kernel, *told, curve, Borders.NEVER)
    made = guide_under(operator, crops, GuideSettings(shallow=rng.random() < 0.6))
    x = made.x if made.unblurred is None else made.x.lerp(data, made.unblurred)
    return from_opponent(x) if is_colour else x, not (noise.processed or noise.mismatch)


def quick_example(scenes: Scenes, rng: Generator) -> dict[str, Tensor]:
    """As those of `judge_examples.py`, but with no facts."""
    taken = (plain_shot if rng.random() < 0.35 else shot)(scenes, rng, _SIDE, _BLURS, rim=0)
    observation = observe(taken.pixels, None, GuidedPrior(), linear=False, one_kernel=True)
    window, scale = Window(observation, observation, observation.box, 1), observation.scale

    def luminance(values: Tensor) -> Tensor:
        return values[0].clamp(-scale.offset / scale.span, (1 - scale.offset) / scale.span).mean(0)

    sharp = (taken.sharp.clamp(0, 1).mean(0) - scale.offset) / scale.span
    errors = [luminance(window.values) - sharp]
    for _ in range(_TRIES):
        mistake = one_of(rng, _MISTAKES)
        blur = uniform((kernel := _kernel(taken, observation, mistake, rng)) / kernel.sum())
        trial = window.trial(Candidate(blur))
        # A kernel that is plainly wrong teaches little.
        if mistake == "edges" or (trial - sharp).square().mean() < _PLAIN * (errors[0].square().mean() + 1e-4):
            break
    result, does_hold = _restoration(window.values, observation, blur, taken.camera.response.gamma, rng)
    trials, results, holds = [trial], [luminance(result)], [does_hold]
    errors.append(aligned_error(results[0], sharp) if mistake == "edges" else results[0] - sharp)
    if rng.random() < 0.3:
        result = restored(window.values)
        trials.append(result[0].mean(0))
        results.append(luminance(result))
        errors.append(luminance(result) - sharp)
        holds.append(False)
    return {
        "before": window.grey[_INNER].half(),
        "trials": (torch.stack(trials) - window.grey)[_INNER].half(),
        "results": (torch.stack(results) - window.grey)[_INNER].half(),
        "gram": gram_of(torch.stack(errors)[_INNER], CELL),
        "are_rough": torch.arange(len(holds)) > 0,
        "holds": torch.tensor(holds),
    }
