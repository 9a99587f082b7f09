"""The rules around the judge that were set by hand. Each makes up for something that the judge does not see."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.blind.blur_map import BlurHistogram
from adpdeblur.blind.candidates import Candidate
from adpdeblur.blind.fits import BETTER, CLEAR, KernelFit, penalised_misfit
from adpdeblur.kernels.description import length_of
from adpdeblur.models.judge import CELL, MARGIN

_WORTH_A_SEARCH = 0.1  # the fraction of the detail that the blur map finds blurred
_LEAST_GAIN = 0.1  # dB
_LEAST_IF_SHARP = 0.7  # dB
_RIVAL = 0.5  # of the best candidate's gain
# These are proposed only if they fit clearly better than one kernel, and layers cannot stand in for them.
_FITTED_FIELDS = "shake", "lens"
# (Fractions of motion, the most that a kernel may exceed the blur map's length by). Only a path has faint ends.
_LONGER = (0, 0.25), (2, 4)
_GIVEN_ODDS = 3.0  # on the logarithm of the odds
_SNAP = 0.06  # a blend weight
SURE = 0.8  # a confidence
_DULLER = 0.85  # of the input's sharpness. Good results of the census read as low as 0.88


def is_worth_a_search(histogram: BlurHistogram, motion_only: bool) -> bool:
    """1. Where next to nothing is blurred, a search could only find a pattern of the scene."""
    return not histogram.has_detail or (histogram.moved if motion_only else histogram.blurred) >= _WORTH_A_SEARCH


def keep_simplest(fits: list[KernelFit]) -> list[KernelFit]:
    """2. Where a Gaussian explains the spectrum as well as any shape does, the shapes go. No blur is the first fit.

    The judge sees only trials, in which a disk of the same width looks crisper.
    """
    gaussians = [each for each in fits if each.kind == "gaussian" and each.misfit < BETTER * fits[0].misfit]
    if not gaussians or min(map(penalised_misfit, fits)) < penalised_misfit(gaussians[0]) + math.log(BETTER):
        return fits
    return [each for each in fits if each.kind not in ("disk", "streak", "free-form")]


def is_worth_restoring(best: Candidate, is_sharp: bool, background: bool) -> bool:
    """3. A gain must be visible. 4. A picture whose subject is sharp is not touched unasked for a small one."""
    return best.gain >= (_LEAST_IF_SHARP if is_sharp and not background else _LEAST_GAIN)


def _is_pinned(candidate: Candidate) -> bool:
    """Whether the whole picture's spectrum shows the zeros of this disk or streak."""
    return candidate.kind in ("disk", "streak") and candidate.vary == "none" and candidate.error.mismatch < 0.5


def prefer_by_evidence(best: Candidate, by_misfit: list[Candidate]) -> Candidate:
    """5. The spectra show what a trial hardly does: too little blur, a variation left out, and a needless free form.

    Light streaks show a shake that was missed, since a trial leaves clipped lights as they are.
    """
    if best.kind == "guess":
        return next(each for each in by_misfit if each.kind in ("guess", "softened guess"))
    shown = [each for each in by_misfit if each.vary in _FITTED_FIELDS or each.evidence.trail_log_ratio > CLEAR]
    if best.kind == "free-form" and not shown and _is_pinned(by_misfit[0]):
        shown = by_misfit[:1]
    return max((each for each in shown if each.gain >= _RIVAL * best.gain), key=lambda each: each.gain, default=best)


def find_rivals(best: Candidate, ranking: list[Candidate]) -> list[Candidate]:
    """6. Layers and an exact model may each be right in another part of the picture. None, or the other of the two."""
    is_panned = best.kind == "streak" and _is_pinned(best)
    if is_panned or best.vary in _FITTED_FIELDS or best.evidence.log_ratio > CLEAR:  # it has explained every part
        return []
    others = (each for each in ranking if each.blur.is_layered != best.blur.is_layered)
    return [each for each in others if each.gain >= _RIVAL * best.gain][:1]


def trust_given_kernel(candidate: Candidate, mismatch: float, log_ratio: Tensor) -> Tensor | float:
    """7. What to add to a restoration's logits (rows, columns), given the judge's `log_ratio` of the errors.

    The judge takes very crisp detail for an overshoot. So a kernel that was not fitted to the picture is trusted
    wherever the restoration does well all around. The more its model is doubted, the better it must do.
    """
    if candidate.kind not in ("given", "guess"):
        return 0.0
    reach = MARGIN // CELL
    around = functional.avg_pool2d(log_ratio.nan_to_num()[None], 2 * reach + 1, 1, reach, count_include_pad=False)[0]
    return _GIVEN_ODDS * functional.softplus(6 * (around - 2 * mismatch))


def snap_weights(weights: Tensor) -> Tensor:
    """8. A weight (restorations, rows, columns) near 0 or 1 becomes that, so that a place shows one of them alone."""
    weights = (torch.cat([1 - weights.sum(0, keepdim=True), weights]) - _SNAP).clamp(min=0)
    return weights[1:] / weights.sum(0)


def is_clearly_better(expected_gain: float, confidence: float) -> bool:
    """9. A result takes the input's place only for a gain that is visible, and likely."""
    return expected_gain >= _LEAST_GAIN and confidence >= SURE


def is_more_blurred(before: BlurHistogram, after: BlurHistogram) -> bool:
    """10. The judge misses the ghosts of a false kernel in a repeated pattern. The blur map reads them as motion."""
    return before.has_detail and after.sharpness < _DULLER * before.sharpness


def only_smooths(before: BlurHistogram, loses_detail: Callable[[], bool]) -> bool:
    """11. A sharp picture has no empty frequencies, so its texture is taken for noise. The judge shares that error."""
    return before.verdict == "sharp" and loses_detail()


def spares_the_subject(candidate: Candidate, motion_only: bool) -> bool:
    """12. A blur of the whole picture cannot be right if a part of it is in focus. It has fitted a pattern.

    The user's own guess stands, since the blur map can take a crisp scene's thin shake for focus.
    """
    if candidate.kind in ("guess", "softened guess"):
        return True
    if motion_only:
        return candidate.kind == "streak" and candidate.vary in ("local", "layers")
    return candidate.vary not in ("none", "shake")


def is_possible(candidate: Candidate, histogram: BlurHistogram | None) -> bool:
    """13. Nor can a shake be many times as long as the sharpest part's blur, where the blur map sees little motion."""
    if histogram is None or candidate.kind != "free-form" or histogram.motion > 0.5:
        return True
    longest = float(np.interp(histogram.motion, *_LONGER)) * histogram.subject_length
    return length_of(candidate.blur.kernel.mean(0).clamp(min=0)) < longest
