"""The judge's examples: simulated shots, what the proposals really make of them, and how far each is from the truth."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.shrinking import shrunk
from adpdeblur.judge.network import CELL
from adpdeblur.networks.files import write_tensors
from adpdeblur.progress import silent
from adpdeblur.psf.estimate import Candidate
from adpdeblur.psf.proposals.layers import from_ladder
from adpdeblur.psf.reading import read
from adpdeblur.psf.selection import Trials
from adpdeblur.psf.trial import Window
from adpdeblur.restore.checking import luminance
from adpdeblur.restore.fields import without_sharp_places
from adpdeblur.restore.finding import Search, find, proposals
from adpdeblur.restore.hardware import computing
from adpdeblur.restore.measuring import given_with_noise
from adpdeblur.restore.observing import Screening
from adpdeblur.restore.restoring import Problem, adapted, solved
from adpdeblur.restore.setting_up import set_up
from adpdeblur.restore.settings import Settings
from adpdeblur.training.judge_truth import aligned_error, gram_of
from adpdeblur.training.library import read_library
from adpdeblur.training.quick_examples import quick_example
from adpdeblur.training.simulator import kernels
from adpdeblur.training.simulator.chance import one_of
from adpdeblur.training.simulator.scenes import Scenes
from adpdeblur.training.simulator.shots import Shot, plain_shot, shot

KIND, HELD_OUT, QUICK = "adpdeblur judge example", "held-out-", "quick-"
_BLURS = {
    "search": dict(none=5, spot=6, defocus=8, streak=10, shake=25, turn=6, lens=4, tilt=12, depths=18, moving=6),
    "given": dict(none=2, spot=18, defocus=19, streak=21, shake=20, turn=4, tilt=4, depths=7, moving=5),
    "ladder": dict(none=14, spot=6, defocus=10, streak=5, shake=6, lens=3, tilt=12, depths=30, moving=14),
    "plain": dict(none=1, spot=2, defocus=4, streak=6, shake=4, depths=2, moving=1),
    "plain search": dict(none=2, spot=7, defocus=4, streak=3, shake=2, depths=2),
}
_WAYS = "search", "given", "search", "plain", "ladder", "plain search"
_SIDES = {"256": 80, "336": 15, "448": 4.5, "768": 0.5}


def guessed(taken: Shot, rng: Generator) -> np.ndarray:
    """A kernel that a user might give: the most common one of the shot, more or less wrong."""
    areas = [
        float(share.mean()) * (kernel.size > 1)
        for kernel, share in zip(taken.blur.kernels, taken.blur.shares, strict=True)
    ]
    kernel, how = (
        taken.blur.kernels[int(np.argmax(areas))],
        one_of(rng, {"exact": 42, "near": 20, "rough": 31, "any": 7}),
    )
    if kernel.size == 1 or how == "any":
        return kernels.random_kernel(rng)
    if how == "rough":
        return kernels.misjudged(kernels.resized(kernel, rng.lognormal(0, 0.15)), rng.uniform(0.3, 1), rng)
    return kernel if how == "exact" else kernels.slightly_wrong(kernel, rng)


def _settings(searches: bool, is_plain: bool, rng: Generator) -> Settings:
    """Most are quicker than the default. The judge is told by how much the prior is weaker."""
    is_shallow = rng.random() < (0.3 if is_plain else 0.75)
    settings = Settings(search=searches, noise_model="white", guide="shallow" if is_shallow else "deep")
    if not searches and rng.random() < 0.1:
        return replace(settings, regulariser="tv" if rng.random() < 0.5 else "colour-tv", method="fixed")
    return settings if not searches and rng.random() < 0.15 else replace(settings, method="fixed", window=16)


def example(scenes: Scenes, rng: Generator, way: str) -> dict[str, Tensor] | None:
    """None if nothing was proposed."""
    searches, is_plain = way not in ("given", "plain"), way in ("plain", "plain search")
    side = int(one_of(rng, _SIDES)) if way == "search" else 256
    taken = (plain_shot if is_plain else shot)(scenes, rng, side, _BLURS[way])
    guess = guessed(taken, rng) if not searches or rng.random() < 0.22 else None
    guess = taken.blur.kernels[0] if way == "plain" and rng.random() < 0.6 else guess
    observation, settings, steps = set_up(taken.pixels, _settings(searches, is_plain, rng), None)
    screening, plan = Screening(True, steps.prior), settings.part(Search, weakness=steps.prior.weakness)
    if way == "ladder":
        reading = read(observation)
        trials = Trials(observation, observation, 1, reading, plan.weakness)
        candidates = from_ladder(observation, reading, "layers")
    elif searches:
        trials, candidates = proposals(observation, read(observation), guess, plan, screening, silent)
        candidates = candidates[1:]
    else:
        screened, estimate = find(observation, guess, plan, screening, silent)
        trials, candidates = Trials(replace(screened, weights=None), screened, 1, None, plan.weakness), estimate.chosen
    whole = trials.whole
    best = max((each.evidence.fall + each.evidence.trail_fall for each in candidates), default=0)

    def restoration(problem: Problem) -> np.ndarray:
        """The solve for saturated highlights is dear, and of no use under a kernel that fits poorly."""
        is_likely = problem.candidate.evidence.fall + problem.candidate.evidence.trail_fall >= 0.7 * best
        return solved(problem, replace(steps, solving=replace(steps.solving, highlights=is_likely)), silent).pixels

    def seen_under(each: Candidate) -> Observation:
        """Screened once for all candidates, which saves a quarter of the time."""
        return whole if each.blur.is_rough else without_sharp_places(trials.screened, each.field)

    problems = [adapted(seen_under(each), each, steps, silent) for each in candidates]
    results = [restoration(each) for each in problems]
    if not searches:
        trials, candidates = replace(trials, factor=problems[0].reduction.factor), [given_with_noise(problems[0])]
    if not candidates:
        return None

    def grey(pixels: np.ndarray, factor: int) -> Tensor:
        seen: Observation = replace(whole, pixels=pixels)
        return luminance(seen, seen.box, factor)[0]

    sharp, factor = (taken.sharp.clamp(0, 1).mean(0) - whole.scale.offset) / whole.scale.span, trials.factor
    errors = [grey(whole.pixels, 1) - sharp]
    for candidate, result in zip(candidates, results, strict=True):
        picture = grey(result, 1)
        errors.append(aligned_error(picture, sharp) if candidate.kind == "free-form" else picture - sharp)
    small = shrunk(whole, factor)
    window = Window(small, shrunk(trials.screened, factor), small.box, factor)
    return {
        "before": window.grey.half(),
        "trials": torch.stack([window.trial(each) - window.grey for each in candidates]).half(),
        "results": torch.stack([grey(each, factor) - window.grey for each in results]).half(),
        "gram": gram_of(torch.stack(errors), CELL * factor),
        "facts": trials.facts(candidates),
        "are_rough": torch.tensor([each.blur.is_rough for each in candidates]),
        "holds": torch.tensor([each.holds for each in problems]),
    }


def write_examples(folder: Path, output: Path, numbers: range, are_quick: bool = False) -> None:
    """Each number is a seed and a file. Some show held-out scenes."""
    library = read_library(folder, np.random.default_rng(0), silent, [])
    scenes = replace(library.scenes, drawn=0.25)
    held_out = replace(scenes, photographs=library.held_out.photographs)
    output.mkdir(parents=True, exist_ok=True)
    for number in numbers:
        is_held_out = number % (200 if are_quick else 50) < len(_WAYS)
        if (path := output / f"{HELD_OUT * is_held_out}{QUICK * are_quick}{number}.safetensors").exists():
            continue
        own, rng = held_out if is_held_out else scenes, np.random.default_rng(number)
        with computing(None):
            made = quick_example(own, rng) if are_quick else example(own, rng, _WAYS[number % len(_WAYS)])
        if made:
            write_tensors(path, KIND, {name: each.contiguous() for name, each in made.items()}, {})
