"""Proposals of a field of kernels: a turning camera, a lens, or a plane that leaves the focus."""

import math

import torch
from torch import Tensor

from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.shrinking import enlarged_kernel, shrunk
from adpdeblur.kernels import describe
from adpdeblur.kernels.fields import KernelField
from adpdeblur.operators.field import Field
from adpdeblur.operators.fourier import transfer
from adpdeblur.operators.threads import together
from adpdeblur.psf import tidy
from adpdeblur.psf.estimate import Candidate, Description
from adpdeblur.psf.proposals.fits import BETTER, CLEAR
from adpdeblur.psf.proposals.full_size import kernel_error
from adpdeblur.psf.proposals.one_kernel import room
from adpdeblur.psf.proposals.varying.fitting import Fitted, fitted
from adpdeblur.psf.proposals.varying.optics import focus_field, lens_field
from adpdeblur.psf.proposals.varying.responses import bell
from adpdeblur.psf.proposals.varying.shake import shake_field, turn_evidence
from adpdeblur.psf.proposals.varying.survey import REACH, Survey
from adpdeblur.psf.proposals.varying.variation import Variation

_SMALLEST, _FEWEST = 200, 9  # side of a picture, and its usable windows
_TURNING, _CERTAIN = 0.04, 1.0  # falls: by a quick test for a turn, and one that no single kernel reaches under a turn
_SOFTEST = 0.6  # σ of a sharp scene's own softness


def _even(survey: Survey, kernel: Tensor) -> Fitted:
    spectra = survey.spectra
    response = transfer(kernel, spectra.grid)

    def gains(numbers: Tensor) -> Tensor:
        return spectra.gains(response * bell((_SOFTEST * numbers.sin()).square()))[None]

    return fitted(spectra, gains, torch.tensor([0.8]), spectra.first_shared, 14)


def _candidate(variation: Variation, single: Candidate, even: Fitted, factor: int, shape: tuple[int, ...]) -> Candidate:
    kernels = variation.kernels if factor == 1 else enlarged_kernel(variation.kernels, factor)
    kernels = kernels / kernels.sum((-2, -1), keepdim=True)
    evidence = single.evidence._replace(misfit=variation.misfit, field_fall=math.log(even.misfit / variation.misfit))
    return Candidate(
        Field(kernels, shape),
        Description(variation.kind, variation.words, vary=variation.vary),
        kernel_error(variation.kind, evidence),
        evidence,
        factor,
        single.in_light and variation.vary == "shake",  # a kernel of another kind was no witness
        KernelField(kernels.movedim(0, -1).numpy(), shape, variation.vary),
    )


def fields(observation: Observation, single: Candidate, vary: str, is_motion: bool) -> list[Candidate]:
    """`single` is the one kernel that fits best. Unless a kind was asked for, only fields that fit better."""
    asked, own_factor = vary != "auto", single.factor or 1
    square = tidy.framed_to(single.blur.shrunk(own_factor).kernel[0].float().clamp(min=0))
    length, width = describe(square.numpy())["extent"]
    factor = max(own_factor, math.ceil(own_factor * length / (REACH - 2)))
    if not asked and (factor > room(observation) or (is_motion and single.evidence.fall > _CERTAIN)):
        return []
    small, zoom = shrunk(observation, factor), own_factor / factor
    if min(small.box.shape) < _SMALLEST or len((survey := Survey(small)).boxes) < _FEWEST:
        return []
    kernel = square if zoom == 1 else tidy.enlarged(square, zoom, math.ceil(zoom * len(square)) | 1)
    even, radius = _even(survey, kernel), zoom * length / 3**0.5 if single.kind == "disk" else 0.0
    methods = {
        "lens": lambda: lens_field(survey, even, 0.8 if radius else max(zoom * width / 12**0.5, 1.0), radius, factor),
        "focus": lambda: focus_field(survey, even, factor),
        "shake": lambda: shake_field(survey, even, factor),
    }
    if asked or not is_motion:
        kinds = [vary] if asked else ["lens", "focus"]
    else:  # a turn is the dearest to search for
        kinds = ["shake"] * (single.evidence.fall < CLEAR / 2 or turn_evidence(survey, kernel, even) > _TURNING)
    found = (each for each in together(*(methods[kind] for kind in kinds)) if each)

    def is_better(field: Variation) -> bool:
        """It must owe that to its variation, and not to a better shape of kernel."""
        if is_motion or field.misfit >= BETTER * even.misfit:
            return is_motion and field.misfit < even.misfit
        return field.misfit < BETTER * _even(survey, field.kernels.mean((0, 1, 2)).float()).misfit

    shape = observation.box.shape
    return [_candidate(each, single, even, factor, shape) for each in found if asked or is_better(each)]
