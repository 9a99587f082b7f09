"""Which candidate to believe.

    score = log(misfit) + price of the candidate's freedom

The logarithm judges a gain against what stays unexplained. So a small, compressed or strangely patterned picture,
which the model fits poorly with any kernel, needs more evidence than a large clean one.
"""

import math

import numpy as np

from adpdeblur.search.candidates import Candidate
from adpdeblur.search.patches import Patches
from adpdeblur.search.ringing import ringing

_PRICES = {"guess": 0.06, "softened guess": 0.08, "gaussian": 0.08, "disk": 0.10, "streak": 0.11, "free-form": 0.15}
_OVERRULING = 0.11  # the price of "none" when the user has said that there is blur
_AREA_PRICE = 1 / 1500  # for each pixel that a free-form kernel covers
_DEFOCUS_PRICE = 0.25  # more for a free-form kernel, once defocus is evident


def ranked(candidates: list[Candidate], scale: float = 1) -> list[tuple[float, Candidate]]:
    """With their scores, the lowest and best first. `scale` is that of the picture they were judged on."""
    prices = {**_PRICES, "none": _OVERRULING * any(each.kind == "guess" for each in candidates)}
    if _shows_defocus(candidates):
        prices["free-form"] += _DEFOCUS_PRICE
    scores = [math.log(each.misfit) + prices[each.kind] + _shape_price(each, scale) for each in candidates]
    return sorted(zip(scores, candidates, strict=True), key=lambda pair: pair[0])


def evidence(candidate: Candidate, candidates: list[Candidate]) -> float:
    """The fall in log(misfit) from that of no blur."""
    return math.log(next(each.misfit for each in candidates if each.kind == "none") / candidate.misfit)


def choose(candidates: list[Candidate], patches: Patches) -> Candidate:
    """The best that does not ring. The less evidence a kernel has, the less ringing it is forgiven."""
    return next(
        each
        for _, each in ranked(candidates)
        if each.kind in ("none", "guess")
        or ringing(patches, each.square) < np.clip(0.7 * evidence(each, candidates), 0.1, 0.45)
    )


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
