"""Which candidate to believe.

    score = log(misfit) + price of the candidate's freedom

The logarithm judges a gain against what stays unexplained. So a small, compressed or strangely patterned picture,
which the model fits poorly with any kernel, needs more evidence than a large clean one.
"""

import math
from typing import NamedTuple

import numpy as np

from adpdeblur.search.candidates import Candidate
from adpdeblur.search.patches import Patches
from adpdeblur.search.ringing import ringing

_PRICES = {"guess": 0.06, "softened guess": 0.08, "gaussian": 0.08, "disk": 0.10, "streak": 0.11, "free-form": 0.15}
_OVERRULING = 0.11  # the price of "none" when the user has said that there is blur
_RINGING_PRICE, _HARMLESS = 1.6, 0.06
_CLEAR_LEAD = 0.35  # the lead over no blur that gives a confidence of 1 − 1/e
_SHARED = 0.4  # of the trails' lead, which any kernel of about their shape has
_TRAILS = 0.7  # the say of light trails, beside that of the spectrum
_AREA_PRICE = 1 / 1500  # for each pixel that a free-form kernel covers
_DEFOCUS_PRICE = 0.25  # more for a free-form kernel, once defocus is evident


class Choice(NamedTuple):
    best: Candidate
    candidates: list[Candidate]
    confidence: float  # from 0 to 1, by the best one's lead over no blur
    in_light: bool = False  # the kernel is that of a blur before the camera's curve


def ranked(candidates: list[Candidate], scale: float = 1) -> list[tuple[float, Candidate]]:
    """With their scores, the lowest and best first. `scale` is that of the picture they were judged on."""
    prices = {**_PRICES, "none": _OVERRULING * any(each.kind == "guess" for each in candidates)}
    if _shows_defocus(candidates):
        prices["free-form"] += _DEFOCUS_PRICE
    scores = [
        math.log(each.misfit) + prices[each.kind] + _shape_price(each, scale) + _TRAILS * each.trail_misfit
        for each in candidates
    ]
    return sorted(zip(scores, candidates, strict=True), key=lambda pair: pair[0])


def evidence(candidate: Candidate, candidates: list[Candidate]) -> float:
    """The fall in log(misfit) from that of no blur."""
    none = next(each for each in candidates if each.kind == "none")
    return math.log(none.misfit / candidate.misfit) + (1 - _SHARED) * _TRAILS * (
        none.trail_misfit - candidate.trail_misfit
    )


def choose(candidates: list[Candidate], patches: Patches | None) -> Choice:
    """The best, once ringing in a trial restoration of the patches is priced in. Only possible winners are tried."""
    best, least, ranking = candidates[0], math.inf, ranked(candidates)
    for score, each in ranking:
        if patches and score < least and each.kind not in ("none", "guess"):
            score += _RINGING_PRICE * max(ringing(patches, each.square) - _HARMLESS, 0)
        if score < least:
            best, least = each, score
    none_score, none = next(pair for pair in ranking if pair[1].kind == "none")
    lead = none_score - least - _SHARED * _TRAILS * (none.trail_misfit - best.trail_misfit)
    return Choice(best, candidates, confidence_of(lead))


def confidence_of(lead: float) -> float:
    return 1 - math.exp(-max(lead, 0) / _CLEAR_LEAD)


def _shows_defocus(candidates: list[Candidate]) -> bool:
    """Rings of zeros do not arise by chance. With them, a free-form kernel is most often a disk full of noise."""
    disk = min((each.misfit for each in candidates if each.kind == "disk"), default=math.inf)
    return all(disk < 0.9 * each.misfit for each in candidates if each.kind in ("none", "gaussian"))


def _shape_price(candidate: Candidate, scale: float) -> float:
    """For shapes that a scene can feign."""
    if candidate.kind == "streak":  # a stub is often just the scene's grain
        return 0.06 if candidate.fit.shape[0] < 4.5 else 0.0
    if candidate.kind != "free-form":
        return 0.0
    # A wide haze can mimic the scene's own patterns, and a near point the lens of a sharp picture.
    area = (float(np.sqrt(candidate.kernel).sum()) / scale) ** 2
    return _AREA_PRICE * area + (0.15 if candidate.kernel.max() * scale**2 > 0.2 else 0.0)
