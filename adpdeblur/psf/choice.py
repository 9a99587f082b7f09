"""Which candidate to believe.

There are two opinions: log(misfit) plus prices for freedom and for ringing, and the judge's merit. The logarithm
weighs a gain against what stays unexplained, so a picture that the model fits poorly needs more evidence.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from adpdeblur.psf.candidates import BETTER, Candidate
from adpdeblur.psf.judge import merits
from adpdeblur.psf.patches import Patches
from adpdeblur.psf.trial import ringing, trial_signs

# The judge knows only simulated cameras. It tells well whether a blur is feigned, but real shake is seldom as plain as
# it expects.
_SAY_ON_WHETHER, _SAY_ON_WHICH = 0.5, 0.3
_LEAST_MERIT = 0.3  # below it, undoing a blur harms as often as it helps
_CLEAR_LEAD = 0.35  # in log(misfit): it gives a confidence of 1 − 1/e, as a merit of 1 more than the least does
_PRICES = {"none": 0.0, "guess": 0.06, "softened guess": 0.08, "free-form": 0.15}
_PRESET_PRICE = 0.1
# A short shape that hardly fits better than the Gaussian is that again, with the scene's grain.
_SHAPED, _STUB, _STUB_PRICE = ("disk", "streak", "free-form"), 5.5, 0.2
_RINGING_PRICE, _HARMLESS = 1.1, 0.06
_SIGHTING_PRICE = 0.05  # a shake that a quick look shows steers the whole search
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
        price += _AREA_PRICE * candidate.area / scale**2
        price += 0.15 * (candidate.kernel.max() * scale**2 > 0.2)
    return float(math.log(candidate.misfit) + price + _TRAILS * candidate.trail_misfit)


def evidence(candidate: Candidate, candidates: list[Candidate]) -> float:
    """The fall in log(misfit) from that of no blur."""
    none = no_blur(candidates)
    return math.log(none.misfit / candidate.misfit) + (1 - _SHARED) * _TRAILS * (
        none.trail_misfit - candidate.trail_misfit
    )


def confidence_of(lead: float) -> float:
    return 1 - math.exp(-max(lead, 0) / _CLEAR_LEAD)


def choose(candidates: list[Candidate], patches: Patches) -> Choice:
    """The first candidate is no blur. A user's guess is not tried, and has the benefit of the best merit."""
    none, *others = candidates
    if not others:
        return Choice([(0.0, none)], 0.0)
    tried = [each for each in candidates if "guess" not in each.kind]
    signs = trial_signs(tried, patches)
    merit, rang = (dict(zip(tried, part, strict=True)) for part in (merits(tried, signs), _ringing_prices(signs)))
    plain = min(each.misfit for each in candidates if each.kind in ("none", "gaussian"))

    def opinion(each: Candidate, judges_say: float) -> float:
        fit, rating = priced(each) - priced(none), _CLEAR_LEAD * (_LEAST_MERIT - merit.get(each, max(merit.values())))
        return fit + judges_say * (rating - fit)

    def score(each: Candidate) -> float:
        is_stub = each.kind in _SHAPED and each.length < _STUB and each.misfit > BETTER * plain
        return float(opinion(each, _SAY_ON_WHICH) + _STUB_PRICE * is_stub + rang.get(each, 0))

    # The prices for stubs and ringing decide only which blur wins, and not whether there is one.
    ranking = _in_order([(score(each), each) for each in others])
    least, best = ranking[0]
    lead = _OVERRULING * (len(tried) < len(candidates)) - opinion(best, _SAY_ON_WHETHER)
    return Choice(_in_order([(least + lead, none), *ranking]), confidence_of(lead))


def choose_roughly(candidates: list[Candidate], patches: Patches) -> Candidate:
    """Without the judge, which knows only polished kernels."""
    prices = _ringing_prices(trial_signs(candidates, patches)) / (1 - _SAY_ON_WHICH)
    return candidates[
        np.argmin([priced(each) + _SIGHTING_PRICE * (each.kind == "free-form") for each in candidates] + prices)
    ]


def choose_by_trails(candidates: list[Candidate]) -> Choice:
    """Lamps ring in any trial restoration."""
    ranking, none = _in_order([(priced(each), each) for each in candidates]), no_blur(candidates)
    least, best = ranking[0]
    lead = priced(none) - least - _SHARED * _TRAILS * (none.trail_misfit - best.trail_misfit)
    return Choice(ranking, confidence_of(lead), in_light=True)


def _ringing_prices(signs: Tensor) -> np.ndarray:
    prices = _RINGING_PRICE * (ringing(signs).numpy() - _HARMLESS).clip(0)
    prices[0] = 0  # no blur
    return prices


def no_blur(candidates: list[Candidate]) -> Candidate:
    return next(each for each in candidates if each.kind == "none")


def _in_order(ranking: list[tuple[float, Candidate]]) -> list[tuple[float, Candidate]]:
    return sorted(ranking, key=lambda pair: pair[0])
