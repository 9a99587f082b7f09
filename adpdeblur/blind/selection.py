"""Model selection. The judge rates a trial of each candidate, beside the evidence that its proposal brings."""

import math
from dataclasses import dataclass, replace
from functools import singledispatch

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.blind.blur_map import BlurHistogram
from adpdeblur.blind.candidates import Candidate
from adpdeblur.blind.rules import find_rivals, is_worth_restoring, prefer_softened_guess
from adpdeblur.kernels import describe
from adpdeblur.models.blur_map import restore_blindly
from adpdeblur.models.crops import Crops
from adpdeblur.models.data_step import build_data_step, local_kernels
from adpdeblur.models.judge import CELL, FACTS, Assessment, load_judge, register, run_judge
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, fill_holes
from adpdeblur.observation.pyramid import block_means, downsample, upsample
from adpdeblur.observation.saturation import find_clipped_areas
from adpdeblur.observation.windows import choose_textured_windows
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.fourier import grid_of
from adpdeblur.operators.threads import map_in_threads
from adpdeblur.operators.varying import Layers, sample_maps

# --- Quick restorations for the judge to look at. Tikhonov's shows a kernel's errors more plainly than the guide's.

_WEIGHTS = 0.012, 1e-6  # of ‖∇x‖² and ‖x‖²
_LOOSE = 0.1  # the noise that says how exactly unknown borders are inferred
_MOSTLY_WHITE = 0.2  # of a window: that is paper or sky, whose outline may be all the detail there is


@singledispatch
def _restored(blur: Blur, values: Tensor, weights: Tensor, box: Box, zoom: float) -> Tensor:
    """(h, w), for values (1, C, h, w) that start at the box. The blur was found `zoom` times as coarsely."""
    grey, frame = values.mean(1, keepdim=True), Frame.around(box.shape, grid_of(blur.kernel), 2)
    operator, first = blur.grey().to(grey).operator(frame, [box.start]), grey.new_tensor(_WEIGHTS)[None, None]
    crops = Crops(
        frame.extend(fill_holes(grey, weights)), frame.embed(weights), operator, frame, blur.grey().widest, _LOOSE
    )
    x = build_data_step(operator, crops, local_kernels(operator, crops), first).start(first).x
    return grey.lerp(frame.crop(x), weights.sign())[0, 0]


@_restored.register
def _(blur: Layers, values: Tensor, weights: Tensor, box: Box, zoom: float) -> Tensor:
    factor = max(1, round(zoom))
    small = block_means(values, factor)
    change = upsample((restore_blindly(small) - small).mean(1, keepdim=True), factor)
    return values[0].mean(0) + change[0, 0, : box.shape[0], : box.shape[1]]


class Window:
    """A part of a picture that is shrunk by `factor`. `screened` is that picture without what was never blurred."""

    def __init__(self, whole: Observation, screened: Observation, box: Box, factor: int) -> None:
        values, self.observed = whole.crops([box])
        self.values, self.box, self.factor = fill_holes(values, self.observed).clamp(-10, 10), box, factor
        clipped = find_clipped_areas(whole, box).amin(0)
        self.weights = screened.crops([box])[1] * (1 if clipped.mean() > _MOSTLY_WHITE else 1 - clipped)

    @property
    def grey(self) -> Tensor:
        return self.values[0].mean(0)

    def trial(self, candidate: Candidate) -> Tensor:
        weights, field = self.weights, candidate.field
        if field and field.blurred is not None and field.layers is None:
            size = [side / self.factor for side in field.size]
            corner = [at / self.factor - start for at, start in zip(field.corner, self.box.start, strict=True)]
            weights = weights * (
                sample_maps(weights.new_tensor(field.blurred[None]), size, corner, self.box.shape) > 0.5
            )
        zoom = (candidate.factor or 1) / self.factor
        return _restored(candidate.blur.downsample(self.factor), self.values, weights, self.box, zoom)


# --- Model selection. The judge rates a trial of each candidate, beside the evidence that its proposal brings.

_KINDS = ("given", "guess", "softened guess", "gaussian", "disk", "streak", "free-form")
_VARIATIONS = ("shake", "lens", "focus", "local", "layers")
_AREA, _SIDE = 480**2, 224  # of all windows together, and the least of one


@dataclass(frozen=True)
class Trials:
    whole: Observation
    screened: Observation  # without what was never blurred
    factor: int  # by which both are shrunk
    reading: BlurHistogram | None = None
    weakness: float = 0.0  # of the prior that will restore: 0 for the deep guide, and 1 for one with no network

    def windows(self, candidates: list[Candidate]) -> list[Window]:
        whole = downsample(self.whole, self.factor)
        screened = whole if self.screened.weights is self.whole.weights else downsample(self.screened, self.factor)
        side = max(_SIDE, *(3 * max(each.blur.kernel.shape[1:]) // self.factor for each in candidates))
        boxes = [whole.box]
        if whole.box.size > max(1.5 * _AREA, side**2):
            boxes = choose_textured_windows(screened, (side, side), max(1, _AREA // side**2))
        return [Window(whole, screened, box, self.factor) for box in boxes]

    def facts(self, candidates: list[Candidate]) -> Tensor:
        """(candidates, FACTS), each of about unit size."""
        best, has_guess = (
            max(each.evidence.log_ratio for each in candidates),
            any(each.kind == "guess" for each in candidates),
        )
        common = [has_guess, self.weakness, math.log(self.factor), 0, 0, 0, 0]
        if reading := self.reading:
            lengths = (math.log1p(length / self.factor) - 2 for length in (reading.length(), reading.subject_length))
            common[3:] = [reading.blurred, reading.motion, *lengths]

        def own(each: Candidate) -> list[float]:
            kernel, evidence = each.blur.downsample(self.factor).widest.mean(0).clamp(min=0), each.evidence
            length, width = describe(kernel.numpy())["extent"]
            sizes = length / 10, width / 4, float(kernel.sqrt().sum()) / 6, evidence.softness + 0.3
            falls = (
                evidence.log_ratio,
                evidence.smooth_log_ratio,
                2 * evidence.field_log_ratio,
                best - evidence.log_ratio,
            )
            return [
                *(each.kind == kind for kind in _KINDS),
                *(each.vary == vary for vary in _VARIATIONS),
                *map(math.log, (*sizes, 10 * (evidence.misfit or 0.1), 100 * evidence.noise + 0.1)),
                *(math.asinh(4 * fall) for fall in (*falls, evidence.trail_misfit, evidence.streak_log_ratio)),
                *(each.in_light, each.error.mismatch, math.log(each.error.noise_factor), evidence.is_processed),
                (each.factor or 1) > self.factor,
            ]

        facts = torch.tensor([own(each) + common for each in candidates], dtype=torch.float32)
        assert facts.shape[1] == FACTS
        return facts.nan_to_num().clamp(-5, 5)

    def rate(self, candidates: list[Candidate]) -> list[Candidate]:
        """With their expected gains."""
        windows = self.windows(candidates)

        def looked_at(each: Candidate) -> Assessment:
            trials = {window: register(window.trial(each), each.blur.kernel, self.factor) for window in windows}
            parts = [
                run_judge(load_judge(), window.grey, trial[None], are_trials=True) for window, trial in trials.items()
            ]
            return Assessment(*(torch.cat(same, -1) for same in zip(*parts, strict=True)))

        seen = Assessment(*map(torch.cat, zip(*map_in_threads(looked_at, candidates), strict=True)))
        weights = torch.cat([functional.avg_pool2d(each.observed[0], CELL, ceil_mode=True)[0] for each in windows], -1)
        gains = load_judge().rate(seen, weights, self.facts(candidates)).nan_to_num().sinh().tolist()
        return [replace(each, expected_gain=gain) for each, gain in zip(candidates, gains, strict=True)]


def select(trials: Trials, candidates: list[Candidate], vary: str) -> tuple[list[Candidate], list[Candidate]]:
    """The one or two candidates to restore with, and all of them from the best down.

    `candidates` are no blur, and then the others by their misfit. A kind of variation that the user has named in
    `vary` is taken if it was found at all.
    """
    none, *others = candidates
    if not others:
        return [none], [none]
    others = trials.rate(others)
    ranking = sorted([none, *others], key=lambda each: each.gain, reverse=True)
    named = [each for each in ranking if each.vary == vary != "none"]
    if named:
        return named[:1], ranking
    if not is_worth_restoring(ranking[0], trials.reading):
        return [none], ranking
    best = prefer_softened_guess(ranking[0], others)
    ranking.sort(key=lambda each: each is not best)
    return [best, *find_rivals(best, ranking)], ranking
