"""Which candidate to believe.

    score = log(misfit) + price of the candidate's freedom

The logarithm judges a gain against what stays unexplained. So a small, compressed or strangely patterned picture,
which the model fits poorly with any kernel, needs more evidence than a large clean one.
"""

import math

import numpy as np

from adpdeblur.estimate.blur.candidates import Candidate

_PRICES = {"guess": 0.06, "softened guess": 0.08, "gaussian": 0.08, "disk": 0.10, "streak": 0.11, "free-form": 0.15}
_OVERRULING = 0.11  # the price of "none" when the user has said that there is blur
_AREA_PRICE = 1 / 1500  # for each pixel that a free-form kernel covers


def score(candidate: Candidate, guessed: bool) -> float:
    """Lower is better."""
    if candidate.kind == "none":
        return math.log(candidate.misfit) + _OVERRULING * guessed
    price = _PRICES[candidate.kind]
    if candidate.kind == "free-form":
        # A wide haze can mimic the scene's own patterns, and a near point the lens and sharpening of a sharp picture.
        price += _AREA_PRICE * float(np.sqrt(candidate.kernel).sum()) ** 2 + 0.15 * (candidate.kernel.max() > 0.2)
    return math.log(candidate.misfit) + float(price)
