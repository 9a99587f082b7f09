"""Model selection. The judge rates a trial of each candidate, beside the evidence that its estimator brings.

A trial is a quick Tikhonov deconvolution of a few windows. It shows a kernel's errors more plainly than the unrolled
network's result does.
"""

import math
from dataclasses import dataclass, replace
from functools import singledispatch

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.blind.blur_map import BlurHistogram
from adpdeblur.blind.candidates import Candidate
from adpdeblur.blind.rules import find_rivals, is_possible, is_worth_restoring, prefer_by_evidence, spares_the_subject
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

_TIKHONOV_WEIGHTS = 0.012, 1e-6  # of ‖∇x‖² and ‖x‖²
_LOOSE = 0.1  # the noise that says how exactly unknown borders are inferred
_MOSTLY_WHITE = 0.2  # of a window: that is paper or sky, whose outline may be all the detail there is
_AREA, _SIDE = 480**2, 224  # of all windows together, and the least of one

# The judge was trained on these, in this order.
_KINDS = ("given", "guess", "softened guess", "gaussian", "disk", "streak", "free-form")
_VARIATIONS = ("shake", "lens", "focus", "local", "layers")


@singledispatch
def _restore_quickly(blur: Blur, values: Tensor, weights: Tensor, box: Box, zoom: float) -> Tensor:
    """Luminance (h, w), for the values (1, C, h, w) of a box. The blur was found `zoom` times as coarsely."""
    grey = values.mean(1, keepdim=True)
    frame = Frame.around(box.shape, grid_of(blur.kernel), 2)
    operator = blur.grey().to(grey).operator(frame, [box.start])
    data = frame.extend(fill_holes(grey, weights))
    crops = Crops(data, frame.embed(weights), operator, frame, blur.grey().widest, sigma=_LOOSE)
    tikhonov = grey.new_tensor(_TIKHONOV_WEIGHTS)[None, None]
    x = build_data_step(operator, crops, local_kernels(operator, crops), tikhonov).start(tikhonov).x
    return grey.lerp(frame.crop(x), weights.sign())[0, 0]


@_restore_quickly.register
def _(blur: Layers, values: Tensor, weights: Tensor, box: Box, zoom: float) -> Tensor:
    factor = max(1, round(zoom))
    small = block_means(values, factor)
    change = upsample((restore_blindly(small) - small).mean(1, keepdim=True), factor)
    return values[0].mean(0) + change[0, 0, : box.shape[0], : box.shape[1]]


class Window:
    """A part of the picture in which candidates are tried."""

    def __init__(self, whole: Observation, screened: Observation, box: Box, factor: int) -> None:
        """Both observations are downsampled by `factor` already. `screened` is without what was never blurred."""
        self.box, self.factor = box, factor
        values, self.observed = whole.crops([box])
        self.values = fill_holes(values, self.observed).clamp(-10, 10)
        _, self.weights = screened.crops([box])
        clipped = find_clipped_areas(whole, box).amin(0)
        if clipped.mean() <= _MOSTLY_WHITE:
            self.weights = self.weights * (1 - clipped)

    @property
    def grey(self) -> Tensor:
        return self.values[0].mean(0)

    def try_candidate(self, candidate: Candidate) -> Tensor:
        """Its trial (h, w)."""
        weights, field = self.weights, candidate.field
        if field and field.blurred is not None and field.layers is None:
            size = [side / self.factor for side in field.size]
            corner = [at / self.factor - start for at, start in zip(field.corner, self.box.start, strict=True)]
            blurred = sample_maps(weights.new_tensor(field.blurred[None]), size, corner, self.box.shape)
            weights = weights * (blurred > 0.5)
        zoom = (candidate.factor or 1) / self.factor
        return _restore_quickly(candidate.blur.downsample(self.factor), self.values, weights, self.box, zoom)


@dataclass(frozen=True)
class Trials:
    """A picture on which the judge rates candidates."""

    whole: Observation
    screened: Observation  # without what was never blurred
    factor: int  # by which both are to be downsampled
    histogram: BlurHistogram | None = None
    weakness: float = 0.0  # of the prior that will restore: 0 for the deep unrolled network, and 1 with no network

    def rate(self, candidates: list[Candidate]) -> list[Candidate]:
        """The candidates with their expected gains."""
        judge, windows = load_judge(), self._choose_windows(candidates)

        def assess(candidate: Candidate) -> Assessment:
            parts = []
            for window in windows:
                trial = register(window.try_candidate(candidate), candidate.blur.kernel, self.factor)
                parts.append(run_judge(judge, window.grey, trial[None], are_trials=True))
            return _concatenate(parts, -1)  # the windows lie side by side

        assessed = _concatenate(map_in_threads(assess, candidates), 0)
        observed = [functional.avg_pool2d(window.observed[0], CELL, ceil_mode=True)[0] for window in windows]
        gains = judge.rate(assessed, torch.cat(observed, -1), self.encode_facts(candidates)).nan_to_num().sinh()
        return [replace(each, expected_gain=gain) for each, gain in zip(candidates, gains.tolist(), strict=True)]

    def encode_facts(self, candidates: list[Candidate]) -> Tensor:
        """(candidates, FACTS), each of about unit size. A change to them calls for training the judge again."""
        has_guess = any(each.kind == "guess" for each in candidates)
        common = [has_guess, self.weakness, math.log(self.factor)]
        if self.histogram:
            lengths = self.histogram.length(), self.histogram.subject_length
            common += [self.histogram.blurred, self.histogram.motion]
            common += [math.log1p(length / self.factor) - 2 for length in lengths]
        else:
            common += [0, 0, 0, 0]
        best = max(each.evidence.log_ratio for each in candidates)
        facts = torch.tensor([self._own_facts(each, best) + common for each in candidates], dtype=torch.float32)
        assert facts.shape[1] == FACTS
        return facts.nan_to_num().clamp(-5, 5)

    def _own_facts(self, candidate: Candidate, best_log_ratio: float) -> list[float]:
        evidence = candidate.evidence
        kernel = candidate.blur.downsample(self.factor).widest.mean(0).clamp(min=0)
        length, width = describe(kernel.numpy())["extent"]
        sizes = (
            length / 10,
            width / 4,
            float(kernel.sqrt().sum()) / 6,
            evidence.softness + 0.3,
            10 * (evidence.misfit or 0.1),
            100 * evidence.noise + 0.1,
        )
        log_ratios = (
            evidence.log_ratio,
            evidence.smooth_log_ratio,
            2 * evidence.field_log_ratio,
            best_log_ratio - evidence.log_ratio,
            evidence.trail_misfit,
            evidence.trail_log_ratio,
        )
        return [
            *(candidate.kind == kind for kind in _KINDS),
            *(candidate.vary == vary for vary in _VARIATIONS),
            *(math.log(size) for size in sizes),
            *(math.asinh(4 * ratio) for ratio in log_ratios),
            candidate.in_light,
            candidate.error.mismatch,
            math.log(candidate.error.noise_factor),
            evidence.is_processed,
            (candidate.factor or 1) > self.factor,
        ]

    def _choose_windows(self, candidates: list[Candidate]) -> list[Window]:
        """All of a small picture, or its most textured parts. Each is three times the longest kernel."""
        whole = downsample(self.whole, self.factor)
        screened = whole if self.screened.weights is self.whole.weights else downsample(self.screened, self.factor)
        longest = max(max(each.blur.kernel.shape[1:]) for each in candidates)
        side = max(_SIDE, 3 * longest // self.factor)
        boxes = [whole.box]
        if whole.box.size > max(1.5 * _AREA, side**2):
            boxes = choose_textured_windows(screened, (side, side), max(1, _AREA // side**2))
        return [Window(whole, screened, box, self.factor) for box in boxes]


def _concatenate(parts: list[Assessment], dim: int) -> Assessment:
    return Assessment._make(torch.cat(same, dim) for same in zip(*parts, strict=True))


def select(
    trials: Trials, candidates: list[Candidate], vary: str, motion_only: bool, background: bool = False
) -> tuple[list[Candidate], list[Candidate]]:
    """The one or two candidates to restore with, and all of them from the best down.

    `candidates` are no blur, and then the others by their misfit. A kind of variation that the user has named in
    `vary` is taken if it was found at all. With `motion_only`, only a streak in a part of the picture may be chosen.
    `background` says that the user wants a soft one sharpened.
    """
    none, *others = candidates
    if not others:
        return [none], [none]
    others = trials.rate(others)
    ranking = sorted([none, *others], key=lambda each: each.gain, reverse=True)
    named = [each for each in ranking if vary != "none" and each.vary == vary]
    if named:
        return named[:1], ranking
    is_sharp = trials.histogram is not None and trials.histogram.verdict == "sharp"
    allowed = [each for each in ranking if not is_sharp or each is none or spares_the_subject(each, motion_only)]
    allowed = [each for each in allowed if is_possible(each, trials.histogram)]
    if not is_worth_restoring(allowed[0], is_sharp, background):
        return [none], ranking
    best = prefer_by_evidence(allowed[0], [each for each in others if each in allowed])
    ranking.sort(key=lambda each: each is not best)
    return [best, *find_rivals(best, allowed)], ranking
