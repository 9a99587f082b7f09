"""Model selection. The judge rates a trial of each candidate, beside the evidence that its proposal brings."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.shrinking import shrunk
from adpdeblur.estimate.windows import textured_windows
from adpdeblur.judge.network import CELL, FACTS, Seen
from adpdeblur.judge.running import judge, registered, seen_by
from adpdeblur.kernels import describe
from adpdeblur.operators.threads import all_of
from adpdeblur.psf.estimate import Candidate
from adpdeblur.psf.reading import Reading
from adpdeblur.psf.trial import Window

_KINDS = ("given", "guess", "softened guess", "gaussian", "disk", "streak", "free-form")
_VARIATIONS = ("shake", "lens", "focus", "local", "layers")
_AREA, _SIDE = 480**2, 224  # of all windows together, and the least of one
_LEAST_GAIN = 0.1  # dB: what is worth a restoration
_LEAST_IF_SHARP = 0.7  # to touch a picture whose subject is sharp: by about this much, the judge overrates small gains
_RIVAL = 0.5  # the share of the best one's gain that is worth a second restoration


@dataclass(frozen=True)
class Trials:
    whole: Observation
    screened: Observation  # without what was never blurred
    factor: int  # by which both are shrunk
    reading: Reading | None = None
    weakness: float = 0.0  # of the prior that will restore: 0 for the deep guide, and 1 for one with no network

    def windows(self, candidates: list[Candidate]) -> list[Window]:
        whole = shrunk(self.whole, self.factor)
        screened = whole if self.screened.weights is self.whole.weights else shrunk(self.screened, self.factor)
        side = max(_SIDE, *(3 * max(each.blur.kernel.shape[1:]) // self.factor for each in candidates))
        boxes = [whole.box]
        if whole.box.size > max(1.5 * _AREA, side**2):
            boxes = textured_windows(screened, (side, side), max(1, _AREA // side**2))
        return [Window(whole, screened, box, self.factor) for box in boxes]

    def facts(self, candidates: list[Candidate]) -> Tensor:
        """(candidates, FACTS), each of about unit size."""
        best, has_guess = (
            max(each.evidence.fall for each in candidates),
            any(each.kind == "guess" for each in candidates),
        )
        common = [has_guess, self.weakness, math.log(self.factor), 0, 0, 0, 0]
        if reading := self.reading:
            lengths = (math.log1p(length / self.factor) - 2 for length in (reading.length(), reading.subject_length))
            common[3:] = [reading.blurred, reading.motion, *lengths]

        def own(each: Candidate) -> list[float]:
            kernel, evidence = each.blur.shrunk(self.factor).widest.mean(0).clamp(min=0), each.evidence
            length, width = describe(kernel.numpy())["extent"]
            sizes = length / 10, width / 4, float(kernel.sqrt().sum()) / 6, evidence.softness + 0.3
            falls = evidence.fall, evidence.smooth_fall, 2 * evidence.field_fall, best - evidence.fall
            return [
                *(each.kind == kind for kind in _KINDS),
                *(each.vary == vary for vary in _VARIATIONS),
                *map(math.log, (*sizes, 10 * (evidence.misfit or 0.1), 100 * evidence.noise + 0.1)),
                *(math.asinh(4 * fall) for fall in (*falls, evidence.trail_misfit, evidence.trail_fall)),
                *(each.in_light, each.error.mismatch, math.log(each.error.noise_factor), evidence.is_processed),
                (each.factor or 1) > self.factor,
            ]

        facts = torch.tensor([own(each) + common for each in candidates], dtype=torch.float32)
        assert facts.shape[1] == FACTS
        return facts.nan_to_num().clamp(-5, 5)

    def rated(self, candidates: list[Candidate]) -> list[Candidate]:
        """With their expected gains."""
        windows = self.windows(candidates)

        def looked_at(each: Candidate) -> Seen:
            trials = {window: registered(window.trial(each), each.blur.kernel, self.factor) for window in windows}
            parts = [seen_by(judge(), window.grey, trial[None], are_trials=True) for window, trial in trials.items()]
            return Seen(*(torch.cat(same, -1) for same in zip(*parts, strict=True)))

        seen = Seen(*map(torch.cat, zip(*all_of(looked_at, candidates), strict=True)))
        weights = torch.cat([functional.avg_pool2d(each.observed[0], CELL, ceil_mode=True)[0] for each in windows], -1)
        gains = judge().rated(seen, weights, self.facts(candidates)).nan_to_num().sinh().tolist()
        return [replace(each, expected_gain=gain) for each, gain in zip(candidates, gains, strict=True)]


def _gain(candidate: Candidate) -> float:
    return candidate.expected_gain or 0.0


def select(trials: Trials, candidates: list[Candidate], vary: str) -> tuple[list[Candidate], list[Candidate]]:
    """The one or two to restore with, and all from the best down. No blur is the first of `candidates`.

    A kind of variation that the user has named is taken if it was found at all.
    """
    none, *others = candidates
    if not others:
        return [none], [none]
    others = trials.rated(others)
    ranking = sorted([none, *others], key=_gain, reverse=True)
    if named := [each for each in ranking if each.vary == vary != "none"]:
        return named[:1], ranking
    is_sharp = trials.reading is not None and trials.reading.verdict == "sharp"
    if _gain(best := ranking[0]) < (_LEAST_IF_SHARP if is_sharp else _LEAST_GAIN):
        return [none], ranking
    if best.kind == "guess":  # too little blur leaves no ringing for the judge to see, but the spectrum shows it
        best = next(each for each in others if each.kind.endswith("guess"))
    ranking.sort(key=lambda each: each is not best)
    # The local network and one exact model may each be right in another part of the picture.
    rivals = (each for each in ranking if each.blur.is_rough != best.blur.is_rough)
    return [best, *[each for each in rivals if _gain(each) >= _RIVAL * _gain(best)][:1]], ranking
