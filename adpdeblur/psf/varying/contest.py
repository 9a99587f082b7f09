"""Whether a field clearly beats the one kernel, and which."""

import math
from functools import cache

import torch
from torch import Tensor

from adpdeblur.estimate.observation import Observation
from adpdeblur.kernels import describe
from adpdeblur.operators.fourier import transfer
from adpdeblur.psf.choice import Choice
from adpdeblur.psf.varying.fitting import Fitted, fitted, misfits_of
from adpdeblur.psf.varying.local import divided, local_field, partial_map
from adpdeblur.psf.varying.optics import focus_field, lens_field
from adpdeblur.psf.varying.responses import RADII, bell, disks
from adpdeblur.psf.varying.shake import shake_field, turn_evidence
from adpdeblur.psf.varying.survey import Survey
from adpdeblur.psf.varying.variation import Variation

LONGEST = 30  # px of a blur that the windows can hold
_SMALLEST, _FEWEST = 200, 9  # side of a picture, and its usable windows
_PRICES = {"lens": 0.07, "focus": 0.15, "shake": 0.12, "local": 0.04}  # in log(misfit)
SURE, _TURNING = 0.6, 0.04  # a confidence in the one kernel, and the evidence that then calls for a search of turns
_CERTAIN = 0.92  # a confidence that one kernel does not reach under a turn that matters
_CLEAR = 0.1  # a lead
_SOFTEST = 0.6
_ROUND = 1.5  # of a kernel's length to its width


def _even(survey: Survey, kernel: Tensor, softest: float = _SOFTEST) -> Fitted:
    """The one kernel, by default with as much softness as a sharp scene may have."""
    spectra = survey.spectra
    response = transfer(kernel, spectra.grid)

    def gains(numbers: Tensor) -> Tensor:
        return spectra.gains(response * bell((softest * numbers.sin()).square()))[None]

    return fitted(spectra, gains, torch.tensor([0.8]), spectra.first_shared, 14)


def best_field(
    observation: Observation, choice: Choice, kernel: Tensor, vary: str, factor: int
) -> tuple[Variation, float] | None:
    """With its lead over the one kernel, a square at this scale. A kind that the user has named pays no price."""
    if min(observation.box.shape) < _SMALLEST:
        return None
    # Kinds that the one kernel rules out are not tried, unless the user asked.
    asked, sure, (length, width) = vary != "auto", choice.confidence > SURE, describe(kernel.numpy())["extent"]
    optical = not asked and (not sure or length < _ROUND * width)
    acts_everywhere = not asked and choice.confidence >= _CERTAIN and partial_map(observation, kernel) is None
    if (acts_everywhere and not optical) or len((survey := Survey(observation)).boxes) < _FEWEST:
        return None
    even = _even(survey, kernel)
    # Small windows favour a mere softness over a long kernel. A field must beat that too, by varying.
    least = cache(lambda: min(even.misfit, _even(survey, torch.ones(1, 1), softest=3.0).misfit))
    found: list[tuple[Variation, float]] = []

    def lead_of(kind: str, misfit: float) -> float:
        return math.log(least() / misfit) - (0 if asked else _PRICES[kind])

    def enter(field: Variation | None) -> None:
        if field and ((lead := lead_of(field.vary, field.misfit)) > 0 or asked):
            found.append((field, lead))

    by_radius = cache(lambda: misfits_of(survey.spectra, disks(RADII) * bell(torch.tensor(0.25))))
    if optical or vary == "lens":
        radius = length / 3**0.5 if choice.best.kind == "disk" else 0.0
        enter(lens_field(survey, even, 0.8 if radius else max(width / 12**0.5, 1.0), radius, factor, asked))
    if optical or vary == "focus":
        enter(focus_field(survey, even, by_radius(), factor))
    may_be_local = vary in ("auto", "local") and not acts_everywhere
    division = divided(survey, even, by_radius(), kernel) if may_be_local else None
    if division and (asked or lead_of("local", division[1]) > max([0, *(lead for _, lead in found)])):
        enter(local_field(survey, *division, kernel))

    def may_turn() -> bool:
        """A turn is the dearest to search for."""
        if choice.confidence >= _CERTAIN or any(field.vary != "local" or lead >= _CLEAR for field, lead in found):
            return False
        return not sure or (length >= _ROUND * width and turn_evidence(survey, kernel, even) > _TURNING)

    if vary == "shake" or (not asked and may_turn()):
        enter(shake_field(survey, even, factor))
    return max(found, key=lambda pair: pair[1], default=None)
