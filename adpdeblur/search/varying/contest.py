"""Whether a field clearly beats the one kernel, and which."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from adpdeblur.estimate.observation import Observation
from adpdeblur.kernels import describe
from adpdeblur.operators.fourier import transfer
from adpdeblur.search.choice import Choice
from adpdeblur.search.varying.fitting import Fitted, fitted, misfits_of
from adpdeblur.search.varying.local import divided, local_field
from adpdeblur.search.varying.optics import focus_field, lens_field
from adpdeblur.search.varying.responses import RADII, bell, disks
from adpdeblur.search.varying.shake import shake_field, turn_evidence
from adpdeblur.search.varying.survey import Survey
from adpdeblur.search.varying.variation import Variation

LONGEST = 30  # px of a blur that the windows can hold
_SMALLEST, _FEWEST = 200, 9  # side of a picture, and its usable windows
_PRICES = {"lens": 0.07, "focus": 0.15, "shake": 0.22, "local": 0.04}  # in log(misfit)
SURE, _TURNING = 0.6, 0.04  # a confidence in the one kernel, and the evidence that then calls for a search of turns
_SOFTEST = 0.6
_ROUND = 1.5  # of a kernel's length to its width


def _even(survey: Survey, kernel: Tensor) -> Fitted:
    """The one kernel, with as much softness as a sharp scene may have."""
    spectra = survey.spectra
    response = transfer(kernel, spectra.grid)

    def gains(numbers: Tensor) -> Tensor:
        return spectra.gains(response * bell((_SOFTEST * numbers.sin()).square()))[None]

    return fitted(spectra, gains, torch.tensor([0.8]), spectra.first_shared, 14)


def _fields(survey: Survey, choice: Choice, kernel: Tensor, even: Fitted, vary: str, factor: int) -> Iterator[Variation | None]:
    """The cheap ones first. Those that the one kernel rules out are not tried, unless the user asked."""
    best, sure = choice.best, choice.confidence > SURE
    length, width = describe(kernel.numpy())["extent"]
    optical = not sure or length < _ROUND * width
    by_radius = misfits_of(survey.spectra, disks(RADII) * bell(torch.tensor(0.25)), ripples=False)
    if vary == "lens" or (vary == "auto" and optical):
        radius = length / 3**0.5 if best.kind == "disk" else 0.0
        yield lens_field(survey, even, 0.8 if radius else max(width / 12**0.5, 1.0), radius, factor)
    if vary == "focus" or (vary == "auto" and optical):
        yield focus_field(survey, even, by_radius, factor)
    if vary in ("auto", "local") and (division := divided(survey, even, by_radius, kernel)):
        if vary == "local" or math.log(even.misfit / division[1]) > _PRICES["local"]:
            yield local_field(survey, *division, kernel)
    moves = best.kind in ("streak", "free-form", "guess", "softened guess") and not optical
    if vary == "shake" or (vary == "auto" and (not sure or (moves and turn_evidence(survey, kernel, even) > _TURNING))):
        yield shake_field(survey, even, factor)


def best_field(
    observation: Observation, choice: Choice, kernel: Tensor, vary: str, factor: int
) -> tuple[Variation, float] | None:
    """With its lead over the one kernel, a square at this scale. A kind that the user has named pays no price."""
    if min(observation.box.shape) < _SMALLEST or len((survey := Survey(observation)).boxes) < _FEWEST:
        return None
    even, best = _even(survey, kernel), None
    for field in filter(None, _fields(survey, choice, kernel, even, vary, factor)):
        lead = math.log(even.misfit / field.misfit) - _PRICES[field.vary] * (vary == "auto")
        print(f"   {field.vary} {lead + _PRICES[field.vary]:.3f} {field.words}", field.choice and (field.choice.best.spec, round(field.choice.confidence, 2), round(field.blurred.mean() / 255, 2)))
        if lead > (best[1] if best else 0 if vary == "auto" else -math.inf):
            best = field, lead
    return best
