"""The judge's loss, on the examples that `judge_examples.py` wrote."""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from safetensors import safe_open
from safetensors.torch import load_file
from torch import Tensor
from torch.nn import functional

from adpdeblur.errors import InputError
from adpdeblur.models.judge import ALIGNMENT, CELL, FLOOR, KIND, Assessment, Judge, after_check, encode_context
from adpdeblur.models.layers import randomise
from adpdeblur.models.weights import read_tensors
from adpdeblur.training.optimisers import in_mixed_precision
from adpdeblur.training.plan import TrainingPlan
from adpdeblur.training.task import Task
from training.judge_examples import HELD_OUT, QUICK

_REGION = 4  # cells, over which the harm of a restoration can be taken back
_KEPT_HARM = 0.35  # the fraction of it that counts against a candidate, since the check errs where the ranking does
_SOFTNESS = 0.12  # of the choice among the candidates, in asinh(dB)
_LOCAL_WEIGHT = 0.5
_OF_HARM = 1.5  # what a loss of quality costs beyond a gain that was missed

_QUICK_BATCH, _SEARCHED_BATCH = 12, 2
_SIDES = 128, 256, 256, 448  # of the crops. Large ones teach how far the whole picture is to be believed
_OF_FACTS = 0.08  # noise, so that an example cannot be known by its facts
_OF_AMOUNTS = 0.2  # the σ of their logarithm
_OF_CHOICE = 0.4  # noise, in asinh(dB), so that the check also sees the selection's mistakes
_WITH_RIVAL = 0.7
_ELSEWHERE = 0.2  # the fraction of crops whose trials did better in other parts of the picture
_UNTRIED = 0.5  # the fraction of single kernels that are checked without a trial, as a given one is


class Crops(NamedTuple):
    """Of B examples with n candidates each."""

    before: Tensor  # (B, 1, H, W)
    trials: Tensor  # (B, n, H, W)
    results: Tensor
    gram: Tensor  # (B, 1 + n, 1 + n, rows, columns), with the input first
    gains: Tensor  # (B, n), in the whole example
    facts: Tensor  # (B, n, FACTS), or (B, n, 0) for quick examples
    are_exact: Tensor
    are_layered: Tensor
    choice_noise: Tensor
    least_promise: Tensor  # of the trial in the whole picture, or NaN if the check is to know of no trial


class Group(NamedTuple):
    crops: Crops
    with_rival: bool  # whether the check gets a second restoration


class Scores(NamedTuple):
    """Each is (B,)."""

    loss: Tensor
    regret: Tensor  # in dB: what the best candidate gains beyond the chosen one
    gain: Tensor  # of the blend, in dB
    expected_gain: Tensor
    confidence: Tensor


def _mean(x: Tensor) -> Tensor:
    """Within each example."""
    return x.flatten(1).mean(1)


def _decibels(before: Tensor, after: Tensor) -> Tensor:
    return 10 * ((before.mean((-2, -1)) + FLOOR) / (after.mean((-2, -1)) + FLOOR)).log10()


def _errors(gram: Tensor) -> Tensor:
    """The squared errors (..., n, rows, columns) on the diagonal of a Gram matrix."""
    return gram.diagonal(dim1=-4, dim2=-3).movedim(-1, -3).clamp(min=0)


def _crop(example: dict[str, Tensor], side: int, rng: Generator | None) -> Crops:
    """One example, without the first axis. With `rng` it is flipped and turned, and has another contrast."""
    cells, count = min(side, *example["before"].shape) // ALIGNMENT * ALIGNMENT // CELL, len(example["trials"])
    top, left = (int(rng.integers(length // CELL - cells + 1)) if rng else 0 for length in example["before"].shape)
    view, contrast = (int(rng.integers(8)), rng.uniform(0.75, 1.1)) if rng else (0, 1.0)

    def part(name: str, cell: int) -> Tensor:
        x = example[name][..., top * cell : (top + cells) * cell, left * cell : (left + cells) * cell].float()
        x = x.flip([axis for axis in (-1, -2) if view & -axis])
        return (x.mT if view & 4 else x).contiguous()

    def noise(size: float, *shape: int) -> Tensor:
        return torch.tensor(rng.normal(0, size, shape)).float() if rng else torch.zeros(shape)

    before = contrast * part("before", CELL)[None] + (rng.uniform(-0.05, 0.1) if rng else 0)
    # A restoration that goes further or less far has an error that is known too, and has not been seen before.
    amounts = (noise(_OF_AMOUNTS, count) * (noise(1, count) > 0)).exp()
    trials, results = (before + contrast * amounts[:, None, None] * part(name, CELL) for name in ("trials", "results"))
    mixing = functional.pad(amounts, (1, 0), value=1).diag()
    mixing[1:, 0] = 1 - amounts
    gram = contrast**2 * torch.einsum("ai,ijhw,bj->abhw", mixing, part("gram", 1), mixing)

    regions = functional.avg_pool2d(_errors(example["gram"]), _REGION, ceil_mode=True)
    gains = _decibels(regions[:1], after_check(regions[:1], regions[1:], _KEPT_HARM))
    facts = example.get("facts", torch.zeros(count, 0))
    facts = facts + noise(_OF_FACTS, facts.shape[1])

    least = torch.full((count,), -torch.inf)
    if rng and count == 1 and not example["are_layered"] and rng.random() < _UNTRIED:
        least[:] = torch.nan
    elif rng and rng.random() < _ELSEWHERE:
        least = torch.tensor(rng.uniform(0, 2, count)).float()
    kinds = example["are_exact"], example["are_layered"]
    return Crops(before, trials, results, gram, gains, facts, *kinds, noise(_OF_CHOICE, count), least)


def crop_group(examples: list[dict[str, Tensor]], side: int, rng: Generator | None) -> Group:
    """The examples have the same `_form`. Crops have at most `side` px."""
    crops = Crops._make(map(torch.stack, zip(*(_crop(each, side, rng) for each in examples), strict=True)))
    has_both_kinds = len(crops.are_layered[0].unique()) > 1
    return Group(crops, has_both_kinds and rng is not None and rng.random() < _WITH_RIVAL)


def _assess(network: Judge, before: Tensor, after: Tensor, are_trials: bool) -> Assessment:
    parts = in_mixed_precision(network, before.expand_as(after).flatten(0, 1), after.flatten(0, 1), are_trials)
    return Assessment._make(part.unflatten(0, after.shape[:2]) for part in parts)


def _dense_loss(assessed: Assessment, errors: Tensor) -> Tensor:
    """On each cell's predicted errors. `errors` (B, 1 + n, rows, columns) are the true ones, with the input first."""
    before, after = (errors + FLOOR).log().tensor_split([1], 1)
    miss = partial(functional.smooth_l1_loss, beta=0.5, reduction="none")
    importance = (before.maximum(after) / 3).exp()  # the places with the largest errors decide the PSNR
    of_ratios = miss(assessed.log_ratio, before - after) * importance / importance.mean((2, 3), keepdim=True)
    return _mean(miss(assessed.before, before.expand_as(after)) / 2 + of_ratios)


def _score_selection(network: Judge, crops: Crops) -> tuple[Tensor, Tensor]:
    """The loss, and the expected gains (B, n). A quick example has no facts, so it teaches no ranking."""
    trials = _assess(network, crops.before, crops.trials, are_trials=True)
    loss, weights = _dense_loss(trials, _errors(crops.gram)), torch.ones_like(crops.gram[0, 0, 0])
    if not crops.facts.numel():
        return loss, network.predict_gains(trials, weights).detach()
    expected, targets = network.rate(trials, weights, crops.facts), crops.gains.asinh()
    choices, wanted = (functional.pad(each, (1, 0)) / _SOFTNESS for each in (expected, targets))
    loss = loss + 0.5 * _mean(functional.smooth_l1_loss(expected, targets, beta=0.3, reduction="none"))
    loss = loss + 0.1 * functional.kl_div(choices.log_softmax(1), wanted.softmax(1), reduction="none").sum(1)
    return loss, expected.detach()


def _choose_restored(group: Group, expected: Tensor) -> Tensor:
    """(B, 1 or 2): as the selection would, but more often wrong, and more often with a rival."""
    expected, are_layered = expected + group.crops.choice_noise, group.crops.are_layered
    best = expected.argmax(1, keepdim=True)
    if not group.with_rival:
        return best
    rival = expected.masked_fill(are_layered == are_layered.gather(1, best), -torch.inf).argmax(1, keepdim=True)
    return torch.cat([best, rival], 1)


def score(network: Judge, group: Group) -> Scores:
    """The selection's loss, that of the blend, and that of the gain and the confidence that are predicted for it."""
    crops = group.crops
    loss, expected = _score_selection(network, crops)
    gains = functional.pad(crops.gains, (1, 0))
    regret = gains.amax(1) - gains.gather(1, functional.pad(expected, (1, 0)).argmax(1, keepdim=True))[:, 0]

    used = _choose_restored(group, expected)
    each, rows = torch.arange(len(used))[:, None], functional.pad(used + 1, (1, 0))
    gram = crops.gram[each[..., None], rows[:, :, None], rows[:, None]]
    context = encode_context(expected.maximum(crops.least_promise), crops.are_exact, crops.are_layered)[each, used]
    results = _assess(network, crops.before, crops.results[each, used], are_trials=False)
    blend = network.blend_logits(results, context).softmax(1)
    before, after = gram[:, 0, 0], (blend[:, :, None] * blend[:, None] * gram).sum((1, 2)).clamp(min=0)

    # Ripples in a calm place add little to the whole error, but they are what the eye sees.
    whole, local = (_mean(after) + FLOOR).log(), _mean((functional.avg_pool2d(after, 2) + FLOOR).log())
    loss = loss + _dense_loss(results, _errors(gram)) / 2 + 2 * whole.lerp(local, _LOCAL_WEIGHT)
    loss = loss + 2 * _OF_HARM * (whole - (_mean(before) + FLOOR).log()).relu()

    gain, fixed = _decibels(before, after.detach()), Assessment._make(part.detach() for part in results)
    guess, logit = network.predict_outcome(
        network.sum_blend(fixed, context, blend.detach(), torch.ones_like(before[0]))
    )
    of_confidence = functional.binary_cross_entropy_with_logits(logit, (gain > 0).float(), reduction="none")
    loss = loss + 0.2 * ((guess - gain.asinh()).square() + of_confidence)
    return Scores(loss, regret, gain, guess.sinh(), logit.sigmoid())


def _form(path: Path) -> tuple[int, ...]:
    """What examples must share to go through the network together."""
    with safe_open(path, "pt") as file:
        count, *sides = file.get_slice("trials").get_shape()
        return count, min(sides) // ALIGNMENT, len(file.get_tensor("are_layered").unique())


def _sort_by_form(paths: list[Path]) -> list[list[Path]]:
    by_form = defaultdict(list)
    for path in paths:
        by_form[_form(path)].append(path)
    return list(by_form.values())


def _draw(quick: list[list[Path]], searched: list[list[Path]], factor: int, rng: Generator) -> list[Group]:
    def draw_group(forms: list[list[Path]], count: int) -> Group:
        sizes = np.array([len(each) for each in forms])
        paths = forms[rng.choice(len(forms), p=sizes / sizes.sum())]
        examples = [load_file(paths[at]) for at in rng.integers(len(paths), size=factor * count)]
        return crop_group(examples, int(rng.choice(_SIDES)), rng)

    return [draw_group(quick, _QUICK_BATCH), draw_group(searched, _SEARCHED_BATCH)]


def _loss(network: Judge, groups: list[Group]) -> Tensor:
    """Only the searched examples teach the ranking, so each counts as two quick ones."""
    quick, searched = (score(network, group).loss.mean() for group in groups)
    return quick.lerp(searched, 0.25)


def _validate(network: Judge, batches: list[list[Group]]) -> dict[str, float]:
    figures: dict[str, float] = {}
    for name, groups in zip(("quick", "validation"), batches, strict=True):
        scores = Scores._make(map(torch.cat, zip(*(score(network, group) for group in groups), strict=True)))
        own = dict(loss=scores.loss, gain=scores.gain, regret=scores.regret, harmed=(scores.gain < -0.3).float())
        own["gain_error"] = (scores.expected_gain - scores.gain).abs()
        own["brier_score"] = (scores.confidence - (scores.gain > 0).float()).square()
        figures |= {f"{name}_{key}": float(each.mean()) for key, each in own.items()}
    return figures


def judge_task(plan: TrainingPlan, folder: Path) -> Task[list[Group]]:
    with torch.random.fork_rng([]):
        torch.manual_seed(plan.seed)
        network = Judge()
        randomise(network)
    if plan.start:
        network.load_state_dict(read_tensors(plan.start, KIND)[0])

    def list_examples(is_held_out: bool) -> list[list[list[Path]]]:
        """The quick ones, and the searched ones."""
        paths = [path for path in sorted(folder.glob("*.safetensors")) if (HELD_OUT in path.name) == is_held_out]
        return [_sort_by_form([path for path in paths if (QUICK in path.name) == quick]) for quick in (True, False)]

    (quick, searched), validation = list_examples(False), list_examples(True)
    if not all([quick, searched, *validation]):
        raise InputError(f"{folder}: has too few examples; raise --searches and --quick.")
    held_out = [[crop_group(list(map(load_file, paths)), max(_SIDES), None) for paths in kind] for kind in validation]
    draw = partial(_draw, quick, searched, plan.batch)
    return Task(network, KIND, draw, partial(_loss, network), held_out, partial(_validate, network))
