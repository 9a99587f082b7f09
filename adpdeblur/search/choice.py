"""Which candidate to believe.

    score = ½ (log(misfit) + the price of the candidate's freedom) − ½ the judge's merit

The logarithm weighs a gain against what stays unexplained, so a picture that the model fits poorly needs more evidence.
The judge knows only simulated cameras, and neither a user's guess nor light trails. For those the first term decides.
"""

import math
from typing import NamedTuple

import numpy as np

from adpdeblur.search.candidates import Candidate
from adpdeblur.search.judge import KINDS, merits
from adpdeblur.search.patches import Patches

_LEAST_MERIT = 0.3  # below it, undoing a blur harms as often as it helps
_CLEAR_LEAD = 0.35  # in log(misfit): it gives a confidence of 1 − 1/e, as a merit of 1 more than the least does
_PRICES = {"none": 0.0, "guess": 0.06, "softened guess": 0.08, "free-form": 0.15}
_PRESET_PRICE = 0.1
_HINT = 0.08  # evidence
_OVERRULING = 0.11  # the price of "none" when the user has said that there is blur
_AREA_PRICE = 1 / 1500  # for each pixel that a free-form kernel covers
_SHARED = 0.4  # of the trails' lead, which any kernel of about their shape has
_TRAILS = 0.7  # the say of light trails, beside that of the spectrum


class Choice(NamedTuple):
    ranking: list[tuple[float, Candidate]]  # with their scores, the lowest and best first
    confidence: float  # from 0 to 1, by the best one's lead over no blur
    in_light: bool = False  # the kernel is that of a blur before the camera's curve

    @property
    def best(self) -> Candidate:
        return self.ranking[0][1]

    @property
    def is_pictured(self) -> bool:
        """By light trails."""
        return any(each.trail_misfit for each in self.candidates)

    @property
    def hints_at_blur(self) -> bool:
        return max(evidence(each, self.candidates) for each in self.candidates) > _HINT

    @property
    def candidates(self) -> list[Candidate]:
        return [each for _, each in self.ranking]


def priced(candidate: Candidate, scale: float = 1) -> float:
    """`scale` is that of the picture in which it was found."""
    price = _PRICES.get(candidate.kind, _PRESET_PRICE)
    if candidate.kind == "free-form":
        # A wide haze can mimic the scene's own patterns, and a near point the lens of a sharp picture.
        price += _AREA_PRICE * (float(np.sqrt(candidate.kernel).sum()) / scale) ** 2
        price += 0.15 * (candidate.kernel.max() * scale**2 > 0.2)
    return float(math.log(candidate.misfit) + price + _TRAILS * candidate.trail_misfit)


def evidence(candidate: Candidate, candidates: list[Candidate]) -> float:
    """The fall in log(misfit) from that of no blur."""
    none = _none(candidates)
    return math.log(none.misfit / candidate.misfit) + (1 - _SHARED) * _TRAILS * (
        none.trail_misfit - candidate.trail_misfit
    )


def confidence_of(lead: float) -> float:
    return 1 - math.exp(-max(lead, 0) / _CLEAR_LEAD)


def choose(candidates: list[Candidate], patches: Patches) -> Choice:
    """The first candidate is no blur. A guess stays if it fits as well as the judge's favourite, for its price."""
    judged = [each for each in candidates if each.kind in KINDS]
    scores = [
        (priced(each) - priced(judged[0]) + _CLEAR_LEAD * (_LEAST_MERIT - merit)) / 2 if each.kind != "none" else 0.0
        for each, merit in zip(judged, merits(judged, patches), strict=True)
    ]
    ranking = _in_order(list(zip(scores, judged, strict=True)))
    least, favourite = ranking[0]
    to_beat = priced(favourite) + _OVERRULING * (favourite.kind == "none")
    ranking += [(least + priced(each) - to_beat, each) for each in candidates if each.kind not in KINDS]
    ranking = _in_order(ranking)
    return Choice(ranking, confidence_of(-ranking[0][0]))


def choose_by_trails(candidates: list[Candidate]) -> Choice:
    """Lamps ring in any trial restoration."""
    ranking, none = _in_order([(priced(each), each) for each in candidates]), _none(candidates)
    least, best = ranking[0]
    lead = priced(none) - least - _SHARED * _TRAILS * (none.trail_misfit - best.trail_misfit)
    return Choice(ranking, confidence_of(lead), in_light=True)


def _none(candidates: list[Candidate]) -> Candidate:
    return next(each for each in candidates if each.kind == "none")


def _in_order(ranking: list[tuple[float, Candidate]]) -> list[tuple[float, Candidate]]:
    return sorted(ranking, key=lambda pair: pair[0])
