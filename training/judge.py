"""The judge's loss, on the examples that `judge_examples.py` wrote."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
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
_OF_FACTS = 0.08  # noise, so that an example cannot be known by its facts
_LOCAL_WEIGHT = 0.5
_OF_AMOUNTS = 0.2  # the σ of their logarithm
_BATCH = {True: 10, False: 2}  # by whether the examples are quick
_ELSEWHERE = 0.2  # the fraction of crops whose trials did better in other parts of the picture
_OF_HARM = 1.5  # what a loss of quality costs beyond a gain that was missed

Batch = list[tuple[list[dict[str, Tensor]], int]]  # for each pass through the network: examples, and their crops' side


class _Crop(NamedTuple):
    before: Tensor
    trials: Tensor
    results: Tensor
    gram: Tensor


class _Scores(NamedTuple):
    loss: Tensor
    regret: float  # in dB: what the best candidate gains beyond the chosen one
    gain: float  # of the blend, in dB
    expected_gain: float
    confidence: float


def _decibels(before: Tensor, after: Tensor) -> Tensor:
    return 10 * ((before.mean((-2, -1)) + FLOOR) / (after.mean((-2, -1)) + FLOOR)).log10()


def _errors(gram: Tensor) -> Tensor:
    """The squared errors (n, rows, columns) on the diagonal of a Gram matrix."""
    return gram.diagonal().movedim(-1, 0).clamp(min=0)


def _crop(example: dict[str, Tensor], side: int, rng: Generator | None) -> _Crop:
    """Flipped and turned at random, and with another contrast."""
    sides = [min(side, length // ALIGNMENT * ALIGNMENT) // CELL for length in example["before"].shape]
    room = [length // CELL - cells for length, cells in zip(example["before"].shape, sides, strict=True)]
    top, left = (int(rng.integers(free + 1)) if rng else 0 for free in room)
    view, contrast = (int(rng.integers(8)), rng.uniform(0.75, 1.1)) if rng else (0, 1.0)

    def part(name: str, cell: int) -> Tensor:
        x = example[name][..., top * cell : (top + sides[0]) * cell, left * cell : (left + sides[1]) * cell].float()
        x = x.flip([axis for axis in (-1, -2) if view & -axis])
        return (x.mT if view & 4 else x).contiguous()

    before, gram = contrast * part("before", CELL) + (rng.uniform(-0.05, 0.1) if rng else 0), part("gram", 1)
    # A restoration that goes further or less far has an error that is known too, and has not been seen before.
    amounts = torch.tensor([rng.lognormal(0, _OF_AMOUNTS) if rng and rng.random() < 0.5 else 1.0 for _ in gram[1:]])
    trials, results = (before + contrast * amounts[:, None, None] * part(name, CELL) for name in ("trials", "results"))
    mixing = functional.pad(amounts, (1, 0), value=1).diag()
    mixing[1:, 0] = 1 - amounts
    return _Crop(before, trials, results, contrast**2 * torch.einsum("ai,ijhw,bj->abhw", mixing, gram, mixing))


def _dense_loss(assessed: Assessment, errors: Tensor) -> Tensor:
    """On each cell's predicted errors. `errors` (1 + n, rows, columns) are the true ones, with the input first."""
    logs = (errors + FLOOR).log()
    of_input = functional.smooth_l1_loss(assessed.before, logs[:1].expand_as(assessed.before), beta=0.5)
    # The places with the largest errors decide the PSNR.
    importance = (logs[:1].maximum(logs[1:]) / 3).exp()
    misses = functional.smooth_l1_loss(assessed.log_ratio, logs[:1] - logs[1:], beta=0.5, reduction="none")
    return of_input / 2 + (misses * importance / importance.mean((1, 2), keepdim=True)).mean()


def _choose_restored(expected: Tensor, are_layered: list[bool], rng: Generator | None) -> list[int]:
    """As the selection would, but more often wrong, and more often with a rival."""
    if rng:
        expected = expected + 0.4 * expected.new_tensor(rng.standard_normal(len(expected)))
    order = expected.argsort(descending=True).tolist()
    rivals = [each for each in order if are_layered[each] != are_layered[order[0]]]
    return order[:1] + (rivals[:1] if rng and rng.random() < 0.7 else [])


def _assess_together(network: Judge, crops: list[_Crop], afters: list[Tensor], are_trials: bool) -> list[Assessment]:
    """One pass for all, since small ones spend most of their time on the weights."""
    befores = torch.cat([crop.before.expand_as(each) for crop, each in zip(crops, afters, strict=True)])
    assessed = in_mixed_precision(network, befores, torch.cat(afters), are_trials)
    parts = (part.split([len(each) for each in afters]) for part in assessed)
    return [Assessment(*each) for each in zip(*parts, strict=True)]


class _Selection(NamedTuple):
    loss: Tensor
    regret: float
    used: list[int]
    context: Tensor


def _score_selection(
    network: Judge, example: dict[str, Tensor], crop: _Crop, trials: Assessment, rng: Generator | None
) -> _Selection:
    """A quick example has no facts, so it teaches no ranking."""
    loss = _dense_loss(trials, _errors(crop.gram))
    regret = 0.0
    weights = torch.ones_like(crop.gram[0, 0])
    facts = example.get("facts")
    if facts is None:
        expected = network.predict_gains(trials, weights)
    else:
        regions = functional.avg_pool2d(_errors(example["gram"]), _REGION, ceil_mode=True)
        gains = _decibels(regions[:1], after_check(regions[:1], regions[1:], _KEPT_HARM))
        if rng:
            facts = facts + _OF_FACTS * facts.new_tensor(rng.standard_normal(facts.shape[1:]))
        expected, targets = network.rate(trials, weights, facts), gains.asinh()
        choices, wanted = (functional.pad(each, (1, 0)) / _SOFTNESS for each in (expected, targets))
        loss = loss + 0.5 * functional.smooth_l1_loss(expected, targets, beta=0.3)
        loss = loss + 0.1 * functional.kl_div(choices.log_softmax(0), wanted.softmax(0), reduction="sum")
        regret = float(gains.max().clamp(min=0) - functional.pad(gains, (1, 0))[int(choices.argmax())])
    expected = expected.detach()
    used = _choose_restored(expected, example["are_layered"].tolist(), rng)
    if rng and rng.random() < _ELSEWHERE:
        expected = expected.maximum(expected.new_tensor(rng.uniform(0, 2, len(expected))))
    context = encode_context(expected[used], example["are_exact"][used].tolist(), example["are_layered"][used].tolist())
    return _Selection(loss, regret, used, context)


def _score_check(network: Judge, crop: _Crop, selection: _Selection, results: Assessment) -> _Scores:
    """Adds the loss of the blend, and of the gain and the confidence that are predicted for it."""
    loss, regret, used, context = selection
    rows, weights = [0, *(1 + each for each in used)], torch.ones_like(crop.gram[0, 0])
    gram = crop.gram[rows][:, rows]
    blend = network.blend_logits(results, context).softmax(0)
    error = torch.einsum("ihw,jhw,ijhw->hw", blend, blend, gram).clamp(min=0)
    # Ripples in a calm place add little to the whole error, but they are what the eye sees.
    whole, local = ((each + FLOOR).log().mean() for each in (error.mean(), functional.avg_pool2d(error[None], 2)))
    loss = loss + _dense_loss(results, _errors(gram)) / 2 + 2 * whole.lerp(local, _LOCAL_WEIGHT)

    loss = loss + 2 * _OF_HARM * (whole - (gram[0, 0].mean() + FLOOR).log()).relu()

    gain = _decibels(gram[0, 0], error.detach())
    guess, logit = network.predict_outcome(
        network.sum_blend(Assessment(*(part.detach() for part in results)), context, blend.detach(), weights)
    )
    loss = loss + 0.2 * (
        functional.mse_loss(guess, gain.asinh())
        + functional.binary_cross_entropy_with_logits(logit, (gain > 0).float())
    )
    return _Scores(loss, regret, float(gain), guess.sinh().item(), logit.sigmoid().item())


def score(network: Judge, examples: list[dict[str, Tensor]], side: int, rng: Generator | None) -> list[_Scores]:
    """The loss and the figures of each example, on crops of at most `side` px. With `rng`, they are augmented."""
    side = min(side, *(min(each["before"].shape) // ALIGNMENT * ALIGNMENT for each in examples))
    crops = [_crop(each, side, rng) for each in examples]
    trials = _assess_together(network, crops, [crop.trials for crop in crops], are_trials=True)
    selections = [
        _score_selection(network, example, crop, assessed, rng)
        for example, crop, assessed in zip(examples, crops, trials, strict=True)
    ]
    afters = [crop.results[each.used] for crop, each in zip(crops, selections, strict=True)]
    results = _assess_together(network, crops, afters, are_trials=False)
    return [
        _score_check(network, crop, selection, assessed)
        for crop, selection, assessed in zip(crops, selections, results, strict=True)
    ]


def _draw(paths: dict[bool, list[Path]], rng: Generator, progress: float) -> Batch:
    """Small crops teach fastest. Large ones at the end teach how far the whole picture is to be believed."""
    quick, searched = (
        [load_file(paths[is_quick][at]) for at in rng.integers(len(paths[is_quick]), size=_BATCH[is_quick])]
        for is_quick in (True, False)
    )
    return [(quick + searched, 128)] if progress < 0.8 else [(quick[::2], 128), (searched, 256)]


def _validate(network: Judge, batches: list[Batch]) -> dict[str, float]:
    figures: dict[str, float] = {}
    for name, batch in zip(("validation", "quick"), batches, strict=True):
        scores = [each for examples, side in batch for each in score(network, examples, side, None)]
        losses, regrets, gains, expected, confidences = np.array([(s.loss.item(), *s[1:]) for s in scores]).T
        own = dict(loss=losses, gain=gains, regret=regrets, harmed=gains < -0.3)
        own |= dict(gain_error=np.abs(expected - gains), brier_score=(confidences - (gains > 0)) ** 2)
        figures |= {f"{name}_{key}": float(each.mean()) for key, each in own.items()}
    return figures


def judge_task(plan: TrainingPlan, folder: Path) -> Task[Batch]:
    with torch.random.fork_rng([]):
        torch.manual_seed(plan.seed)
        network = Judge()
        randomise(network)
    if plan.start:
        network.load_state_dict(read_tensors(plan.start, KIND)[0])

    def list_examples(is_held_out: bool) -> dict[bool, list[Path]]:
        """By whether they are quick."""
        paths = [path for path in sorted(folder.glob("*.safetensors")) if (HELD_OUT in path.name) == is_held_out]
        return {is_quick: [path for path in paths if (QUICK in path.name) == is_quick] for is_quick in (False, True)}

    training, validation = list_examples(False), list_examples(True)
    if not all([*training.values(), *validation.values()]):
        raise InputError(f"{folder}: has too few examples; raise --searches and --quick.")
    held_out = [[([load_file(path)], 448) for path in paths] for paths in validation.values()]

    def loss(batch: Batch, rng: Generator) -> Tensor:
        scores = [each for examples, side in batch for each in score(network, examples, side, rng)]
        return torch.stack([each.loss for each in scores]).mean()

    return Task(network, KIND, partial(_draw, training), loss, held_out, partial(_validate, network))
