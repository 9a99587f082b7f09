"""Trains the judge of candidate kernels: `python -m adpdeblur.training.judge FOLDER OUTPUT PICTURES`."""

import sys
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from adpdeblur.estimate.levels import Scale
from adpdeblur.estimate.noise import estimate_noise
from adpdeblur.estimate.observation import Noise, Observation
from adpdeblur.guide.borders import Borders
from adpdeblur.guide.weights import write_tensors
from adpdeblur.operators.tone import SRGB, ToneCurve
from adpdeblur.progress import silent
from adpdeblur.restore.lower_level import lower_level
from adpdeblur.restore.priors.guided import GuidedPrior
from adpdeblur.search.judge import KIND, Judge, clues
from adpdeblur.search.search import race_in
from adpdeblur.search.trial import trial_signs
from adpdeblur.training.drawings import text
from adpdeblur.training.library import read_library
from adpdeblur.training.scenes import Scenes
from adpdeblur.training.shots import SIDE, Shot, shot

_LIMIT = 63
_MIDDLE = np.s_[:, 60:-60, 60:-60]
_STEPS, _RATE, _DECAY = 300, 0.02, 0.02
_DECISIVE, _REGRESSION = 3.0, 0.5  # the softmax's inverse temperature, and the weight that keeps merits to their scale
_FOLDS = 5
_PAGES = 0.2  # the share that is print, whose lines feign a blur


class Case(NamedTuple):
    clues: Tensor  # (candidates, clues)
    gains: Tensor  # in dB


def _psnr(picture: Tensor, truth: Tensor) -> float:
    """In grey, at the best shift. Errors too small to see count for little."""
    spectrum, phases = torch.fft.fft2(picture.mean(0)), -2j * torch.pi * torch.fft.fftfreq(picture.shape[-1])

    def moved_by(shift: tuple[float, float]) -> float:
        moved = torch.fft.ifft2(spectrum * torch.outer((phases * shift[0]).exp(), (phases * shift[1]).exp())).real
        return float(-10 * ((moved - truth.mean(0))[20:-20, 20:-20].square().mean() + 2e-5).log10())

    best = 0.0, 0.0
    for step in 2, 1, 0.5, 0.25:
        best = max(((best[0] + i * step, best[1] + j * step) for i, j in product((-1, 0, 1), repeat=2)), key=moved_by)
    return moved_by(best)


def _gain(taken: Shot, observation: Observation, kernel: Tensor) -> float:
    values, noise = torch.from_numpy(taken.pixels).permute(2, 0, 1)[_MIDDLE] / 255, estimate_noise(observation, kernel)
    noise = Noise(max(noise.sigma * observation.scale.span, 0.004), noise.processed, doubt=0.7)
    prior, curve = GuidedPrior(guide="shallow"), ToneCurve(SRGB if taken.in_light else 1.0)
    level = lower_level(values[None], torch.ones_like(values[None, :1]), kernel, noise, prior, curve, Borders.ONCE)
    assert level.unblurred is not None
    restored = level.picture(level.start).lerp(values, level.frame.crop(level.unblurred))[0].clamp(0, 1)
    return _psnr(restored, taken.sharp[_MIDDLE]) - _psnr(values, taken.sharp[_MIDDLE])


@torch.no_grad()
def _case(scenes: Scenes, seed: int) -> Case | None:
    taken = shot(scenes, np.random.default_rng(seed))
    observation = Observation(taken.pixels, Scale.of(taken.pixels))
    if not (race := race_in(observation, _LIMIT)):
        return None
    entrants = race.entrants()
    gains = [_gain(taken, observation, each.square[None]) for each in entrants]
    return Case(clues(entrants, trial_signs(entrants, race.patches)), torch.tensor(gains))


def fitted(cases: list[Case]) -> Judge:
    """For the greatest gain of the candidate that it would choose."""
    torch.manual_seed(0)
    judge, every = Judge(), torch.cat([case.clues for case in cases])
    judge.mean, judge.spread = every.mean(0), every.std(0) + 1e-6
    seen, gains = (pad_sequence(list(parts), batch_first=True) for parts in zip(*cases, strict=True))
    real, optimiser = seen.any(-1), torch.optim.Adam(judge.parameters(), _RATE)
    for _ in range(_STEPS):
        merits = judge(seen)
        chances = (_DECISIVE * merits).masked_fill(~real, -torch.inf).softmax(1)
        loss = _REGRESSION * (merits - (gains - gains[:, :1]).asinh())[real].square().mean()
        loss = loss + _DECAY * sum(each.square().sum() for each in judge.parameters() if each.dim() > 1)
        optimiser.zero_grad()
        (loss - (chances * gains.clamp(min=-4)).sum(1).mean()).backward()
        optimiser.step()
    return judge.requires_grad_(False)


def save(cases: list[Case], output: Path) -> None:
    judges = [fitted([case for at, case in enumerate(cases) if at % _FOLDS != fold]) for fold in range(_FOLDS)]
    chosen = [case.gains[judges[at % _FOLDS](case.clues).argmax()] for at, case in enumerate(cases)]
    best = np.mean([case.gains.max() for case in cases])
    print(f"cross-validated, its choice gains {np.mean(chosen):.2f} dB; the best candidate would gain {best:.2f}")
    write_tensors(output, KIND, fitted(cases).state_dict(), {})


def train(folder: Path, output: Path, count: int) -> None:
    parts = read_library(folder, np.random.default_rng(0), silent, [])
    scenes = Scenes([each for part in parts for each in part.photographs if min(each.shape[:2]) >= SIDE], [])
    pages = Scenes([np.asarray(text(np.random.default_rng(seed), SIDE)) for seed in range(count // 10 + 1)], [])
    cases = (_case(scenes if seed < (1 - _PAGES) * count else pages, seed) for seed in range(count))
    save([case for case in cases if case], output)


if __name__ == "__main__":
    train(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
