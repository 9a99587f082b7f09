"""The tail of every restoration: it is checked, blended with the input, and described."""

from dataclasses import replace

import numpy as np

from adpdeblur.blind.candidates import Estimate
from adpdeblur.kernels.fields import KernelField
from adpdeblur.observation.box import Box
from adpdeblur.observation.layout import kernel_array
from adpdeblur.observation.observation import Observation
from adpdeblur.operators.varying import with_learned
from adpdeblur.progress import Progress, Report
from adpdeblur.restore import metrics
from adpdeblur.restore.deconvolution import Restored, reblur
from adpdeblur.restore.finishing import add_grain, default_grain, remove_fringes
from adpdeblur.restore.judging import (
    BlendWeights,
    Judgement,
    blend,
    is_judged,
    join_fields,
    judge_restorations,
)
from adpdeblur.restore.model import ForwardModel
from adpdeblur.restore.outcome import decide_outcome
from adpdeblur.restore.photometry import fit_into_type, flux_warnings, measure_flux
from adpdeblur.restore.result import Result
from adpdeblur.settings import Settings

_PART = 1024


def check(
    observation: Observation,
    estimate: Estimate,
    models: list[ForwardModel],
    restorations: list[Restored],
    settings: Settings,
    report: Report,
    *,
    in_a_box: bool = False,
    may_widen: bool = False,
) -> Result:
    """The result, from a restoration under each model. There are none if only the models were asked for.

    `in_a_box` says that the blur was measured in a part of the picture. With `may_widen`, measured light that the
    input's number type cannot hold is returned in floats.
    """
    judgement, outcome, weights, image = None, None, None, observation.pixels
    is_withheld = False
    if restorations:
        pictures = [each.pixels for each in restorations]
        if is_judged(observation, estimate, settings):
            report(Progress("checking the result"))
            are_exact, mismatch = [each.is_exact for each in models], models[0].pyramid.small.noise.mismatch
            judgement = judge_restorations(observation, pictures, estimate, are_exact, mismatch)
        if judgement and settings.guard:
            is_noise_white = not models[0].pyramid.full.noise.processed
            outcome = decide_outcome(observation, pictures, estimate, judgement, settings, is_noise_white)
            estimate = replace(estimate, verdict="sharp") if outcome == "sharp" else estimate
            is_withheld = outcome in ("unchanged", "sharp") and any(judgement.used)
            judgement = judgement.withhold() if is_withheld else judgement
        image = blend(observation.pixels, pictures, judgement and judgement.weights, settings.amount)
        if judgement and settings.guard:
            image = _without_fringes(image, observation, models[0])
        image = _with_grain(image, replace(models[0].pyramid.full, weights=observation.weights), settings)
        weights = _blend_data_weights(restorations, judgement and judgement.weights)

    # Of two restorations, the one with the larger share speaks for both.
    leader = int(np.argmax(judgement.used)) if judgement else 0
    model, field = models[leader], _field_of(models, judgement)
    small, blur, first_kernel = model.pyramid.small, model.blur, model.first_kernel
    image = fit_into_type(image, observation, may_widen)
    flux = measure_flux(image, observation)
    warnings = estimate.warnings + metrics.judge_warnings(estimate, judgement, small, in_a_box, is_withheld)
    warnings += metrics.check_warnings(model) + flux_warnings(flux, observation, blur)
    facts = {
        "warnings": warnings,
        "flux": flux,
        **metrics.outcome_facts(estimate, outcome, model, restorations),
        **(metrics.withheld_facts(estimate) if is_withheld else {}),
        "regulariser": model.prior.settings.regulariser,
        "upper_kernel": model.prior.settings.upper_kernel,
        **metrics.build_facts(),
        "shrunk_by": model.pyramid.factor,
        **metrics.noise_facts(model.pyramid.full),
        **metrics.doubt_facts(small, weights),
        **metrics.refinement_facts(first_kernel, replace(model.refinement, blur=blur)),
        **metrics.estimate_facts(estimate, leader, judgement, field),
    }
    image = image if restorations else image.copy()
    residual = _residual_of(image, model, restorations, settings) if settings.residual else None
    return Result(image, kernel_array(blur.reported), facts, kernel_array(first_kernel), weights, field, residual)


def _residual_of(
    image: np.ndarray, model: ForwardModel, restorations: list[Restored], settings: Settings
) -> np.ndarray:
    """The solve's own is the better one, since it knows the light that came from beyond the borders."""
    if restorations and restorations[0].residual is not None and settings.amount == 1:
        return restorations[0].residual
    return reblur(image, model)


def _without_fringes(image: np.ndarray, observation: Observation, model: ForwardModel) -> np.ndarray:
    """A kernel for each channel leaves none, and layers have no one kernel to go by."""
    is_one_kernel = len(model.blur.kernel) == 1 and not model.blur.is_layered
    if not (is_one_kernel and observation.header.from_camera and observation.channels == 3):
        return image
    return remove_fringes(image, observation, model.blur.widest[0].clamp(min=0).cpu().numpy())


def _with_grain(image: np.ndarray, noisy: Observation, settings: Settings) -> np.ndarray:
    share = settings.grain
    if share is None:
        share = default_grain(noisy) if settings.guard else 0
    return add_grain(image, noisy, share) if share and noisy.axes == 2 else image


def _field_of(models: list[ForwardModel], judgement: Judgement | None) -> KernelField | None:
    fields = [each.candidate.field and with_learned(each.candidate.field, each.blur) for each in models]
    if len(fields) == 1 or judgement is None:
        return fields[0]
    at = [each.first.is_layered for each in models].index(True)
    layered, exact = fields[at], fields[1 - at] or models[1 - at].blur
    assert layered is not None
    return join_fields(layered, exact, judgement.weights, [at, 1 - at])


def _blend_data_weights(restorations: list[Restored], weights: BlendWeights | None) -> np.ndarray | None:
    """From 0 to 255: how far each pixel was restored. It is written over the first restoration's."""
    own = [each.weights for each in restorations if each.weights is not None]
    if weights is None or len(own) < len(restorations):
        return restorations[0].weights
    for box in Box.of(own[0].shape).tiles(_PART):
        if not weights.are_whole(box):
            own[0][box.slices] = (weights.over(box) * [each[box.slices] for each in own]).sum(0).clip(0, 255)
    return own[0]
